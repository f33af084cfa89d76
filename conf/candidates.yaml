# What a trial chooses among for `auto`. A family has its `flags`, and each of its `variants` changes some of them.
# `needs` is `residual`, `simulator` for the methods that call any simulator, or `solver` for steps with a fixed number of
# iterations, which only a stored trial can vouch for. `readings` bounds their number in one field.

the Gaussian fit:
  flags: {direct: true, network: false, draws: 16, proposal: bridge, steps: 30, sigma_min: 0.001, nugget: 1.0e-6}

the network with bridge steps:
  flags: {proposal: bridge, plateaus: true, steps: 10, sigma_max: 100.0, sigma_min: 0.001}
  variants:
    # At low levels a small network may add more error than it removes. Without it, one step spans them exactly.
    at high levels only: {network_above: 0.6}
    # With more readings, so small a nugget lets the steps diverge.
    5 steps: {steps: 5, sigma_min: 0.59, network_above: 0.6, nugget: 1.0e-8, readings: [0, 600]}
    4 steps: {steps: 4, sigma_max: 30.0, sigma_min: 0.6, network_above: 1.0, nugget: 1.0e-8, readings: [0, 600]}
    7 steps: {steps: 7, sigma_min: 0.4}
    12 steps: {steps: 12, sigma_max: 300.0, sigma_min: 0.05}

# For a network that is far surer than the Gaussian fit, by which the bridge would spread the draws.
the network with ancestral steps:
  # With 2,000 noisy readings of validation cases, a last level of 0.05 held 75 %, and 0.005 gained nothing.
  flags: {plateaus: true, steps: 14, sigma_max: 100.0, sigma_min: 0.015, spread: 0.0}
  variants:
    # With few or clustered readings its CRPS is lower, but its 90 % intervals held 77 to 87 % of validation values.
    8 of second order: {proposal: multistep, steps: 8, steps_per_factor: 4, sigma_max: 30.0, sigma_min: 0.1, readings: [200, .inf]}
    40 steps: {steps: 40, sigma_max: 300.0, sigma_min: 0.01, spread: 0.5}

the solver and the network:
  needs: solver
  flags: {guidance: solver, krylov: 9, nugget: 1.0e-4, steps: 9, sigma_max: 40.0, sigma_min: 0.4, spread: 0.0, final_solve: true}
  variants:
    # They take three times as long, which a default may spend only where readings are few.
    4 particles: {particles: 4, weighting: pbs, krylov: 4, steps: 10, sigma_max: 50.0, readings: [0, 50]}

the solver and the Gaussian fit:
  needs: solver
  flags: {guidance: solver, network: false, krylov: 3, steps: 16, sigma_max: 100.0, sigma_min: 0.02, final_solve: true}
  variants:
    10 steps: {proposal: multistep, steps: 10, sigma_max: 40.0}

the residual:
  needs: residual
  flags: {guidance: residual}
  variants:
    less noise: {spread: 0.0}

Gauss-Newton steps:
  needs: simulator
  flags: {guidance: solver}

the regression:
  needs: simulator
  flags: {guidance: regression}
