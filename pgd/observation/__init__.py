"""Observation operators: what a reading sees of the fields."""
