# Sampler settings are laid over one another in this order: the defaults in `--help`, `auto` here, the problem's
# `auto`, the named sampler, the guidance, the problem's `tuned` weights, and the user's options.

auto:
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

# The Gaussian baseline solves once, in float64, so it needs almost no nugget.
baseline: {nugget: 1.0e-7}

# What the paper's six samplers share.
paper: {network: true, antithetic: false, draws: 2, steps: 40}

guidance:
  mse:
    {steps: 200, spacing: edm, sigma_max: 80.0, sigma_min: 0.002, coefficient_weight: 30.0, solution_weight: 30.0, residual_weight: 0.01}
  # With few steps, a shift of fixed length leaves spikes at the sensors unless the last level is high.
  step: &fixed_length
    {steps: 100, sigma_max: 60.0, sigma_min: 1.0, coefficient_weight: 1.0, solution_weight: 1.0, residual_weight: 0.05, tempering: 1000.0}
  whitened: *fixed_length
