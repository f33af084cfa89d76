# The paper's main table, with its own guidance and no final solve.
cases: 10
sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
guidance: step
draws: 1
final_solve: false
chunk: 10
grid:
  - {problem: darcy, task: forward, steps: 120}
  - {problem: darcy, task: inverse, steps: 240}
  - {problem: ns, task: forward, steps: 80}
  - {problem: ns, task: inverse, steps: 120}
  - {problem: ns-bounded, task: forward, steps: 80}
  - {problem: ns-bounded, task: inverse, steps: 80}
  # These fields are Gaussian, so the network adds only time.
  - {problem: [poisson, helmholtz], network: false, task: forward, steps: 120}
  - {problem: [poisson, helmholtz], network: false, task: inverse, steps: 400}
