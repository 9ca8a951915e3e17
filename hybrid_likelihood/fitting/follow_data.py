"""`with_refitted_covariance`: an estimate whose error bars are those of a smooth fit to its own band powers."""

import numpy as np

from ..bandpowers.estimate import Estimate, variances, with_metadata
from ..config.experiment import Experiment
from ..foregrounds.model import KEY as FOREGROUND_MODEL
from ..likelihood.factored.blocks import chi_squared_of
from ..likelihood.refit.departure import departs_from_fiducial
from ..likelihood.refit.rescaling import at_fiducial
from ..likelihood.selection import select
from .iteration import refit_fiducial

# A fit weights the band powers by the covariance that it starts from, so each further one starts from the last
# fit's covariance and foregrounds.
_MOST_FITS = 8


def _has_settled(old: Estimate, new: Estimate) -> bool:
    """Whether the fiducials of two fits are within one standard deviation of each other, over all the band powers."""
    before = select(old, with_null=True)
    after = select(new, with_null=True)
    return bool(chi_squared_of(after)(after.fiducial - before.fiducial) < 1)


def with_refitted_covariance(experiment: Experiment, estimate: Estimate) -> Estimate:
    """The estimate at a fiducial that is fitted to it, if that moves its errors significantly and beyond the tolerance.

    The band powers and their windows do not change. `metadata["refit"]` has the least and the largest factor on an
    error bar.
    """
    if not departs_from_fiducial(estimate, experiment.analysis.options.tolerance):
        return estimate
    refitted = estimate
    for _ in range(_MOST_FITS):
        last = refitted
        fitted_experiment = refit_fiducial(experiment, last)
        refitted = at_fiducial(estimate, fitted_experiment.fiducial)
        if FOREGROUND_MODEL in fitted_experiment._described:
            refitted = with_metadata(refitted, **{FOREGROUND_MODEL: fitted_experiment._described[FOREGROUND_MODEL]})
            experiment = experiment.replace(foreground_model=fitted_experiment._setting(FOREGROUND_MODEL))
        if _has_settled(last, refitted):
            break
    factors = np.sqrt(variances(refitted) / variances(estimate))
    return with_metadata(refitted, refit={"least": float(factors.min()), "largest": float(factors.max())})
