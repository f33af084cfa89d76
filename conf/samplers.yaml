# Sampler settings are laid over one another in this order: the defaults in `--help`, `tasks` here, `gaussian`, the
# candidate that won a trial (candidates.yaml), the named sampler, `direct`, the guidance, the problem's `named`,
# `window` or `tuned` weights, and the user's options.

tasks:
  forward: {final_solve: true}
  inverse: {}
  joint: {}

samplers:
  diffpde: {proposal: heun, weighting: none, churn: 0.0}
  gem: {proposal: gem, weighting: none}
  gem-tds: {proposal: gem, weighting: tds, particles: 4}
  gem-pbs: {proposal: gem, weighting: pbs, particles: 4}
  sosag: {proposal: heun, weighting: none}
  sosag-pbs: {proposal: heun, weighting: pbs, particles: 4}

# For a prior whose network did not beat its Gaussian model.
gaussian: {direct: true, network: false, draws: 16}

# Direct draws solve once, in float64, so they need almost no nugget.
direct: &once {nugget: 1.0e-7}
baseline: *once

# What the paper's six samplers share.
paper: {direct: false, plateaus: false, network: true, antithetic: false, draws: 2, steps: 40}

# `--protocol paper`. It replaces all of a problem's presets. The levels are the defaults of EDM (Karras et al., 2022).
protocol:
  {guidance: mse, steps: 2000, spacing: edm, sigma_max: 80.0, sigma_min: 0.002, tempering: 1.0, resampling: multinomial,
   draws: 1, final_solve: false, precision: float32}

# For a case with no readings, whose draws are samples of the prior.
unread: {guidance: none, antithetic: false}

guidance:
  residual: {steps: 14, sigma_max: 100.0, sigma_min: 0.05, krylov: 30, nugget: 1.0e-4}
  mse:
    {steps: 200, spacing: edm, sigma_max: 80.0, sigma_min: 0.002, coefficient_weight: 30.0, solution_weight: 30.0, residual_weight: 0.01}
  # A shift of fixed length needs many steps where the fields take shape, and leaves spikes at the sensors below that.
  step: &fixed_length
    {steps: 400, sigma_max: 20.0, sigma_min: 0.5, coefficient_weight: 1.0, solution_weight: 1.0, residual_weight: 0.05, tempering: 1000.0}
  whitened: {<<: *fixed_length, steps: 100, sigma_max: 60.0, sigma_min: 1.0}
  window: {draws: 4, antithetic: false, chunk: 4, krylov: 10, steps: 24, nugget: 1.0e-4, final_solve: true}

# A converted network is large, and with the paper's guidance it takes the paper's levels and conf/snapshots.yaml's weights.
converted:
  any: {chunk: 2}
  step: {spacing: edm, sigma_max: 80.0, sigma_min: 0.002}
