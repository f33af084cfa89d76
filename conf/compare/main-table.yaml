# The paper's main table, with its own guidance and no final solve, beside auto.
cases: 10
grid:
  - &paper
    problem: [darcy, ns, ns-bounded]
    task: forward
    steps: 120
    sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
    guidance: step
    draws: 1
    final_solve: false
    chunk: 10
  - {<<: *paper, problem: darcy, task: inverse, steps: 400}
  - {<<: *paper, problem: [ns, ns-bounded], task: inverse, steps: 240}
  # These fields are Gaussian, so the network adds only time.
  - {<<: *paper, problem: [poisson, helmholtz], network: false}
  - {<<: *paper, problem: [poisson, helmholtz], network: false, task: inverse, steps: 1000}
  - {problem: [darcy, ns, ns-bounded, poisson, helmholtz], task: [forward, inverse], sampler: auto, draws: 4}
