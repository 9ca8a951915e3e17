"""The weights' spectra that stop early, against the exact coupling."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.pcl.weights import truncation
from hybrid_likelihood.plan import precision
from hybrid_likelihood.plan.plan import Plan, make_plan
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.pixels.pixel_map import PixelMap
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from validation.estimator.channels import holes

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
NSIDE = 128


@pytest.fixture(autouse=True)
def _maps_count_as_large(monkeypatch):
    monkeypatch.setattr(precision, "_CHEAP_PIXELS", 0)


def experiment_with(mask, fields="T", rms=3):
    maps = [{"beam": {"fwhm_arcmin": 45}, "noise": {"rms": rms}}]
    settings = {"lmax": 100, "signal_lmax": 250, "bins": 4, "weights": ["equal"], "qml": False, "probes": "none"}
    return hl.Experiment.from_dict(settings | {"mask": mask, "maps": maps, "fields": fields})


def cos_colatitudes(grid):
    return grid.vectors(np.arange(grid.npix))[:, 2]


def multipoles_left_out(experiment):
    """How far short of the exact range the spectrum of the mask stops."""
    analysis = experiment.analysis
    plan = make_plan(analysis)
    assert plan.may_cut_weights
    assert plan.weight_lmax < 3 * NSIDE
    rule = truncation.Truncation(analysis.survey, analysis.fiducial, plan.lmax, plan.signal_lmax)
    last_multipole = rule.last(analysis.survey.distinct_masks, analysis.options.most_bias / 2, PixelProducts())
    return plan.weight_lmax - last_multipole


def largest_bias(experiment, monkeypatch):
    """The most that stopping early moves any parameter, in standard deviations, for one simulated sky."""
    sky = hl.simulate(experiment, seed=1)
    truncated = hl.precompute(experiment)
    monkeypatch.setattr(Plan, "may_cut_weights", False)
    exact = hl.precompute(experiment)

    def residual(operators):
        return operators.estimate(sky).vector - operators.expected.vector

    change = residual(truncated) - residual(exact)
    return np.sqrt(change @ np.linalg.solve(exact.expected.covariance, change))


def test_the_share_above_a_multipole_is_that_of_a_hemisphere():
    """Half of a hemisphere's power is in the monopole, and 1 / (pi L) of it is above L."""
    grid = healpix(NSIDE)
    north = PixelMap(grid, (cos_colatitudes(grid) > -1e-9).astype(float))
    assert truncation.lost_share(north, 60, PixelProducts()) == pytest.approx(1 / (np.pi * 60.5), rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize(("fields", "rms"), [("T", 30), ("TQU", 3)])
def test_stopping_early_moves_no_parameter(fields, rms, monkeypatch):
    experiment = experiment_with(holes(NSIDE, 10, 0, 3), fields, rms)
    assert multipoles_left_out(experiment) > 0
    assert 1e-5 < largest_bias(experiment, monkeypatch) < experiment.analysis.options.most_bias / 2


def test_a_weight_with_fine_stripes_is_taken_whole_though_it_looks_smooth(monkeypatch):
    """The stripes follow the rings, along which the roughness is judged. Trusting that guess biases the bands."""
    stripes = 0.5 + 0.5 * np.cos(270 * np.arccos(cos_colatitudes(healpix(NSIDE))))
    experiment = experiment_with(stripes, rms=30)
    assert multipoles_left_out(experiment) == 0
    monkeypatch.setattr(truncation, "lost_share", lambda *_: 0)
    assert largest_bias(experiment, monkeypatch) > experiment.analysis.options.most_bias
