"""Linear algebra that the prior, the samplers and the solvers share."""
