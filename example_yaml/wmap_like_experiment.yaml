# A forecast for WMAP's W band: hybrid-likelihood forecast example_yaml/wmap_like_experiment.yaml
# The beam is that of the nine-year release (Bennett et al. 2013, arXiv:1212.5225). The noise is a round
# figure for that release's W-band maps, which have about 400 uK arcmin in polarisation.
nside: 512
lmax: 1000
mask: {galactic_cut_deg: 15}
maps:
  - beam: {fwhm_arcmin: 13.2}
    noise: {uK_arcmin: 290}
bins: 10
forecast:
  priors: {tau: 0.014}             # temperature alone cannot tell tau from the amplitude
