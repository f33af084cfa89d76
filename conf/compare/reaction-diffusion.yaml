# The paper's reaction-diffusion table, with its residual term, at the lowest and highest of its noise levels.
problem: [rd2, rd3]
task: joint
noise: [0.0, 0.02]
cases: 10
guidance: step
steps: 40
draws: 1
final_solve: false
sampler: [diffpde, gem-tds, gem-pbs, sosag-pbs]
