# The paper's reaction-diffusion table, with its residual term, at the lowest and highest of its noise levels, beside auto.
problem: [rd2, rd3]
task: joint
noise: [0.0, 0.02]
cases: 10
draws: 1
grid:
  - {sampler: [diffpde, gem-tds, gem-pbs, sosag-pbs], guidance: step, steps: 80, final_solve: false, chunk: 10}
  - {sampler: auto}
