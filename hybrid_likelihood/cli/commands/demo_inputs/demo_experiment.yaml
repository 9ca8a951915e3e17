# A sky with a 1 degree beam, uneven noise and a Galactic cut. The fiducial is Planck's best fit.
nside: 64
lmax: 128
signal_lmax: 191   # the simulated sky ends there
mask: {galactic_cut_deg: 10}
maps:
  - file: sky.fits
    beam: {fwhm_arcmin: 60}
    noise: {rms: 50, hits: planck_like}
