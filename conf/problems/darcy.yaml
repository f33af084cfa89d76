constants: {low: 3.0, high: 12.0, source: 1.0}
recipe:
  spectrum: {smoothness: 2.0, inverse_length: 3.0}
cases: {train: 10000, validation: 100, test: 1000}
prior_steps: 3000
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  forward: {diffpde: 3.0, gem: 3.0, sosag: 3.0}
  inverse: {diffpde: 3.0, gem: 3.0, sosag: 3.0}
