"""An archive's covariances, and their fits."""
