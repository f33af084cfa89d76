constants: {viscosity: 0.005, forcing: 4.0, duration: 1.0, steps_per_time: 100}
recipe: {amplitude: 0.2, spin_up: 5.0}
cases: {train: 2000, validation: 32, test: 100}
prior_steps: 8000
# Without the nugget, exact readings make the search so stiff that it ends further from the truth.
window: {lead: 0.5, nugget: 0.003, krylov: 5, window_steps: 8, steps: 60, search_sigma: 1.1}
