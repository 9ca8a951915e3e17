# The cross-spectrum of two foreground-cleaned Planck channels. Noise that is wrong biases nothing.
lmax: 256
signal_lmax: 383                   # the maps were made from a_lm
mask: planck/com_mask_cutoff_0.9_nside_128.fits
maps:
  - file: planck/ELC_100GHz.fits
    unit: mK
    beam: {fwhm_arcmin: 60}
    noise: auto                    # measured from the difference of the maps
  - file: planck/ELC_143GHz.fits
    unit: mK
    beam: {fwhm_arcmin: 60}
    noise: auto
