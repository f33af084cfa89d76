"""What a series of readings says about its stations."""
