# DiffusionPDE's pretrained networks see each field as (value - offset) / scale. `step` holds the paper's step sizes for
# 2000 steps and 500 readings in pgd's terms: size x sqrt(500) x scale / (10 x 2 x 128 x 128 / 2000).
# `residual` is the same for its PDE term, size / 128 / (10 x 2 x 128 x 128 / 2000), and is multiplied by the prior's
# residual scale. Their Darcy residual differences nodes without dividing by the spacing, so its size is 100 / 127^2.
darcy:
  offset: [7.5, 0.00782608695652174]  # 0.2 a - 1.5, and 115 u - 0.9
  scale: [5.0, 0.008695652173913044]
  cell_centred: [u]
  step: {coefficient_weight: 3.41, solution_weight: 5.93}
  residual: 2.96e-7
poisson:
  scale: [2.15, 0.0273972602739726]  # 36.5 u
  step: {coefficient_weight: 0.235, solution_weight: 0.15}
  residual: 4.77e-5
helmholtz:
  scale: [2.15, 0.028]
  step: {coefficient_weight: 0.235, solution_weight: 0.229}
  residual: 4.77e-5
ns:
  scale: [1.6, 1.6]
  step: {coefficient_weight: 0.218, solution_weight: 0.218}
  residual: 4.77e-5
# Theirs holds speeds, not pgd's components, so the prior has no equation.
ns-bounded:
  fields: [speed0, speed]
  scale: [10.0, 10.0]
  step: {coefficient_weight: 0.682, solution_weight: 0.682}
