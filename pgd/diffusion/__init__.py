"""The paper's method in plain torch: the EDM denoiser, and the SMC loop with its proposals, guidance and weights."""
