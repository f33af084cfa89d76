# The paper's main table, with its own guidance and no final solve.
problem: [darcy, poisson, helmholtz, ns, ns-bounded]
task: [forward, inverse]
cases: 10
guidance: step
steps: 80
draws: 1
final_solve: false
sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
