constants: {viscosity: 0.001, duration: 0.4}
recipe:
  centre_x: [0.25, 0.5]
  centre_y: [0.35, 0.65]
  radius: [0.06, 0.12]
  peak_inflow: [0.4, 0.6]
  start_up: 1.0
cases: {train: 2000, validation: 40, test: 100}
prior_steps: 2400
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  forward: {diffpde: 0.4, gem: 0.4, sosag: 1.6}
  inverse: {diffpde: 0.4, gem: 0.8, sosag: 0.8}
