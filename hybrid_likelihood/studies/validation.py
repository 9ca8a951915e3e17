"""Simulate skies through the operators, and judge the error bars by them."""

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, safe_ratio
from ..estimators.bands import Bands
from ..experiment.analysis import Analysis
from ..experiment.survey import Theory
from ..products.estimate import Estimate
from ..products.operators import Operators
from ..products.precompute import precompute
from .band_powers import BandPowers
from .batch import estimate_simulations
from .checks import assess
from .simulation import Simulator, require_whole
from .validation_report import Report

if TYPE_CHECKING:
    from ..experiment.experiment import Experiment

FEWEST_SKIES = 20  # below this, the Monte Carlo errors are themselves too uncertain


def knox_variance(analysis: Analysis, bands: Bands) -> dict[str, Array]:
    """Each band's variance from Var C_l^XY = ((C + N)^XX (C + N)^YY + (C^XY)^2) / ((2l + 1) f_sky) (Knox 1995).

    N is the mean noise outside the mask over the beam squared, with the maps added by inverse variance.
    """
    survey, lmax = analysis.survey, bands.lmax
    fields, out = survey.fields, {}
    weights = [safe_ratio(survey.transfer(i, lmax) ** 2, survey.noise_level(i, lmax), np.inf) for i in range(len(survey))]
    total = fields.matrix(analysis.fiducial, lmax + 1)
    total += safe_ratio(np.ones(1), np.sum(weights, axis=0))[:, :, None] * np.eye(len(fields))
    fsky = [np.count_nonzero(mask) / mask.size for mask in survey.masks]
    for name in fields.spectra:
        x, y = fields.pair(name)
        modes = (2 * np.arange(lmax + 1) + 1) * np.sqrt(fsky[fields.group(x)] * fsky[fields.group(y)])
        information = safe_ratio(modes * bands.shape**2, total[:, x, x] * total[:, y, y] + total[:, x, y] ** 2)
        out[name] = safe_ratio(np.ones(1), bands.total(information), np.inf)
    return out


def judge(experiment: "Experiment", expected: Estimate, powers: BandPowers) -> Report:
    """The report on simulated band powers, given the estimate that the operators expect."""
    same = all(
        np.allclose(values[2 : experiment.lmax + 1], expected.fiducial.get(name, 0 * values)[2 : experiment.lmax + 1], 1e-6, 0)
        for name, values in powers.theory.items()
    )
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
    count: int,
    seed: int,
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
