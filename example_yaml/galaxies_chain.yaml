# sigma_8 from galaxies_experiment.yaml. The biases b_near and b_far come with the estimate, and are sampled too.
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: galaxies.h5
    ranges: {near: {lmax: 99}}      # a scale cut on every pair with that channel
    non_linear: false               # as in the maps. It also makes sigma8 a fast parameter.
theory:
  camb:
params:
  sigma8: {prior: {min: 0.5, max: 1.1}, ref: 0.8, proposal: 0.01, latex: \sigma_8}
  m_sources: {prior: {dist: norm, loc: 0, scale: 0.01}, ref: 0, proposal: 0.005, latex: m}
  ns: 0.96605
  tau: 0.0543
  H0: 67.32
  ombh2: 0.022383
  omch2: 0.12011
  mnu: 0.06
sampler:
  mcmc: {Rminus1_stop: 0.05, Rminus1_cl_stop: 0.5, max_tries: 2000, oversample_power: 0.6}
output: chains/galaxies
