# The amplitude and tilt, with the other parameters at their true values. Run: cobaya-run demo_chain.yaml
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: estimate.h5
theory:
  camb:
    extra_args: {lens_potential_accuracy: 0}
params:
  logA: {prior: {min: 2, max: 4}, ref: 3.05, proposal: 0.01, drop: true, latex: '\ln(10^{10} A_\mathrm{s})'}
  As: {value: 'lambda logA: 1e-10 * np.exp(logA)', derived: false}
  ns: {prior: {min: 0.7, max: 1.3}, ref: 0.97, proposal: 0.006, latex: 'n_\mathrm{s}'}
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
  tau: 0.0543
sampler:
  mcmc: {Rminus1_stop: 0.02, Rminus1_cl_stop: 0.3, learn_proposal_Rminus1_max: 30, max_tries: 2000, seed: 1}
output: chains/demo
