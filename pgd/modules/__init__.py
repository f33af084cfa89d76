"""All of Lightning's modules: training, prediction and their data."""
