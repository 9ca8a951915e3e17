# Two bins of galaxy counts and one of shear, on simulated maps:
#   hybrid-likelihood simulate galaxies_experiment.yaml -o galaxies.fits
#   hybrid-likelihood estimate galaxies_experiment.yaml -o galaxies.h5
nside: 64
lmax: 129
signal_lmax: 191                    # the simulated skies end there. For real ones, give 'averaged_from' in its place.
bins: [2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 42, 50, 60, 70, 80, 90, 100, 110, 120, 130]
mask: {galactic_cut_deg: 25}
fiducial: {camb: {lens_potential_accuracy: 0}}   # Planck's cosmology in linear theory, with the biases below
maps:
  - channel: near
    tracer: counts
    file: galaxies_0.fits
    noise: {per_arcmin2: 0.05}
    redshifts: {file: galaxies_redshifts.txt, column: near}
    bias: 1.4
  - channel: far
    tracer: counts
    file: galaxies_1.fits
    noise: {per_arcmin2: 0.02}
    redshifts: {file: galaxies_redshifts.txt, column: far}
    bias: 2.0
  - channel: sources
    tracer: shear
    file: galaxies_2.fits
    noise: {sigma_e: 0.26, per_arcmin2: 10}
    redshifts: {file: galaxies_redshifts.txt, column: sources}
