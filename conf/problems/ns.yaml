constants: {viscosity: 0.001, forcing: 0.1, duration: 1.0, steps_per_time: 5}
recipe:
  spectrum: {smoothness: 2.5, inverse_length: 7.0}
cases: {train: 10000, validation: 100, test: 1000}
prior_steps: 400
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  forward: {diffpde: 0.8, gem: 0.8, sosag: 2.0}
  inverse: {diffpde: 0.8, gem: 2.0, sosag: 2.0}
