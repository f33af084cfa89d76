# The paper's tempering sweep.
problem: darcy
task: [forward, inverse]
cases: 10
guidance: step
steps: 20
draws: 1
final_solve: false
sampler: [gem-pbs, sosag-pbs]
tempering: [1.0, 10.0, 100.0, 1000.0]
