# The tensor-to-scalar ratio from BB, on a forecast with r = 0.01.
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: data_products/polarised_forecast.h5
    spectra: [bb]
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1}   # lensing makes most of BB
params:
  r: {prior: {min: 0, max: 0.1}, ref: 0.01, proposal: 0.002, latex: r}
  As: 2.1006e-9
  ns: 0.96605
  tau: 0.0543
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
sampler:
  mcmc: {Rminus1_stop: 0.05, Rminus1_cl_stop: 0.5, max_tries: 500}
output: chains/r
