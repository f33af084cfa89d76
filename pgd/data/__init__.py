"""Readers of datasets and sensor tables, and the DataModule."""
