# A_s and n_s from the real sky. From the top folder:
#   cobaya-run example_yaml/smica_chain.yaml
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: data_products/smica_tt.h5   # relative to the folder that the run starts in
    # form: hamimeche_lewis
    # lmin: 2
    # lmax: 256
theory:
  camb:
    extra_args: {lens_potential_accuracy: 0}   # enough at these multipoles, and much faster
params: !defaults [amplitude_and_tilt]
sampler:
  mcmc: {Rminus1_stop: 0.01, learn_proposal_Rminus1_max: 30, max_tries: 2000}
output: chains/smica
