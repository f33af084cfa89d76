# Error against time for each sampler, on an idle machine.
problem: darcy
task: forward
cases: 10
draws: 1
grid:
  - {sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs], guidance: step, steps: [10, 20, 40], final_solve: false}
  - {sampler: auto, steps: [4, 8, 16, 32]}
  - {sampler: [gaussian, interpolate]}
