# How `make prior-kolmogorov` trains. The search uses the denoiser at middle levels only.
optimiser: {log_sigma_mean: 0.0, log_sigma_std: 1.3}
model: {dense_modes: 256}
trainer: {val_check_interval: 1000}
