# The guidance of examples/guidance.py beside the built-in ones. Run it with PYTHONPATH=examples.
problem: darcy
task: forward
cases: 4
sampler: gem
guidance: [covariance, step, guidance.Annealed]
steps: 40
