"""What the commands do, from parsed options to files in the run's folder."""
