# Large-scale polarisation with r = 0.01. Its forecast made data_products/polarised_forecast.h5,
# which tau_chain.yaml and r_chain.yaml read.
fields: QU
nside: 32
lmax: 64
signal_lmax: 95                    # the forecast is for maps that hold no finer scales
mask: {galactic_cut_deg: 20}
fiducial: {camb: {r: 0.01}}        # changes to Planck's best fit
maps:
  - beam: {fwhm_arcmin: 180}
    noise:
      polarisation: {uK_arcmin: 5, hits: planck_like}   # in each of Q and U
qml: {lmax: 30}
forecast:
  parameters: [tau, r]
