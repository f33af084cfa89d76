# auto and the baselines on every problem, over five sensor layouts.
cases: 50
sampler: [auto, gaussian, interpolate]
grid:
  - problem: [darcy, poisson, helmholtz, ns, ns-bounded]
    task: [forward, inverse]
  - problem: [rd2, rd3]
    task: joint
    noise: [0.0, 0.005, 0.01, 0.02]
