constants: {viscosity: 0.001, duration: 0.4}
recipe:
  centre_x: [0.25, 0.5]
  centre_y: [0.35, 0.65]
  radius: [0.06, 0.12]
  peak_inflow: [0.4, 0.6]
  start_up: 1.0
cases: {train: 2000, validation: 40, test: 100}
prior_steps: 2400
# The network is far surer than the Gaussian fit, so where sensors are all over the domain the bridge spreads too much.
auto:
  forward:
    {steps: 14, sigma_max: 100.0, sigma_min: 0.05, spread: 0.2,
     when: [&sparse {reach: [0, 0.85], use: {proposal: bridge, steps: 12, sigma_max: 300.0}},
            {readings: [1000, .inf], use: {proposal: bridge, steps: 10}},
            # With noisy readings, so few steps make the intervals too narrow.
            &fast {readings: [200, 999], noisy: false,
                   use: {proposal: multistep, steps: 8, steps_per_factor: 4, sigma_max: 30.0, sigma_min: 0.1}}]}
  inverse: &plain
    {steps: 14, sigma_max: 100.0, sigma_min: 0.05, spread: 0.0,
     when: [*sparse, {readings: [1000, .inf], noisy: true, use: {steps: 16, sigma_min: 0.015}}, *fast]}
  joint: *plain
# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.
tuned:
  forward: {diffpde: 0.4, gem: 0.4, sosag: 1.6}
  inverse: {diffpde: 0.4, gem: 0.8, sosag: 0.8}
