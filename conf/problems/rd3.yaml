constants: {side: 8.0, duration: 1.0, final_snapshot: 10, steps_per_time: 10}
recipe:
  spectrum: {smoothness: 2.5, inverse_length: 7.0}
  diffusivity: [0.16, 0.12, 0.08]
  variation: 0.25
  background: [0.6, 0.2, 0.2]
  patch: [0.9, 0.7, 0.7]
  disc_centre: [0.35, 0.65]
  disc_radius: [0.08, 0.15]
  strong_competition: [1.2, 2.0]
  weak_competition: [0.3, 0.8]
  noise: 0.01
cases: {train: 5000, validation: 100, test: 200}
prior_steps: 800
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  joint: {diffpde: 0.49, gem: 1.13, sosag: 0.49}
