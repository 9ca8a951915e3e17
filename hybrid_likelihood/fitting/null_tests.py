"""`null_tests`: the tests between an estimate's channels, or between an experiment's splits."""

from collections.abc import Mapping
from typing import Any

from ..bandpowers.estimate import Estimate, require_cmb
from ..config.experiment import Experiment
from ..errors import InputError
from .nulls.channels import channel_tests
from .nulls.result import NullTest
from .nulls.splits import SplitTests


def null_tests(
    source: Estimate | Experiment, *, priors: Mapping[str, Any] | None = None, **options: Any
) -> list[NullTest]:
    """Test that the sky cancels in differences of channels or of splits.

    A test is left out, with a warning, if `noise: auto` measured the noise from the difference that it tests, since it
    could not fail. So are the differences between splits that have different pixels or coordinates.

    Parameters
    ----------
    source
        An estimate, to test each two of its channels in the spectra that both have. Or an experiment, to test the
        splits of each channel in its maps, which takes a precompute for each difference.
    priors
        For an estimate, changes to the nuisance parameters, in the form of a foreground model's settings.
    **options
        For an estimate, the options of `SpectrumLikelihood`. Its nuisance parameters are fitted and taken out.

    Returns
    -------
    list of NullTest
        Each with its `name`, `spectrum`, `lmin`, `lmax`, `chi2`, `dof` and the `probability` of a larger chi^2.
    """
    if isinstance(source, Experiment):
        source.analysis.fiducial.require_cmb("null_tests")
        if priors or options:
            raise InputError("The differences of splits depend on no nuisance parameter. Give the experiment alone.")
        split_tests = SplitTests(source)
        return split_tests(source.read_maps())
    if not isinstance(source, Estimate):
        raise InputError(f"The source is a {type(source).__name__}. Give an Estimate or an Experiment.")
    require_cmb(source, "null_tests")
    tests = channel_tests(source, priors, options) if len(source.pair_rows) > 1 else []
    if not tests:
        raise InputError("No two channels have their own spectra in the same bands. For splits, give the experiment.")
    return tests
