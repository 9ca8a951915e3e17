"""The weights' spectra that stop early, against the exact coupling."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.pcl import weight_range
from hybrid_likelihood.plan import precision
from hybrid_likelihood.plan.plan import Plan, make_plan
from hybrid_likelihood.sphere.pixels.grids import healpix, healpix_of
from hybrid_likelihood.sphere.pixels.pixel_map import PixelMap
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from validation.estimator.channels import holes

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
NSIDE = 128


@pytest.fixture(autouse=True)
def _maps_count_as_large(monkeypatch):
    monkeypatch.setattr(precision, "_CHEAP_PIXELS", 0)


def experiment(mask, fields="T", rms=3):
    maps = [{"beam": {"fwhm_arcmin": 45}, "noise": {"rms": rms}}]
    settings = {"lmax": 100, "signal_lmax": 250, "bins": 4, "weights": ["equal"], "qml": False, "probes": "none"}
    return hl.Experiment.from_dict(settings | {"mask": mask, "maps": maps, "fields": fields})


def last_and_whole(made):
    analysis, plan = made.analysis, make_plan(made.analysis)
    truncation = weight_range.Truncation(analysis.survey, analysis.fiducial, plan.lmax, plan.signal_lmax)
    assert plan.may_cut_weights and plan.weight_lmax < 3 * NSIDE
    return truncation.last(
        analysis.survey.distinct_masks, analysis.options.most_bias / 2, PixelProducts()
    ), plan.weight_lmax


def largest_bias(made, monkeypatch):
    """Of any parameter, in standard deviations: the same sky, against each one's own prediction."""
    sky = hl.simulate(made, seed=1)
    cut = hl.precompute(made)
    monkeypatch.setattr(Plan, "may_cut_weights", False)
    exact = hl.precompute(made)
    change = np.subtract(*(one.estimate(sky).vector - one.expected.vector for one in (cut, exact)))
    return np.sqrt(change @ np.linalg.solve(exact.expected.covariance, change))


def test_the_share_above_a_multipole_is_that_of_a_hemisphere():
    """Its power is half in the monopole, and falls as 1 / (pi L) above L."""
    grid = healpix(NSIDE)
    north = np.clip(1e6 * grid.vectors(np.arange(grid.npix))[:, 2] + 1, 0, 1).round()
    assert weight_range.lost_share(PixelMap(healpix_of(north), north), 60, PixelProducts()) == pytest.approx(
        1 / (np.pi * 60.5), rel=0.05
    )


@pytest.mark.parametrize(("fields", "rms"), [("T", 30), ("TQU", 3)])
def test_stopping_early_moves_no_parameter(fields, rms, monkeypatch):
    made = experiment(holes(NSIDE, 10, 0, 3), fields, rms)
    assert np.subtract(*last_and_whole(made)) < 0
    assert 1e-5 < largest_bias(made, monkeypatch) < made.analysis.options.most_bias / 2


def test_a_weight_with_fine_stripes_is_taken_whole_though_it_looks_smooth(monkeypatch):
    """They follow the rings, along which the guess is made. Cut where that says, the bands are biased."""
    grid = healpix(NSIDE)
    stripes = 0.5 + 0.5 * np.cos(270 * np.arccos(grid.vectors(np.arange(grid.npix))[:, 2]))
    made = experiment(stripes, rms=30)
    assert np.subtract(*last_and_whole(made)) == 0
    monkeypatch.setattr(weight_range, "lost_share", lambda *_: 0)
    assert largest_bias(made, monkeypatch) > made.analysis.options.most_bias
