"""The constants of the check and the correction of a covariance. Every limit on an error follows from `tolerance`."""

import numpy as np

SEED = 20040307  # fixed, so that the same inputs give the same operators

# How many probes are drawn
LEAST_PROBES = 3  # in a round; fewer would not show their own scatter
GROWTH = 0.5  # a round adds this share to the probes so far, so that at most a third are drawn needlessly
MOST_PROBES = 768  # for corrections, unless the user asks for more; a quarter as many then check the result
PATIENCE = 94  # then simulations take over, as they cost about three times as many; it also ends a doubtful check
MOST_SAMPLED_ROWS = 6000  # of all the statistics; the simulations' sums for more would take over a GiB

# The verdict
MARGIN = 1.0  # standard errors, by which a figure must lie inside the tolerance to pass
FALSE_ALARMS = 0.01  # the most often that a covariance within the tolerance is said to miss it
FAR_OFF = 10  # tolerances; probes that were scaled by a covariance so far off are too noisy to keep

# The correction
LAGS = 4  # bands further apart than this are correlated only by smooth modes
SMOOTHING_WIDTHS = (0.4, 0.1, 0.025, 1e-6)  # in ln l, from an octave down to each band by itself
SPARE_PROBES = 2  # a regression needs this many more probes than slopes, to know its own errors
WORST_CONDITION = 10  # of a regression; the random signs of a few probes often cannot tell two modes apart
PROBES_PER_MODE = 4  # for each smooth mode of a range, so that few probes do not fit their own noise
STANDS_OUT = 2.86  # over the median singular value, which noise does not reach (Gavish and Donoho 2014)
PASSES = 2  # over the parts of the error; a third changes nothing
SIMULATED_MODES = 16  # smooth ones in each range of each spectrum, which a few hundred simulations can measure
INDEPENDENT_SHARE = 0.03  # a template with less than this outside the span of the others adds no mode
CLEAR_EXCESS = 0.1  # a mode with this much more variance than claimed stands above the model's other errors
LEAST_KEPT = 0.6  # of its variance, by any mode in one correction; noise could otherwise leave it none

# The shrinkage of noisy estimates
SIGNAL_VARIANCES = np.r_[0, np.geomspace(0.5, 5e3, 9)]  # of the mixture's normals, over the noise's
PULLS = np.sinh(np.linspace(0, np.arcsinh(100), 160))  # to which |estimate| / error is rounded, for speed
DOUBT = 2.0  # each class is taken to hold this many more estimates that are pure noise
MIXTURE_STEPS = 150  # after which the mixture's weights no longer change the result
