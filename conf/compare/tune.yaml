# Three weights for each of the paper's samplers. `python -m benchmarks.tuned` then writes the best to conf/problems.
split: validation
cases: 2
guidance: step
steps: 20
draws: 1
final_solve: false
# Set here for the unobserved side too, so that the cells do not depend on an earlier tuning.
coefficient_weight: 1.0
solution_weight: 1.0
sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
grid:
  - {problem: [darcy], task: forward, cases: 8, coefficient_weight: [0.7, 1.2, 2.0]}
  - {problem: [darcy], task: inverse, cases: 8, solution_weight: [0.7, 1.2, 2.0]}
  - {problem: [poisson, helmholtz, ns], task: forward, coefficient_weight: [0.4, 0.8, 1.6]}
  - {problem: [poisson, helmholtz, ns], task: inverse, solution_weight: [0.4, 0.8, 1.6]}
  - {problem: [ns-bounded], task: forward, coefficient_weight: [0.05, 0.1, 0.2]}
  - {problem: [ns-bounded], task: inverse, solution_weight: [0.05, 0.1, 0.2]}
  - {problem: [rd2, rd3], task: joint, noise: 0.01, steps: 12, residual_weight: 0.0, coefficient_weight: 0.1, solution_weight: 0.1,
     sampler: [diffpde, gem-tds, gem-pbs, sosag-pbs]}
  - {problem: [rd2, rd3], task: joint, noise: 0.01, steps: 12, residual_weight: 0.0, coefficient_weight: 0.2, solution_weight: 0.2,
     sampler: [diffpde, gem-tds, gem-pbs, sosag-pbs]}
  - {problem: [rd2, rd3], task: joint, noise: 0.01, steps: 12, residual_weight: 0.0, coefficient_weight: 0.4, solution_weight: 0.4,
     sampler: [diffpde, gem-tds, gem-pbs, sosag-pbs]}
