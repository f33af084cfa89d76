"""Posteriors that are guided by the problem's own simulator, with or without a gradient."""
