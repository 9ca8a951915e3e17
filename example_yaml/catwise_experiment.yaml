# The CatWISE quasars of Secrest et al. (2021, ApJL 908, L51): their spectrum and their dipole.
#   hybrid-likelihood estimate catwise_experiment.yaml -o catwise.h5 && hybrid-likelihood plot catwise.h5
# Paths are relative to this file. docs/validation.md says where the two maps come from.
lmax: 128
coordinates: galactic
mask: catwise/S21_CatWISE_Mask_nside64.npy
templates: [ecliptic_latitude]      # the counts fall toward the ecliptic poles
dipole: keep
maps:
  - tracer: counts                  # the noise is Poisson's, and the fiducial a smooth fit to the map
    file: catwise/catwise_S21_probably.npy
    ordering: nested
