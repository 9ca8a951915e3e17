"""Small patches: their bands, their QML and pure B."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.moments import pcl_component, pcl_mean
from hybrid_likelihood.hybrid.solution import pair as solution
from hybrid_likelihood.model.cropping import cropped
from hybrid_likelihood.pcl.pure_response import purify_means
from hybrid_likelihood.plan import engine
from hybrid_likelihood.plan.memory import memory_needed
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles import toy
from validation.tools.cases import holed_cap


def experiment(nside, fraction, fields="QU", holes=0, **keys):
    entry = {"beam": {"fwhm_arcmin": 7680 / nside}, "noise": {"temperature": {"uK_arcmin": 1.4}}}
    mask = holed_cap(nside, fraction, holes, 100 / nside)
    return hl.Experiment.from_dict({"fields": fields, "lmax": 2 * nside, "mask": mask, "maps": [entry], **keys})


def plan_of(made):
    return make_plan(cropped(made.analysis))


@pytest.mark.parametrize("fraction", [0.1, 0.01])
def test_every_default_band_of_a_cap_has_twenty_modes(fraction):
    plan = plan_of(experiment(64, fraction, "T", qml=False))
    bands = (own := plan.pairs[0, 0]).solved.select(own.reported)
    assert bands.edges[0] > 2 and bands.lmax == 128 and (fraction * bands.modes > 19.5).all()
    assert f"from l = {bands.edges[0]}" in plan.band_reason
    own = plan_of(experiment(64, fraction, "T", qml=False, lmin=2)).pairs[0, 0]
    assert own.reported[0] == 0


def test_the_qml_goes_further_on_a_smaller_patch_with_fewer_points():
    made = [cropped(experiment(256, fraction, "TQU").analysis) for fraction in (0.1, 0.01, 0.001)]
    plans = [make_plan(one) for one in made]
    assert 100 < plans[0].qml_lmax < plans[1].qml_lmax < plans[2].qml_lmax
    points = [engine.patch_points(one.survey, plan.exact_lmax) for one, plan in zip(made, plans, strict=True)]
    assert points[2] < points[1] < points[0] < 2500
    assert max(map(memory_needed, made, plans)) < 4 * 2**30


@pytest.fixture(scope="module")
def cap():
    """The QML covers the lower bands, and is in the basis of the patch although the exact block would do."""
    theory = hl.Experiment.from_dict({"fields": "QU", "nside": 64, "lmax": 9, "mask": "none", "maps": [{}]}).fiducial
    fiducial = {kind: cl[::4] * 16 for kind, cl in theory.items()} | {"holds": "cl"}
    made = experiment(
        16, 0.25, holes=3, fiducial=fiducial, bins=[4, 10, 16, 22, 28, 33], qml={"lmax": 21}, tolerance=0.03
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "MOST_EXACT_LMAX", 0)
        return made, hl.precompute(made)


def test_the_hybrid_nears_the_cramer_rao_bound_where_plain_weights_are_far_off(cap):
    made, operators = cap
    survey, expected = made.analysis.survey, operators.expected
    kept = np.tile(survey[0].masks[0] > 0, 2)
    modes = toy.synthesis_matrix(16, survey.stokes, 47).reshape(2, 48**2, -1)[:, :, kept]
    degrees = np.sqrt(np.arange(48**2)).astype(int)
    modes *= survey[0].transfer(47)[degrees, 0, None]
    total = sum(y.T * made.fiducial[kind][degrees] @ y for y, kind in zip(modes, ("ee", "bb"), strict=True))
    inverse = np.linalg.inv(total + survey[0].fields[0].noise.variance * np.eye(len(total)))
    inside = (degrees >= 4) & (degrees < 33)
    change = inverse @ (modes[1, inside].T * made.fiducial["bb"][degrees[inside]] @ modes[1, inside])
    bound = (np.sum(change * change.T) / 2) ** -0.5

    def error(estimate):
        bb = made.fiducial["bb"] * ((np.arange(48) >= 4) & (np.arange(48) < 33))
        slope = estimate.mean({"ee": 0 * bb, "bb": bb})
        return (slope @ np.linalg.solve(estimate.covariance, slope)) ** -0.5

    assert 0.97 < error(expected) / bound < 1.1 and error(expected.components["equal"]) / bound > 1.5
    assert "pure_b_22_32" in expected.components
    for own in expected.components.values():
        assert (own.errors["bb"] >= expected.errors["bb"][: len(own.ell)] * (1 - 1e-9)).all()


@pytest.mark.long
def test_with_the_analytic_covariance_no_weight_has_a_smaller_bb_error(monkeypatch):
    weights = ["equal", {"apodised_deg": 15}, {"compensated": [21, 32]}]
    made = experiment(16, 0.7, holes=12, bins=4, qml=False, probes=0, weights=weights)

    def worst():
        expected = hl.precompute(made).expected
        return max((expected.errors["bb"] / own.errors["bb"]).max() for own in expected.components.values())

    assert worst() < 1 + 1e-6
    monkeypatch.setattr(solution, "lean_on_best", lambda *_: None)
    assert worst() > 1.005


def test_they_are_stored_whole(cap, tmp_path):
    made, operators = cap
    operators.save(tmp_path / "o.h5")
    sky = hl.simulate(made, seed=1)
    sky[:, made.analysis.survey[0].masks[0] == 0] = np.nan
    before, after = operators.estimate(sky), hl.Operators.load(tmp_path / "o.h5").estimate(sky)
    np.testing.assert_array_equal(after.vector, before.vector)
    assert np.isfinite(hl.SpectrumLikelihood(after)(made.fiducial))
    assert operators.weight_maps["qml"][0].shape == (3072,)


def test_namaster_s_purified_benchmark(data):
    """Its bands are plain means of a flat C_l, so they are made here from our single multipoles. It takes a constant
    from the coupled EE and BB, and its transforms iterate, which changes the bands above l = 2 nside."""
    folder = data / "namaster"
    keys = {"fields": "QU", "lmax": 177, "bins": 16, "qml": False, "weights": [{"equal": True, "purify": True}]}
    made = hl.Experiment.from_dict(keys | {"mask": folder / "msk.fits", "maps": [{"pixel_window": False}]})
    plan, products = make_plan(analysis := made.analysis), PixelProducts()
    plan = replace(plan, pairs={(0, 0): replace(plan.pairs[0, 0], solved=Bands(np.arange(2, 179)))})
    component = pcl_component(analysis, plan, "equal_purified", products)
    means = pcl_mean(component, analysis, plan, products)[0]
    purify_means(means, component, analysis.survey, 191)
    coupled = component.evaluate({0: hp.read_map(folder / "mps.fits", (1, 2)).astype(float)})[0, 0]
    matrix = means[0, 0].response[:, :, 2:178].reshape(33, 16, 33, 16).sum(axis=3).mean(axis=1)
    binned = coupled.reshape(33, 16).mean(axis=1)
    ours, constant = (np.linalg.solve(matrix, own).reshape(3, 11)[:, :8] for own in (binned, np.arange(33) < 22))
    pure, plain = (np.loadtxt(folder / f"bm_nc_{name}_c22.txt").T[[1, 4, 2], :8] for name in ("yp", "np"))
    scale = np.array([ours[0], ours[1], np.sqrt(ours[0] * ours[1])])
    errors, unpurified = (np.abs(ours - 8.781e-10 * constant - theirs) / scale for theirs in (pure, plain))
    assert errors[:, 1:].max() < 0.003 < 0.01 < unpurified[1, 1]
    assert errors[:, 0].max() < 0.1 < 1 < unpurified[1, 0]  # the constant magnifies the first window's far tail
