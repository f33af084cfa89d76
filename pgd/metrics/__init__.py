"""The scores of a prediction, as torchmetrics."""
