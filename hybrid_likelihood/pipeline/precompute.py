"""The public `precompute`, which runs the stages of `hybrid.precompute` on an experiment."""

import os
from pathlib import Path

import numpy as np

from ..config.experiment import Experiment
from ..errors import InputError
from ..hybrid.operators import Operators
from ..hybrid.precompute import build_operators
from ..parallel.ranks import SINGLE_PROCESS, Ranks
from ..plan.masks import has_masked_sky
from .work_folder import working_in


def _singular_covariance(experiment: Experiment) -> InputError:
    limit = "the mask" if has_masked_sky(experiment.analysis.survey) else "the pixels"
    causes = f"some bands hold neither signal nor noise, or {limit} cannot tell them apart"
    if len(experiment.channels) > 1:
        causes += ", or two channels are the same but for too little noise"
    return InputError(
        f"The band powers' covariance is singular: {causes}. State the maps' noise, or use wider 'bins' or a "
        "lower 'lmax'."
    )


def precompute_on_ranks(experiment: Experiment, work_folder: Path | None, ranks: Ranks) -> Operators:
    """`precompute`, for ranks that all call it together and share the work folder."""
    metadata = {
        "settings": experiment.settings,
        "fingerprints": experiment.fingerprints,
        "notes": experiment._remarks.notes,
        **experiment._described,
    }
    try:
        with working_in(work_folder, experiment.analysis, ranks) as run:
            return build_operators(experiment.analysis, metadata, run)
    except np.linalg.LinAlgError:
        raise _singular_covariance(experiment) from None


def precompute(experiment: Experiment, *, work_folder: str | os.PathLike[str] | None = None) -> Operators:
    """Build the QML filter, the coupling matrices, the joint covariance and the hybrid's weights.

    Parameters
    ----------
    experiment : Experiment
        The masks, noise, beams, fiducial spectra and settings.
    work_folder : path, optional
        A folder in which to keep each finished stage. With the same folder, an interrupted precompute goes on where it
        stopped, and one with another fiducial keeps the work that does not depend on it. By default no file is written.

    Returns
    -------
    Operators
        All that turns maps into an estimate. One set serves the data and every simulation of it.
    """
    folder = None if work_folder is None else Path(work_folder).expanduser()
    return precompute_on_ranks(experiment, folder, SINGLE_PROCESS)
