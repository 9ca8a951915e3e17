# B modes from the ground: the six bands of the Simons Observatory's small-aperture survey (arXiv:1808.07445, baseline).
# Put the survey's mask and hits in so_sat/ beside this file (docs/guides/ground.md), and give each map its file.
fields: QU
coordinates: equatorial
lmin: 30
lmax: 259
signal_lmax: 383   # the example's maps are made from a_lm
bins: 10
ranges: {eb: none}
mask: so_sat/mask_apodized_r7.fits
maps:
  - channel: "27"
    frequency: 27
    beam: {fwhm_arcmin: 91}
    noise: {polarisation: {uK_arcmin: 49.5, knee: 30, slope: -2.4, flat_below: 10, hits: &hits so_sat/nhits_SAT_r7.FITS}}
  - channel: "39"
    frequency: 39
    beam: {fwhm_arcmin: 63}
    noise: {polarisation: {uK_arcmin: 29.7, knee: 30, slope: -2.4, flat_below: 10, hits: *hits}}
  - channel: "93"
    frequency: 93
    beam: {fwhm_arcmin: 30}
    noise: {polarisation: {uK_arcmin: 3.68, knee: 50, slope: -2.5, flat_below: 10, hits: *hits}}
  - channel: "145"
    frequency: 145
    beam: {fwhm_arcmin: 17}
    noise: {polarisation: {uK_arcmin: 4.67, knee: 50, slope: -3, flat_below: 10, hits: *hits}}
  - channel: "225"
    frequency: 225
    beam: {fwhm_arcmin: 11}
    noise: {polarisation: {uK_arcmin: 8.91, knee: 70, slope: -3, flat_below: 10, hits: *hits}}
  - channel: "280"
    frequency: 280
    beam: {fwhm_arcmin: 9}
    noise: {polarisation: {uK_arcmin: 22.6, knee: 100, slope: -3, flat_below: 10, hits: *hits}}
# Spectral indices vary over the sky. Without decorrelation, that biases r by 0.003.
foreground_model:
  - dust:
      {A_dust_ee: 108, A_dust_bb: 47, alpha_dust_ee: -0.55, alpha_dust_bb: -0.42, beta_dust: 1.54,
       decorrelation: flat, delta_dust: {min: 0.98, max: 1.02, proposal: 0.0002}}
  - synchrotron:
      {A_sync_ee: 12.5, A_sync_bb: 2.4, alpha_sync_ee: -0.75, alpha_sync_bb: -1.15, beta_sync: -3.0,
       decorrelation: flat, delta_sync: {min: 0.98, max: 1.02, proposal: 0.001}}
  - dust_synchrotron
  - lensing
forecast:
  parameters: [r]
  spectra: [bb]
