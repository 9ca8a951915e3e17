# A sky with a 1 degree beam, uneven noise and a Galactic cut. The fiducial is Planck's best fit.
nside: 128
lmax: 200
mask: {galactic_cut_deg: 10}
maps:
  - file: sky.fits
    beam: {fwhm_arcmin: 60}
    noise: {rms: 100, hits: planck_like}
