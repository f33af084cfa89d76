"""The network that learns what kriging leaves."""
