"""The search over time windows, for flows that are too chaotic for guided diffusion."""
