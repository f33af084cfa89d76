# The auto presets, untouched but for fewer draws, on other readings than they were chosen for.
cases: 6
draws: 4
sampler: [auto, gaussian]
problem: [darcy, poisson, helmholtz, ns, ns-bounded]
task: [forward, inverse]
grid:
  - {observed: [50, 500, 2000]}
  - {layout: lines}
  - {task: joint}
  # Noise of about 3 % of the observed field's standard deviation.
  - {problem: [darcy], task: forward, noise: 0.15}
  - {problem: [poisson, helmholtz], task: forward, noise: 0.01}
  - {problem: [darcy, poisson, helmholtz], task: inverse, noise: 0.0001}
  - {problem: [ns], noise: 0.01}
  - {problem: [ns-bounded], noise: 0.005}
  # These are always observed on both sides, and accuracy.yaml has their noise levels.
  - {problem: [rd2, rd3], task: joint, observed: [50, 500, 2000]}
  - {problem: [rd2, rd3], task: joint, layout: lines}
