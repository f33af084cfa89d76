# The paper's six samplers on one problem, with the default guidance, beside auto and the baselines.
problem: darcy
task: forward
cases: 20
grid:
  - {sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs], draws: 1}
  - {sampler: [auto, gaussian, interpolate]}
