# The auto presets, untouched but for fewer draws, on other readings than they were chosen for.
cases: 6
draws: 4
sampler: [auto, gaussian]
problem: [darcy, poisson, ns]
task: [forward, inverse]
grid:
  - {observed: [50, 500, 2000]}
  - {layout: lines}
  - {task: joint}
  # Noise of about 3 % of the observed field's standard deviation.
  - {problem: [darcy], task: forward, noise: 0.15}
  - {problem: [poisson], task: forward, noise: 0.01}
  - {problem: [darcy, poisson], task: inverse, noise: 0.0001}
  - {problem: [ns], noise: 0.01}
