# The paper's full protocol, on its own networks and test files: `make compare-paper-gpu`, with DiffusionPDE's downloads
# unpacked into pretrained-models/ and data/testing/. It needs a GPU, and has run only for a few steps, on stand-ins.
# Converted priors take the paper's weights. It publishes nothing for reaction-diffusion, so those cells are pgd's.
task: [forward, inverse]
cases: 30
protocol: paper
guidance: step  # since the paper's weights are lengths of steps
churn: 0.02
sampler: [diffpde, gem, gem-tds, gem-pbs, sosag, sosag-pbs]
trainer: {accelerator: gpu}
grid:
  - {problem: darcy, prior: runs/converted/darcy, data: data/testing/darcy.mat}
  - {problem: poisson, prior: runs/converted/poisson, data: data/testing/poisson.mat}
  - {problem: helmholtz, prior: runs/converted/helmholtz, data: data/testing/helmholtz.mat}
  - {problem: ns, prior: runs/converted/ns, data: data/testing/ns-nonbounded.mat}
  - {problem: none, prior: runs/converted/ns-bounded, data: data/testing/ns-bounded/1/v.npy}
  - {problem: [rd2, rd3], task: joint, cases: 20, noise: [0.0, 0.005, 0.01, 0.02]}
