# The paper's six samplers under its own protocol, with a tenth of its steps.
problem: darcy
task: inverse
cases: 4
sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
protocol: paper
steps: 200
