# The optical depth from low-l EE, on a forecast with tau = 0.0543. Small scales fix A_s exp(-2 tau).
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: data_products/polarised_forecast.h5
    spectra: [ee]
    lmax: 30
theory:
  camb:
    extra_args: {lens_potential_accuracy: 0}
params:
  tau: {prior: {min: 0.02, max: 0.1}, ref: 0.055, proposal: 0.003, latex: '\tau'}
  As: {value: 'lambda tau: 1.8844e-9 * np.exp(2 * tau)', derived: false}
  ns: 0.96605
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
sampler:
  mcmc: {Rminus1_stop: 0.05, Rminus1_cl_stop: 0.5, max_tries: 500}
output: chains/tau
