# Ours in place of planck_2018_lowl.TT, beside Planck's high-l likelihood, which starts at l = 30.
# Install that once with: cobaya-install planck_2018_highl_plik.TT_lite_native
likelihood:
  hybrid_likelihood.HybridLikelihood:
    data_file: data_products/smica_tt.h5
    lmax: 29                       # it shares the calibration A_planck with the other likelihood
  planck_2018_highl_plik.TT_lite_native:
theory:
  camb:
    extra_args: {lens_potential_accuracy: 1}
params: !defaults [lcdm_parameters]
sampler:
  minimize:                        # or mcmc
output: chains/swap_lowl
