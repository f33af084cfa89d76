"""A prior, conditioned on a case by a method."""
