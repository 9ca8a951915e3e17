# A forecast for LiteBIRD, with no foregrounds. The polarisation sensitivity of 2.2 uK arcmin and the
# resolution of 0.5 degrees are from Ghigna et al. (2024), arXiv:2406.02724.
fields: QU
nside: 128
lmax: 200
signal_lmax: 383                   # the forecast is for maps that hold no finer scales
mask: {galactic_cut_deg: 30}       # half the sky
maps:
  - beam: {fwhm_arcmin: 30}
    noise:
      polarisation: {uK_arcmin: 2.2}
qml: {lmax: 30}
forecast:
  parameters: [tau, logA, r]
