# r from the BB of ground_experiment.yaml. The dust, the synchrotron and A_lens come with the estimate, and are sampled too.
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: ground.h5
    spectra: [bb]
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1}
params:
  r: {prior: {min: 0, max: 0.1}, ref: 0.005, proposal: 0.001, latex: r}
  As: 2.1006e-9
  ns: 0.96605
  tau: 0.0543
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
sampler:
  mcmc: {Rminus1_stop: 0.05, Rminus1_cl_stop: 0.5, max_tries: 2000, oversample_power: 0.6}
output: chains/ground
