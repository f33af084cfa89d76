# The ESS against the number of particles.
problem: darcy
task: inverse
cases: 10
guidance: step
steps: 20
draws: 1
final_solve: false
sampler: [gem-tds, gem-pbs]
particles: [2, 4, 8, 16]
