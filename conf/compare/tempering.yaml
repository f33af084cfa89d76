# The two ends of the paper's tempering sweep. The main table has the upper one.
problem: darcy
cases: 10
guidance: step
draws: 1
final_solve: false
sampler: gem-pbs
tempering: 1.0
chunk: 10
grid:
  - {task: forward, steps: 120}
  - {task: inverse, steps: 240}
