# Planck's SMICA temperature map at nside 128. This made data_products/smica_tt.h5:
#   hybrid-likelihood estimate example_yaml/smica_experiment.yaml -o data_products/smica_tt.h5
# Paths are relative to this file. data_products/README.md says where the two maps come from.
lmax: 256
signal_lmax: 383                   # the map was made from a_lm
mask: planck/com_mask_cutoff_0.9_nside_128.fits
maps:
  - file: planck/map_smica_nside_128.fits
    unit: uK                       # the header does not say
    beam: {fwhm_arcmin: 60}        # the pixel window is included as well, by default
    noise: none                    # negligible at these multipoles
