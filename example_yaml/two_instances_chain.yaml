# Two instances under their own names. They may read different files, or use different forms.
likelihood:
  low:
    class: hybrid_likelihood.HybridLikelihood
    data_file: data_products/smica_tt.h5
    lmax: 29
  high:
    class: hybrid_likelihood.HybridLikelihood
    data_file: data_products/smica_tt.h5
    lmin: 30
    form: gaussian
theory:
  camb:
    extra_args: {lens_potential_accuracy: 0}
params: !defaults [amplitude_and_tilt]
sampler:
  mcmc: {Rminus1_stop: 0.01, learn_proposal_Rminus1_max: 30, max_tries: 2000}
output: chains/two_instances
