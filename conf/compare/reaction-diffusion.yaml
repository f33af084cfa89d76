# The paper's reaction-diffusion table, with its residual term, at the lowest and highest of its noise levels.
task: joint
cases: 10
guidance: step
draws: 1
final_solve: false
sampler: [diffpde, gem-tds, gem-pbs, sosag-pbs]
grid:
  - {problem: [rd2, rd3], noise: 0.0, steps: 160}
  # More steps fit the noise, and do worse.
  - {problem: [rd2, rd3], noise: 0.02, steps: 40}
