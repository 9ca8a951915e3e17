# A forecast for Planck's 143 GHz temperature. The beam, and the noise of 0.55 uK degree, are from
# Planck Collaboration (2020), A&A 641, A1, table 4.
nside: 1024
lmax: 2000
mask: {galactic_cut_deg: 20}
maps:
  - beam: {fwhm_arcmin: 7.22}
    noise: {uK_arcmin: 33, hits: planck_like}
bins: 10
forecast:
  parameters: [ombh2, omch2, H0, tau, logA, ns]
  priors: {tau: 0.007}
  # point_sources: true            # marginalise over unresolved sources
