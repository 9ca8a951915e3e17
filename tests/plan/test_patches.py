"""Small patches: their bands, their QML and pure B."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.filters import pcl_components
from hybrid_likelihood.hybrid.means import means_with_closed_form
from hybrid_likelihood.model.cropping import cropped
from hybrid_likelihood.plan import engine
from hybrid_likelihood.plan.leaks import complete_plan
from hybrid_likelihood.plan.memory import memory_needed
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles import toy
from validation.tools.cases import holed_cap


def cap_experiment(nside, sky_fraction, fields="QU", holes=0, **changes):
    entry = {"beam": {"fwhm_arcmin": 7680 / nside}, "noise": {"temperature": {"uK_arcmin": 1.4}}}
    mask = holed_cap(nside, sky_fraction, holes, 100 / nside)
    return hl.Experiment.from_dict({"fields": fields, "lmax": 2 * nside, "mask": mask, "maps": [entry], **changes})


def plan_of(experiment):
    return make_plan(cropped(experiment.analysis))


@pytest.mark.parametrize("sky_fraction", [0.1, 0.01])
def test_every_default_band_of_a_cap_has_twenty_modes(sky_fraction):
    plan = plan_of(cap_experiment(64, sky_fraction, "T", qml=False))
    bands = plan.pairs[0, 0].solved.select(plan.pairs[0, 0].reported)
    assert bands.edges[0] > 2
    assert bands.lmax == 128
    assert (sky_fraction * bands.modes > 19.5).all()
    assert f"from l = {bands.edges[0]}" in plan.band_reason

    from_the_quadrupole = plan_of(cap_experiment(64, sky_fraction, "T", qml=False, lmin=2))
    assert from_the_quadrupole.pairs[0, 0].reported[0] == 0


def test_the_qml_goes_further_on_a_smaller_patch_with_fewer_points():
    ranges = []
    points = []
    for sky_fraction in (0.1, 0.01, 0.001):
        analysis = cropped(cap_experiment(256, sky_fraction, "TQU").analysis)
        plan = make_plan(analysis)
        ranges.append(plan.qml_lmax)
        points.append(engine.patch_points(analysis.survey, plan.exact_lmax))
        assert memory_needed(analysis, plan) < 4 * 2**30
    assert 100 < ranges[0] < ranges[1] < ranges[2]
    assert 2500 > points[0] > points[1] > points[2]


@pytest.fixture(scope="module")
def cap():
    """The QML covers the lower bands, and is in the basis of the patch although the exact block would do."""
    theory = hl.Experiment.from_dict({"fields": "QU", "nside": 64, "lmax": 9, "mask": "none", "maps": [{}]}).fiducial
    fiducial = {kind: cl[::4] * 16 for kind, cl in theory.items()} | {"holds": "cl"}
    changes = {"fiducial": fiducial, "bins": [4, 10, 16, 22, 28, 33], "qml": {"lmax": 21}, "tolerance": 0.03}
    experiment = cap_experiment(16, 0.25, holes=3, **changes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "MOST_EXACT_LMAX", 0)
        return experiment, hl.precompute(experiment)


def cramer_rao_bound(experiment, bb):
    """The least error of the amplitude of a part `bb` of the cap's BB, from dense pixel matrices."""
    (observed,) = experiment.analysis.survey
    is_kept = np.tile(observed.masks[0] > 0, 2)
    degrees = np.sqrt(np.arange(48**2)).astype(int)
    modes = toy.synthesis_matrix(16, observed.stokes, 47).reshape(2, 48**2, -1)[:, :, is_kept]
    e_modes, b_modes = modes * observed.transfer(47)[degrees, 0, None]

    def pixel_covariance(modes, cl):
        return modes.T * cl[degrees] @ modes

    signal = pixel_covariance(e_modes, experiment.fiducial["ee"]) + pixel_covariance(b_modes, experiment.fiducial["bb"])
    total = signal + observed.noise.pixel_variance(0) * np.eye(len(signal))
    change = np.linalg.solve(total, pixel_covariance(b_modes, bb))
    return (np.sum(change * change.T) / 2) ** -0.5


def test_the_hybrid_nears_the_cramer_rao_bound_where_plain_weights_are_far_off(cap):
    experiment, operators = cap
    expected = operators.expected
    ell = np.arange(48)
    bb = np.where((ell >= 4) & (ell < 33), experiment.fiducial["bb"], 0)
    bound = cramer_rao_bound(experiment, bb)

    def amplitude_error(estimate):
        slope = estimate.mean({"ee": 0 * bb, "bb": bb})
        return (slope @ np.linalg.solve(estimate.covariance, slope)) ** -0.5

    assert 0.97 < amplitude_error(expected) / bound < 1.1
    assert amplitude_error(expected.components["equal"]) / bound > 1.5
    assert "pure_b_22_32" in expected.components
    for component in expected.components.values():
        assert (component.errors["bb"] >= expected.errors["bb"][: len(component.ell)] * (1 - 1e-9)).all()


@pytest.mark.long
def test_with_the_analytic_covariance_no_weight_has_smaller_errors(monkeypatch):
    weights = ["equal", {"apodised_deg": 15}, {"compensated": [21, 32]}]
    experiment = cap_experiment(16, 0.7, holes=12, bins=4, qml=False, probes=0, weights=weights)

    def worst_ratio():
        hybrid = hl.precompute(experiment).expected
        least_variances = np.min([component.covariance.diagonal() for component in hybrid.components.values()], axis=0)
        return np.sqrt(hybrid.covariance.diagonal() / least_variances).max()

    assert worst_ratio() < 1.002
    monkeypatch.setattr("hybrid_likelihood.hybrid.solution.pair.lean_on_best", lambda weights, *_: weights)
    assert worst_ratio() > 1.005


def test_the_operators_of_a_patch_are_stored_whole(cap, tmp_path):
    experiment, operators = cap
    operators.save(tmp_path / "operators.h5")
    sky = hl.simulate(experiment, seed=1)
    sky[:, experiment.analysis.survey[0].masks[0] == 0] = np.nan
    estimate = hl.Operators.load(tmp_path / "operators.h5").estimate(sky)
    np.testing.assert_array_equal(estimate.vector, operators.estimate(sky).vector)
    assert np.isfinite(hl.SpectrumLikelihood(estimate)(experiment.fiducial))
    assert operators.weight_maps["qml"][0].shape == (3072,)


def test_namaster_s_purified_benchmark(data):
    """NaMaster's bands are plain means of a flat C_l, so they are made here from our single multipoles.

    Its benchmark takes a constant from the coupled EE and BB. Its transforms iterate, which changes the bands above
    l = 2 nside, so only the first eight are compared.
    """
    folder = data / "namaster"
    settings = {"fields": "QU", "lmax": 177, "bins": 16, "qml": False, "weights": [{"equal": True, "purify": True}]}
    settings |= {"mask": folder / "msk.fits", "maps": [{"pixel_window": False}]}
    analysis = hl.Experiment.from_dict(settings).analysis
    outline = make_plan(analysis)
    outline = replace(outline, pairs={(0, 0): replace(outline.pairs[0, 0], solved=Bands(np.arange(2, 179)))})
    products = PixelProducts(outline.map_dtype)
    plan = complete_plan(analysis, outline, products)
    components = pcl_components(analysis, plan, products)
    response = means_with_closed_form(analysis, plan, components, products).means["equal_purified"][0, 0].response
    pseudo_cl = components["equal_purified"].evaluate({0: hp.read_map(folder / "mps.fits", (1, 2)).astype(float)})[0, 0]

    coupling = response[:, :, 2:178].reshape(33, 16, 33, 16).sum(axis=3).mean(axis=1)

    def decoupled(bands):
        return np.linalg.solve(coupling, bands).reshape(3, 11)[:, :8]

    band_powers = decoupled(pseudo_cl.reshape(33, 16).mean(axis=1))
    constant = decoupled(np.where(np.arange(33) < 22, 8.781e-10, 0))
    ee, bb, _ = band_powers

    def differences(file):
        namaster = np.loadtxt(folder / file).T[[1, 4, 2], :8]
        return np.abs(band_powers - constant - namaster) / np.array([ee, bb, np.sqrt(ee * bb)])

    from_purified = differences("bm_nc_yp_c22.txt")
    from_unpurified = differences("bm_nc_np_c22.txt")
    assert from_purified[:, 1:].max() < 0.003
    assert from_unpurified[1, 1] > 0.01
    assert from_purified[:, 0].max() < 0.1  # the constant magnifies the first window's far tail
    assert from_unpurified[1, 0] > 1
