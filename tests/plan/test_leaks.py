"""Compensated weights and the longer QML, against pixel sums, the Cramer-Rao bound and simulations."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.solution.combination import Contribution, hybrid_weights, leak_modes
from hybrid_likelihood.pcl.compensation import Leakage, compensated, leak_kernel
from hybrid_likelihood.plan.leaks import against_leaks
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.sphere.coupling.matrices import coupling_matrix
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.pixels.window import pixel_window
from tests.experiments import small
from tests.oracles import toy
from validation.estimator.channels import holes
from validation.tools.cases import experiment


def holed(**keys):
    return experiment(holes(16, 150, 0, 3), {"rms": 5}, **{"nside": 16, "lmax": 30, "fwhm_arcmin": 420, **keys})


def chosen(made):
    options = against_leaks(made.analysis, make_plan(made.analysis), PixelProducts()).options
    return [choice.span for choice in options.weights if choice.kind == "compensated"], options.qml_lmax


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), rows=st.sampled_from([1, 2]))
def test_the_kernel_gives_the_pseudo_spectrum_that_the_coupling_matrices_do(seed, rows):
    rng = np.random.default_rng(seed)
    signal, shares, spectrum = rng.random((13, rows)), rng.random((9, rows)), rng.random(21)
    same, swapped = (coupling_matrix(spectrum, 8, 12, kind) for kind in ("00" if rows == 1 else "++", "--"))
    pseudo = same @ signal + (rows - 1) * swapped @ signal[:, ::-1]
    ours = leak_kernel(signal, shares) @ (spectrum * (2 * np.arange(21) + 1)) / (4 * np.pi)
    assert ours == pytest.approx(np.sum(shares * pseudo), rel=1e-9)


def test_the_weight_solves_the_dense_problem_and_keeps_to_a_soft_mask():
    mask = toy.ragged_mask(4) * np.linspace(0.5, 1, 192, dtype=np.float32)
    variance, kept = 100 * np.linspace(3, 1, 192), np.flatnonzero(mask)
    leakage = Leakage.of(toy.theory(11)["tt"][:, None] ** 2, variance, 200.0, 4 * np.pi / 192, (7, 9))
    points, ell = np.array(hp.pix2vec(4, kept)), np.arange(len(leakage.excess))
    matrix = np.polynomial.legendre.legval(points.T @ points, leakage.excess * (2 * ell + 1) / 192)
    plain = leakage.plain_weight(mask)[kept]
    best, weight = (
        np.linalg.solve(matrix + np.diag(1 / plain), np.ones(len(kept))),
        compensated(mask, healpix(4), leakage, 1e-9),
    )
    np.testing.assert_allclose(weight[kept], best / best.max(), atol=1e-4)
    assert not weight[mask == 0].any() and np.abs(weight[kept] - plain / plain.max()).max() > 0.2


def test_a_compensated_weight_closes_half_the_gap_to_the_bound_with_errors_that_are_right():
    made = holed(qml={"lmax": 10})
    bound = np.sqrt(np.linalg.inv(hl.PixelLikelihood(made, lmax=36).fisher_matrix()).diagonal())[:29]
    operators, plain = hl.precompute(made), hl.precompute(made.replace(weights=["equal", {"apodised_deg": 12}]))
    ours, without = ((one.expected.errors["tt"] / bound)[16:].mean() - 1 for one in (operators, plain))
    assert 0 < ours < without / 2
    report = hl.validate(made, operators, count=600, seed=1)
    assert report.passed, report.failures
    for name, component in operators.expected.components.items():
        assert len(component.ell) == (9 if name == "qml" else 29)
        scatter = report.band_powers.components[name].std(axis=0) / component.errors["tt"]
        assert scatter.mean() == pytest.approx(1, abs=0.05)


def test_more_is_done_only_where_the_mask_leaks_and_the_user_has_left_it_open():
    keys = {"nside": 32, "lmax": 60, "fwhm_arcmin": 200}
    leaky = experiment(holes(32, 600, 0, 1.5), {"rms": 5}, **keys)
    assert chosen(leaky) == ([], 60)
    assert chosen(leaky.replace(qml={"lmax": 40})) == ([(41, 60)], 40)
    assert chosen(leaky.replace(weights=["equal"])) == ([], None)
    assert chosen(leaky.replace(tolerance=0.5)) == ([], None)
    assert chosen(experiment(10, {"rms": 300, "hits": "planck_like"}, **keys)) == ([], None)


@pytest.mark.parametrize(("fwhm_arcmin", "spans"), [(70, [(41, 300)]), (50, [])])
def test_a_leak_that_only_a_fit_would_feel_gets_one_weight_for_the_whole_range(fwhm_arcmin, spans):
    """So loose a tolerance leaves each octave's own loss acceptable, as a faint leak is at Planck's size."""
    keys = {"nside": 128, "lmax": 300, "fwhm_arcmin": fwhm_arcmin, "qml": False, "tolerance": 0.3}
    assert chosen(experiment(holes(128, 1000, 0, 0.6), {"rms": 3}, **keys)) == (spans, None)


def test_a_user_s_compensated_weight_is_named_and_checked():
    made = holed(weights=["equal", {"compensated": [20, 30]}], qml=False, probes=0)
    assert list(hl.precompute(made).expected.components) == ["equal", "compensated_20_30"]
    for span, message in (([30, 20], "lower multipole first"), ([20, 99], "past lmax")):
        with pytest.raises(hl.InputError, match=message):
            hl.precompute(small.experiment().replace(weights=["equal", {"compensated": span}]))


def test_the_weights_keep_the_scatter_of_leaked_power_out_of_a_fitted_amplitude():
    """Two estimates of the same bands. The better one holds a leak that scatters by 4%, unknown to the covariance."""
    bands, unit = Bands(np.arange(1000, 2001, 5)), np.eye(200)
    variance, leak = np.diag(2 / bands.modes), 0.1 * np.linspace(0, 1, 200)
    blocks = {
        ("sharp", "sharp"): variance[None],
        ("sharp", "soft"): variance[None],
        ("soft", "soft"): 1.1 * variance[None],
    }

    def true_over_claimed(modes):
        sharp = Contribution(np.arange(200), unit, unit, np.full(200, 0.02), bands.centres, modes)
        weights = hybrid_weights({"sharp": sharp, "soft": replace(sharp, modes=None)}, blocks, np.arange(200), 40)[0]
        claimed = variance + 0.1 * weights["soft"] @ variance @ weights["soft"].T
        fit = np.linalg.solve(claimed, np.ones(200))
        return np.sqrt(1 + (0.04 * fit @ weights["sharp"] @ leak) ** 2 / fit.sum())

    assert true_over_claimed(leak_modes(leak, bands)) < 1.03 < 1.5 < true_over_claimed(None)


def test_a_large_map_with_holes_is_calibrated():
    """It takes the steps that only large maps do: single precision, sampled masks and a continued projection."""
    keys = {"qml": False, "weights": [{"apodised_deg": 0.7}], "bins": 1}
    made = experiment(holes(512, 200, 0, 0.3), {"rms": 10}, nside=512, lmax=850, fwhm_arcmin=15, **keys)
    operators, beam = hl.precompute(made), hp.gauss_beam(np.radians(0.25), 1300) * pixel_window(512, 1300)
    assert not operators.metadata["notes"]
    assert all(abs(one["ratio"] - 1) < 0.03 for one in operators.metadata["self_check"]["figures"])
    np.random.seed(1)  # noqa: NPY002  (healpy draws its skies from it)
    sky = hp.synfast(made.fiducial["tt"][:1301] * beam**2, 512) + np.random.default_rng(1).normal(500, 10, 12 * 512**2)
    root, mean = np.linalg.cholesky(operators.expected.covariance), operators.expected.vector
    white, unit = np.linalg.solve(root, np.c_[operators.estimate(sky).vector - mean, mean]).T
    assert np.mean(white**2) == pytest.approx(1, abs=3 * np.sqrt(2 / len(white)))
    assert abs(white @ unit) < 3 * np.linalg.norm(unit) < abs((white + 0.02 * unit) @ unit)
