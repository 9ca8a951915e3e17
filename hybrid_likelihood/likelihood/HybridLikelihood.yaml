# Likelihood of a hybrid QML and pseudo-C_l power spectrum estimate.

# The file that `hybrid-likelihood estimate` wrote, relative to the folder that the run starts in.
data_file:
# hamimeche_lewis, rescaled, gaussian, offset_lognormal or wmap. Several channels take hamimeche_lewis or gaussian.
form: hamimeche_lewis
# Only the bands that lie wholly in this range are used. Without lmax, up to the last band.
lmin: 2
lmax:
# For example [tt, te, ee], or [100 x 143, 143 x 143 tt]. The default is every spectrum of the file but tb and eb.
spectra:
# Further limits on some spectra. For example {ee: {lmax: 500}, 100 x 100: none}.
ranges:
# A fixed table of D_l that a pair of channels adds to the theory. For example {143 x 143: dust.txt}.
# A pair that is not named adds its own fiducial minus the common one. none turns all off.
pair_foregrounds:

# Components with their parameters and priors, such as [dust, synchrotron]. The default is the estimate's; none turns it off.
foreground_model:
# Some of: calibration, polarisation_efficiency, polarisation_angle, bandpass_shift, beam_modes, birefringence.
instrument:
# Channels' frequencies in GHz, or their bandpasses, in place of the estimate's. For example {143: bandpass.txt}.
frequencies:

# For large-scale structure: channels' redshifts, bias or magnification in place of the estimate's. For example
# {bin1: {redshifts: nz.txt, magnification: 0.6}}.
tracers:
# Whether its spectra have CAMB's non-linear corrections. The CMB's lensing follows CAMB's own settings.
non_linear: true

# The theory is divided by the square of this parameter. A_planck is used if the run has it, and is 1
# otherwise. Any other name must be in the run. null switches the calibration off.
calibration: A_planck
# The name of a parameter: D_3000 of unresolved point sources in TT, in uK^2. true means A_ps.
point_sources:
# Each parameter's name, with the table of D_l that it multiplies. For example {A_dust: dust.txt}.
foregrounds:
# A table with the column l and then one column a mode: the one-sigma fractional error of b_l.
beam_modes:
# The modes' amplitudes are sampled, with unit Gaussian priors, under this name followed by 1, 2, ...
beam_prefix: beam_mode_
# true puts the beam modes into the covariance instead.
marginalise_beam: false

# A run stops if another likelihood is known to hold the same data at the same multipoles. true goes on.
allow_same_data: false

# Filled in from the files, so that a chain does not resume on other data.
data_fingerprint:
type: CMB
speed: 1000
