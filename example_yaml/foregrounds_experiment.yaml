# Three frequencies with dust and sources, for a simulation or a forecast that marginalises over them:
#   hybrid-likelihood forecast example_yaml/foregrounds_experiment.yaml
# For real data, give each map its file.
nside: 128
lmax: 256
bins: 8
mask: {galactic_cut_deg: 20}
maps:
  - {channel: "100", frequency: 100, beam: {fwhm_arcmin: 60}, noise: {uK_arcmin: 770}}
  - {channel: "143", frequency: 143, beam: {fwhm_arcmin: 60}, noise: {uK_arcmin: 330}}
  - {channel: "217", frequency: 217, beam: {fwhm_arcmin: 60}, noise: {uK_arcmin: 470}}
foreground_model:
  - dust: {A_dust_tt: 1.2e4, beta_dust: {mean: 1.53, sigma: 0.02}}   # a value, and a prior
  - radio: {A_radio: 40, beta_radio: {fixed: true}}
forecast:
  parameters: [logA, ns]
  instrument: {calibration: ["100", "217"]}
