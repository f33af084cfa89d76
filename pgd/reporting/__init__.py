"""Metrics, W&B, figures and the HTML page."""
