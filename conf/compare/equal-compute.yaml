# Four particles against four times the steps, and against the mean of four unweighted draws.
problem: darcy
task: [forward, inverse]
cases: 20
guidance: step
steps: 20
draws: 1
final_solve: false
grid:
  - {sampler: gem-pbs}
  - {sampler: gem, steps: 80}
  - {sampler: gem, draws: 4}
