# The cheapest sampler of each row of main-table.yaml and reaction-diffusion.yaml, at four times the steps.
cases: 10
sampler: gem
guidance: step
draws: 1
final_solve: false
grid:
  - {problem: darcy, task: forward, steps: 480}
  - {problem: darcy, task: inverse, steps: 960}
  - {problem: ns, task: forward, steps: 320}
  - {problem: ns, task: inverse, steps: 480}
  - {problem: ns-bounded, task: forward, steps: 320}
  - {problem: ns-bounded, task: inverse, steps: 320}
  - {problem: [poisson, helmholtz], network: false, task: forward, steps: 480}
  - {problem: [poisson, helmholtz], network: false, task: inverse, steps: 1600}
  - {problem: [rd2, rd3], task: joint, noise: 0.0, sampler: diffpde, steps: 640}
  - {problem: [rd2, rd3], task: joint, noise: 0.02, sampler: diffpde, steps: 160}
