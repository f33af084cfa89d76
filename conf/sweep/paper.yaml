# A W&B sweep over the weights of the paper's likelihood, and its tempering. Run `make data-darcy`,
# `wandb sweep conf/sweep/paper.yaml`, and then the `wandb agent` line that it prints.
method: bayes
run_cap: 40
metric: {name: error_draw, goal: minimize}
command: ["${env}", "${interpreter}", -m, pgd.predict, "${args}"]
parameters:
  data: {value: data/darcy_validation.h5}
  task: {value: joint}
  cases: {value: 4}
  sampler: {value: gem-pbs}
  protocol: {value: paper}
  steps: {value: 200}
  # The weights span a factor of about 30 either side of the presets in conf/samplers.yaml.
  coefficient_weight: {distribution: log_uniform_values, min: 1.0, max: 1000.0}
  solution_weight: {distribution: log_uniform_values, min: 1.0, max: 1000.0}
  residual_weight: {distribution: log_uniform_values, min: 0.0003, max: 0.3}
  tempering: {distribution: log_uniform_values, min: 1.0, max: 10000.0}
