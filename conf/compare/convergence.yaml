# Error against steps for the paper's six samplers, beside auto.
task: inverse
cases: 3
grid:
  - &paper
    sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
    problem: darcy
    steps: [25, 100, 400, 1600]
    guidance: step
    draws: 1
    final_solve: false
  - {<<: *paper, sampler: gem, steps: 6400}
  # These fields are Gaussian, so the network adds only time. One row keeps it, to show that.
  - {<<: *paper, problem: poisson, network: false, steps: [25, 100, 400, 1600, 6400]}
  - {<<: *paper, problem: poisson, network: false, sampler: gem, steps: 25600}
  - {<<: *paper, problem: poisson, network: true, sampler: gem}
  - {problem: [darcy, poisson], sampler: auto}
