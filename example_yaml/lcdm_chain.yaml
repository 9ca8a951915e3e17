# Our likelihood alone, for the six parameters of LCDM with a prior on tau. With l <= 256 most of
# them are poorly known, so put your own estimate here. Use mpiexec -n 4 cobaya-run for four chains.
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: data_products/smica_tt.h5
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1}
params: !defaults [lcdm_parameters]
sampler:
  mcmc:
    Rminus1_stop: 0.02
    # covmat: forecast/experiment.covmat   # from hybrid-likelihood forecast; it shortens the burn-in
output: chains/lcdm
