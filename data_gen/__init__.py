"""Random inputs for each problem, and the dataset writer."""
