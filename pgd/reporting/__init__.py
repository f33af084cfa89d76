"""Tables, figures, the HTML page and W&B."""
