# auto and the baselines on every problem, with ten cases to a sensor layout.
cases: 50
sampler: [auto, gaussian, interpolate]
grid:
  - problem: [darcy, poisson, helmholtz, ns, ns-bounded]
    task: [forward, inverse]
  - {problem: rd2, data: data/rd2_test_001.h5, task: joint, cases: 10, noise: [0.0, 0.02]}
  - {problem: rd3, data: data/rd3_test_001.h5, task: joint, cases: 10, noise: [0.0, 0.02]}
