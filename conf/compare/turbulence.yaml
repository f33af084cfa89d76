# InverseBench's nine settings: the search, the same with the network off, and the Gaussian baseline.
problem: kolmogorov
task: inverse
cases: 10
noise: [1.0, 0.0, 2.0]
layout: [stride2, stride4, stride8]
grid:
  - {sampler: auto, draws: 2}
  - {sampler: auto, draws: 1, network: false}
  - {sampler: gaussian, draws: 2, antithetic: false}
