# r and tau from the EE and BB of litebird_experiment.yaml. The dust and the synchrotron come with the estimate, and are
# sampled too. Small scales fix A_s exp(-2 tau).
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: litebird.h5
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1}
params:
  r: {prior: {min: 0, max: 0.1}, ref: 0.004, proposal: 0.0007, latex: r}
  tau: {prior: {min: 0.02, max: 0.1}, ref: 0.054, proposal: 0.002, latex: '\tau'}
  As: {value: 'lambda tau: 1.8844e-9 * np.exp(2 * tau)', derived: false}
  ns: 0.96605
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
sampler:
  mcmc:
    covmat: forecast/litebird_experiment.covmat   # from: hybrid-likelihood forecast
    Rminus1_stop: 0.05
    Rminus1_cl_stop: 0.5
    max_tries: 5000
    oversample_power: 0.6
output: chains/litebird
