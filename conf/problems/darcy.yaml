constants: {low: 3.0, high: 12.0, source: 1.0}
recipe:
  spectrum: {smoothness: 2.0, inverse_length: 3.0}
cases: {train: 10000, validation: 100, test: 1000}
prior_steps: 3000
auto:
  # The network buys calibration and not a lower error, so more draws or steps gain little.
  forward: {proposal: bridge, steps: 8, sigma_max: 100.0, sigma_min: 0.4, draws: 32, when: [{use: {steps: 7, draws: 16}}]}
  inverse: &solver
    {guidance: solver, krylov: 10, nugget: 1.0e-4, steps: 10, sigma_max: 50.0, sigma_min: 0.4, spread: 0.0, final_solve: true,
     # With many readings, or exact ones, all the weight falls on one particle.
     when: [{readings: [1, 40], noisy: true, use: {particles: 4, weighting: pbs, krylov: 4}},
            {readings: [200, .inf], use: {steps: 9, krylov: 9, sigma_max: 40.0}}]}
  joint: *solver
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  forward: {diffpde: 3.0, gem: 3.0, sosag: 3.0}
  inverse: {diffpde: 3.0, gem: 3.0, sosag: 3.0}
