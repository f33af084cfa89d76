"""Where to put sensors: the covariance that the choice rests on, the greedy choice, and the request."""
