"""Simulate skies through the operators, and judge the error bars by them."""

from typing import TYPE_CHECKING

from ..hybrid.estimate import Estimate
from ..hybrid.operators import Operators
from ..hybrid.precompute import precompute
from ..model.bands import Bands
from ..model.knox import knox_variance
from ..model.survey import Theory
from ..simulation.band_powers import BandPowers
from ..simulation.batch import estimate_simulations
from ..simulation.skies import Simulator, require_whole
from .checks import assess
from .report import Report

if TYPE_CHECKING:
    from ..config.experiment import Experiment

FEWEST_SKIES = 20  # below this, the Monte Carlo errors are themselves too uncertain


def judge(experiment: "Experiment", expected: Estimate, powers: BandPowers) -> Report:
    """The report on simulated band powers, given the estimate that the operators expect."""
    same = powers.metadata["simulation"]["theory"] == "fiducial"
    rows = assess(
        expected,
        powers.vectors,
        components=powers.components,
        theory=None if same else powers.theory,
        knox_variance=knox_variance(experiment.analysis, Bands(expected.edges)),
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
    simulator = Simulator(experiment, seed, theory, True, noise_scale, stripes, beam_error)
    operators = precompute(experiment) if operators is None else operators
    return judge(experiment, operators.expected, estimate_simulations(simulator, operators, count))
