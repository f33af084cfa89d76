# The paper's full protocol. It has never been run: it needs a GPU, and priors trained with
# conf/train/ddpm-gpu.yaml into runs/ddpm/PROBLEM. Tune its weights on validation cases first.
task: [forward, inverse]
cases: 30
guidance: step
steps: 2000
spacing: edm
sigma_max: 80.0
sigma_min: 0.002
churn: 0.02
resampling: multinomial
precision: float32
draws: 1
final_solve: false
sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
trainer: {accelerator: gpu}
grid:
  - {problem: darcy, prior: runs/ddpm/darcy}
  - {problem: poisson, prior: runs/ddpm/poisson}
  - {problem: helmholtz, prior: runs/ddpm/helmholtz}
  - {problem: ns, prior: runs/ddpm/ns}
  - {problem: ns-bounded, prior: runs/ddpm/ns-bounded}
  - {problem: rd2, prior: runs/ddpm/rd2, task: joint, cases: 20, noise: [0.0, 0.005, 0.01, 0.02]}
  - {problem: rd3, prior: runs/ddpm/rd3, task: joint, cases: 20, noise: [0.0, 0.005, 0.01, 0.02]}
