"""The public `precompute`, which runs the stages of `hybrid.precompute` on an experiment."""

import numpy as np

from ..config.experiment import Experiment
from ..errors import InputError
from ..hybrid.operators import Operators
from ..hybrid.precompute import build_operators
from ..plan.masks import has_masked_sky


def _singular_covariance(experiment: Experiment) -> InputError:
    limit = "the mask" if has_masked_sky(experiment.analysis.survey) else "the pixels"
    causes = f"some bands hold neither signal nor noise, or {limit} cannot tell them apart"
    if len(experiment.channels) > 1:
        causes += ", or two channels are the same but for too little noise"
    return InputError(
        f"The band powers' covariance is singular: {causes}. State the maps' noise, or use wider 'bins' or a "
        "lower 'lmax'."
    )


def precompute(experiment: Experiment) -> Operators:
    """Build the QML filter, the coupling matrices, the joint covariance and the hybrid's weights.

    Parameters
    ----------
    experiment : Experiment
        The masks, noise, beams, fiducial spectra and settings.

    Returns
    -------
    Operators
        All that turns maps into an estimate. One set serves the data and every simulation of it.
    """
    metadata = {
        "settings": experiment.settings,
        "fingerprints": experiment.fingerprints,
        "notes": experiment._remarks.notes,
        **experiment._described,
    }
    try:
        return build_operators(experiment.analysis, metadata)
    except np.linalg.LinAlgError:
        raise _singular_covariance(experiment) from None
