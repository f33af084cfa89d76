constants: {viscosity: 0.001, forcing: 0.1, duration: 1.0, steps_per_time: 5}
recipe:
  spectrum: {smoothness: 2.5, inverse_length: 7.0}
cases: {train: 10000, validation: 100, test: 1000}
prior_steps: 400
