"""The files that hold a prediction's fields."""
