"""The networks that a denoiser can have."""
