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

# What the paper's six samplers share.
paper: {network: true, antithetic: false, draws: 2}

guidance:
  mse: {steps: 200, spacing: edm, sigma_max: 80.0, sigma_min: 0.002, coefficient_weight: 30.0, solution_weight: 30.0}
  step: {steps: 100, spacing: edm, sigma_max: 80.0, sigma_min: 0.002, tempering: 100.0}
  whitened: {steps: 100, spacing: edm, sigma_max: 80.0, sigma_min: 0.002, tempering: 100.0}
