# The two ends of the paper's tempering sweep. The main table has the upper one.
problem: darcy
task: [forward, inverse]
cases: 10
guidance: step
steps: 80
draws: 1
final_solve: false
sampler: gem-pbs
tempering: 1.0
