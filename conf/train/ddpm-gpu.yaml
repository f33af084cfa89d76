# The paper's network with plain EDM preconditioning, for a GPU. Add --data.
minutes: 1440
workers: 4
checkpoint_seconds: 60
model: {network: ddpm++, preconditioning: edm}
optimiser: {batch_size: 8, learning_rate: 0.0005, log_sigma_mean: -1.2, log_sigma_std: 1.2}
trainer: {accelerator: gpu, devices: auto, precision: bf16-mixed, val_check_interval: 2000, gradient_clip_val: 1.0}
