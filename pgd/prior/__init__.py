"""The Gaussian fit, the networks, the EDM denoiser, its training module and the prior file."""
