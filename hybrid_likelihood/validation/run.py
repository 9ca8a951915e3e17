"""`validate`: run simulations through the operators, and judge the bias and the error bars by them."""

from ..bandpowers.estimate import Estimate
from ..bandpowers.knox import knox_variance
from ..config.experiment import Experiment
from ..hybrid.operators import Operators
from ..model.analysis import Analysis
from ..pipeline.precompute import precompute
from ..simulation.band_powers import BandPowers
from ..simulation.batch import estimate_simulations
from ..simulation.simulator import require_whole, simulator_of
from ..spectra.theory import Theory
from .checks import assess
from .report import Report

FEWEST_SIMULATIONS = 20  # with fewer, the Monte Carlo errors are themselves too uncertain


def make_report(analysis: Analysis, expected: Estimate, band_powers: BandPowers) -> Report:
    """The report on the band powers of some simulations, given the estimate that the operators expect."""
    at_fiducial = band_powers.metadata["simulation"]["theory"] == "fiducial"
    spectra = list(expected.spectra.values())
    rows = assess(
        expected,
        band_powers.vectors,
        components=band_powers.components,
        theory=None if at_fiducial else band_powers.theory,
        knox_variance=knox_variance(analysis.survey, analysis.fiducial, spectra, expected.layout),
    )
    return Report(tuple(rows), band_powers, expected, at_fiducial)


def validate(
    experiment: Experiment,
    operators: Operators | None = None,
    *,
    count: int = 1000,
    seed: int = 0,
    theory: Theory | None = None,
    noise_scale: float = 1.0,
    stripes: float = 0.0,
    beam_error: float = 0.0,
) -> Report:
    """Test an estimator's bias and error bars on simulations of its experiment.

    Parameters
    ----------
    experiment
        The experiment to simulate.
    operators
        The estimator to test. By default it is precomputed here.
    count, seed
        The number of simulations, and their seed. They are the first `count` that `simulate` gives for that seed.
    theory
        The true C_l, in place of the fiducial. The covariance holds only at the fiducial, so with a theory the bias
        alone is judged.
    noise_scale, stripes, beam_error
        Ways in which the simulations depart from the experiment, as in `simulate`.

    Returns
    -------
    Report
        The checks and the verdict. A right model fails less than once in 100 runs.
    """
    require_whole("count", count, FEWEST_SIMULATIONS)
    simulator = simulator_of(
        experiment, seed, theory=theory, noise_scale=noise_scale, stripes=stripes, beam_error=beam_error
    )
    if operators is None:
        operators = precompute(experiment)
    operators.check(experiment)
    band_powers = estimate_simulations(simulator, operators, count)
    return make_report(experiment.analysis, operators.expected, band_powers)
