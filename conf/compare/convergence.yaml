# Error against steps for the paper's six samplers.
problem: [darcy, poisson]
task: inverse
cases: 3
guidance: step
draws: 1
final_solve: false
grid:
  - {sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs], steps: [20, 80, 320]}
  - {sampler: [gem], steps: [1000]}
