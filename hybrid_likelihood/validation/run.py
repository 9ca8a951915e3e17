"""Simulate skies through the operators, and judge the error bars by them."""

from typing import TYPE_CHECKING

from ..bandpowers.estimate import Estimate
from ..bandpowers.knox import knox_variance
from ..hybrid.operators import Operators
from ..hybrid.precompute import precompute
from ..model.analysis import Analysis
from ..simulation.band_powers import BandPowers
from ..simulation.batch import estimate_simulations
from ..simulation.skies import require_whole, simulator_of
from ..spectra.theory import Theory
from .checks import assess
from .report import Report

if TYPE_CHECKING:
    from ..config.experiment import Experiment

FEWEST_SKIES = 20  # below this, the Monte Carlo errors are themselves too uncertain


def judge(analysis: Analysis, expected: Estimate, powers: BandPowers) -> Report:
    """The report on simulated band powers, given the estimate that the operators expect."""
    same = powers.metadata["simulation"]["theory"] == "fiducial"
    rows = assess(
        expected,
        powers.vectors,
        components=powers.components,
        theory=None if same else powers.theory,
        knox_variance=knox_variance(
            analysis.survey, analysis.fiducial, list(expected.spectra.values()), expected.layout
        ),
    )
    return Report(tuple(rows), powers, expected, at_fiducial=same)


def validate(
    experiment: "Experiment",
    operators: Operators | None = None,
    *,
    count: int = 1000,
    seed: int = 0,
    theory: Theory | None = None,
    noise_scale: float = 1.0,
    stripes: float = 0.0,
    beam_error: float = 0.0,
) -> Report:
    """Test the operators (precomputed here if None) on the first `count` skies of a seed.

    The other options are those of `simulate`. The covariance holds at the fiducial, so with another
    `theory` the bias alone is judged. A right model fails less than once in 100 runs.
    """
    require_whole("count", count, FEWEST_SKIES)
    simulator = simulator_of(
        experiment, seed, theory=theory, noise_scale=noise_scale, stripes=stripes, beam_error=beam_error
    )
    operators = precompute(experiment) if operators is None else operators
    operators.check(experiment)
    return judge(experiment.analysis, operators.expected, estimate_simulations(simulator, operators, count))
