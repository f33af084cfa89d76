# The paper's reaction-diffusion table. The residual term is off, as its solves would double the time.
problem: [rd2, rd3]
task: joint
noise: [0.0, 0.005, 0.01, 0.02]
cases: 20
guidance: step
steps: 12
draws: 1
final_solve: false
residual_weight: 0.0
sampler: [diffpde, gem-tds, gem-pbs, sosag-pbs]
