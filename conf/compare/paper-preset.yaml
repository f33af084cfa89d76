# The paper's best sampler with nothing but its preset.
problem: [darcy, poisson]
task: inverse
cases: 10
sampler: gem-pbs
guidance: step
draws: 1
