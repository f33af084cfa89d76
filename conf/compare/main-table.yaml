# The paper's main table, with its own guidance and no final solve.
problem: [darcy, poisson, helmholtz, ns, ns-bounded]
task: [forward, inverse]
cases: 20
guidance: step
steps: 20
draws: 1
final_solve: false
sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
