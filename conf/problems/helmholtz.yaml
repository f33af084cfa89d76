constants: {wavenumber: 1.0}
recipe:
  spectrum: {smoothness: 2.0, inverse_length: 3.0}
cases: {train: 10000, validation: 100, test: 1000}
prior_steps: 200
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  forward: {diffpde: 0.8, gem: 2.0, sosag: 2.0}
  inverse: {diffpde: 5.0, gem: 5.0, sosag: 5.0}
