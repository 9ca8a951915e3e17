# Two foreground-cleaned Planck frequencies as two channels, each with its own mask.
# The estimate holds 100 x 100, 100 x 143 and 143 x 143, and the covariance between them.
lmax: 256
signal_lmax: 383                   # the maps were made from a_lm
mask: planck/com_mask_cutoff_0.9_nside_128.fits
maps:
  - file: planck/ELC_100GHz.fits
    channel: "100"
    frequency: 100
    unit: mK
    beam: {fwhm_arcmin: 60}
    noise: auto                    # with one map a channel, it is measured against the other channel
  - file: planck/ELC_143GHz.fits
    channel: "143"
    frequency: 143
    mask: {galactic_cut_deg: 18}   # multiplies the top-level mask
    unit: mK
    beam: {fwhm_arcmin: 60}
    noise: auto
