# Published errors (%) of one draw, on their authors' own test files.
# The paper: Millard, Lindsten and Zhao, "Particle-Guided Diffusion Models for Partial Differential Equations".
# FunDPS: Yao et al., NeurIPS 2025.
# In order: DiffusionPDE as run in the paper, the paper's best, FunDPS.
benchmarks:
  darcy: {forward: [5.58, 3.96, 2.49], inverse: [8.31, 5.28, 5.18]}
  poisson: {forward: [8.67, 6.53, 1.99], inverse: [19.88, 19.88, 20.47]}
  helmholtz: {forward: [17.49, 9.01, 2.13], inverse: [19.14, 18.89, 17.16]}
  ns: {forward: [4.27, 4.16, 3.32], inverse: [9.34, 9.34, 8.48]}
  ns-bounded: {forward: [2.78, 2.01, 4.90], inverse: [3.43, 2.17, 4.08]}
# The paper's best sampler for each field, at noise 0, 0.005, 0.01 and 0.02.
reaction_diffusion:
  rd2: {Du: [1.72, 3.56, 5.45, 8.14], Dv: [1.18, 3.47, 5.51, 9.06], u: [0.02, 0.17, 0.24, 0.32], v: [2.36, 9.15, 12.77, 16.78]}
  rd3:
    Du: [2.66, 4.25, 6.26, 8.82]
    Dv: [2.38, 4.84, 7.36, 12.33]
    Dz: [3.66, 6.00, 8.87, 14.43]
    u: [0.05, 0.31, 0.50, 0.79]
    v: [0.24, 0.99, 1.56, 2.65]
    z: [0.48, 1.34, 2.05, 3.29]
# InverseBench's Navier-Stokes task at stride 2, with noise 0, 1 and 2: the relative errors of Blade, of its diagonal
# variant, whose ensemble collapses, and of EnKG, and Blade's CRPS.
turbulence:
  calibrated: [0.110, 0.229, 0.306]
  crps: [0.216, 0.453, 0.608]
  collapsed: [0.080, 0.162, 0.217]
  enkg: [0.120, 0.191, 0.294]
