constants: {feed: 0.035, removal: 0.06, side: 8.0, duration: 1.0, final_snapshot: 10, steps_per_time: 10}
recipe:
  spectrum: {smoothness: 2.5, inverse_length: 7.0}
  diffusivity: [0.16, 0.08]
  variation: 0.25
  background: [1.0, 0.0]
  patch: [0.5, 0.25]
  square_side: [0.2, 0.4]
  noise: 0.01
cases: {train: 10000, validation: 100, test: 1000}
prior_steps: 800
# The paper's six samplers, unless a guidance or proposal is given: the residual steers them, as in the demo.
# A tenth of that guidance's usual tempering keeps the weights from collapsing on a briefly trained prior.
named: {guidance: step, steps: 40, tempering: 100.0}
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  joint: {diffpde: 0.49, gem: 0.49, sosag: 0.49}
