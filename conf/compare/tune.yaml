# The same weights for each proposal, with one particle. `python -m benchmarks.tuned` then writes the best to conf/problems,
# for every sampler that has that proposal.
split: validation
cases: 6
guidance: step
steps: 80
draws: 1
final_solve: false
sampler: [diffpde, gem, sosag]
grid:
  # More cases, and so more layouts, where a weight near its limit fails on only some of them.
  - {problem: [darcy], task: forward, cases: 24, coefficient_weight: [1.5, 3.0, 6.0]}
  - {problem: [darcy], task: inverse, solution_weight: [1.5, 3.0, 6.0]}
  - {problem: [poisson, helmholtz, ns], task: forward, coefficient_weight: [0.35, 0.8, 2.0, 5.0]}
  - {problem: [poisson, helmholtz], task: inverse, solution_weight: [0.8, 2.0, 5.0, 12.0]}
  - {problem: [ns], task: inverse, solution_weight: [0.35, 0.8, 2.0, 5.0]}
  - {problem: [ns-bounded], task: forward, coefficient_weight: [0.2, 0.4, 0.8, 1.6]}
  - {problem: [ns-bounded], task: inverse, solution_weight: [0.2, 0.4, 0.8, 1.6]}
  - {problem: [rd2, rd3], task: joint, noise: 0.01, steps: 40, coefficient_weight: 0.15, solution_weight: 0.15}
  - {problem: [rd2, rd3], task: joint, noise: 0.01, steps: 40, coefficient_weight: 0.35, solution_weight: 0.35}
  - {problem: [rd2, rd3], task: joint, noise: 0.01, steps: 40, coefficient_weight: 0.8, solution_weight: 0.8}
  - {problem: [rd3], task: joint, noise: 0.01, steps: 40, coefficient_weight: 1.8, solution_weight: 1.8}
