"""Compensated weights and the longer QML, against pixel sums, the Cramer-Rao bound and simulations."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.pcl.weights.compensation import Leakage, compensated_weight, leak_kernel
from hybrid_likelihood.plan.leaks import complete_plan
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.sphere.coupling.matrices import coupling_matrix
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.pixels.window import pixel_window
from tests.experiments import small
from tests.oracles import toy
from validation.estimator.channels import holes
from validation.tools import cases


def holed_experiment(**changes):
    return cases.experiment(holes(16, 150, 0, 3), {"rms": 5}, nside=16, lmax=30, fwhm_arcmin=420, **changes)


def planned(experiment):
    """The ranges of the compensated weights that the plan chooses, and that of the QML."""
    analysis = experiment.analysis
    outline = make_plan(analysis)
    plan = complete_plan(analysis, outline, PixelProducts(outline.map_dtype))
    return [choice.span for choice in plan.weights.values() if choice.kind == "compensated"], plan.qml_lmax


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), is_polarised=st.booleans())
def test_the_kernel_gives_the_pseudo_spectrum_that_the_coupling_matrices_do(seed, is_polarised):
    rng = np.random.default_rng(seed)
    nrows = 2 if is_polarised else 1
    signal = rng.random((13, nrows))
    shares = rng.random((9, nrows))
    weight_spectrum = rng.random(21)
    pseudo_cl = coupling_matrix(weight_spectrum, 8, 12, "++" if is_polarised else "00") @ signal
    if is_polarised:
        pseudo_cl += coupling_matrix(weight_spectrum, 8, 12, "--") @ signal[:, ::-1]
    from_kernel = leak_kernel(signal, shares) @ (weight_spectrum * (2 * np.arange(21) + 1)) / (4 * np.pi)
    assert from_kernel == pytest.approx(np.sum(shares * pseudo_cl), rel=1e-9)


def test_the_weight_solves_the_dense_problem_and_keeps_to_a_soft_mask():
    mask = toy.ragged_mask(4) * np.linspace(0.5, 1, 192, dtype=np.float32)
    kept = np.flatnonzero(mask)
    variance = 100 * np.linspace(3, 1, 192)
    leakage = Leakage.of(toy.theory(11)["tt"][:, None] ** 2, variance, 200.0, 4 * np.pi / 192, (7, 9))
    weight = compensated_weight(mask, healpix(4), leakage, 1e-9)

    directions = np.array(hp.pix2vec(4, kept))
    ell = np.arange(len(leakage.excess))
    leak_matrix = np.polynomial.legendre.legval(directions.T @ directions, leakage.excess * (2 * ell + 1) / 192)
    plain_weight = leakage.plain_weight(mask)[kept]
    best = np.linalg.solve(leak_matrix + np.diag(1 / plain_weight), np.ones(len(kept)))
    np.testing.assert_allclose(weight[kept], best / best.max(), atol=1e-4)
    assert not weight[mask == 0].any()
    assert np.abs(weight[kept] - plain_weight / plain_weight.max()).max() > 0.2


@pytest.mark.long
def test_a_compensated_weight_closes_half_the_gap_to_the_bound_with_errors_that_are_right():
    experiment = holed_experiment(qml={"lmax": 10})
    bound = np.sqrt(np.linalg.inv(hl.PixelLikelihood(experiment, lmax=36).fisher_matrix()).diagonal())[:29]

    def gap(operators):
        return (operators.expected.errors["tt"] / bound)[16:].mean() - 1

    operators = hl.precompute(experiment)
    plain_operators = hl.precompute(experiment.replace(weights=["equal", {"apodised_deg": 12}]))
    assert 0 < gap(operators) < gap(plain_operators) / 2

    report = hl.validate(experiment, operators, count=600, seed=1)
    assert report.passed, report.failures
    for name, component in operators.expected.components.items():
        assert len(component.ell) == (9 if name == "qml" else 29)
        ratios = report.band_powers.components[name].std(axis=0) / component.errors["tt"]
        assert ratios.mean() == pytest.approx(1, abs=0.05)


def test_more_is_done_only_where_the_mask_leaks_and_the_user_has_left_it_open():
    sizes = {"nside": 32, "lmax": 60, "fwhm_arcmin": 200}
    leaky = cases.experiment(holes(32, 600, 0, 1.5), {"rms": 5}, **sizes)
    assert planned(leaky) == ([], 60)
    assert planned(leaky.replace(qml={"lmax": 40})) == ([(41, 60)], 40)
    assert planned(leaky.replace(weights=["equal"])) == ([], 40)
    assert planned(leaky.replace(tolerance=0.5)) == ([(51, 60)], 40)  # only the weight that guards a fit
    assert planned(cases.experiment(10, {"rms": 300, "hits": "planck_like"}, **sizes)) == ([], 40)


@pytest.mark.parametrize(("fwhm_arcmin", "spans"), [(70, [(41, 300)]), (50, [])])
def test_a_leak_that_only_a_fit_would_feel_gets_one_weight_for_the_whole_range(fwhm_arcmin, spans):
    """So loose a tolerance leaves each octave's own loss acceptable, as a faint leak is at Planck's size."""
    changes = {"nside": 128, "lmax": 300, "fwhm_arcmin": fwhm_arcmin, "qml": False, "tolerance": 0.3}
    assert planned(cases.experiment(holes(128, 1000, 0, 0.6), {"rms": 3}, **changes)) == (spans, None)


def test_a_user_s_compensated_weight_is_named_and_checked():
    experiment = holed_experiment(weights=["equal", {"compensated": [20, 30]}], qml=False, probes=0)
    assert list(hl.precompute(experiment).expected.components) == ["equal", "compensated_20_30"]
    for span, message in (([30, 20], "lower multipole first"), ([20, 99], "past lmax")):
        with pytest.raises(hl.InputError, match=message):
            hl.precompute(small.experiment().replace(weights=["equal", {"compensated": span}]))


@pytest.mark.long
def test_a_large_map_with_holes_is_calibrated():
    """Only large maps take single precision, sampled masks and a continued projection."""
    changes = {"qml": False, "weights": [{"apodised_deg": 0.7}], "bins": 1, "signal_lmax": 1300}
    experiment = cases.experiment(holes(512, 200, 0, 0.3), {"rms": 10}, nside=512, lmax=850, fwhm_arcmin=15, **changes)
    operators = hl.precompute(experiment)
    assert not operators.metadata["notes"]
    assert all(abs(figure["ratio"] - 1) < 0.03 for figure in operators.metadata["self_check"]["figures"])

    beam = hp.gauss_beam(np.radians(0.25), 1300) * pixel_window(512, 1300)
    np.random.seed(1)  # noqa: NPY002  (healpy draws its maps from it)
    sky = hp.synfast(experiment.fiducial["tt"][:1301] * beam**2, 512)
    sky += np.random.default_rng(1).normal(500, 10, sky.size)
    expected = operators.expected
    root = np.linalg.cholesky(expected.covariance)
    residuals = np.linalg.solve(root, operators.estimate(sky).vector - expected.vector)
    template = np.linalg.solve(root, expected.vector)
    assert np.mean(residuals**2) == pytest.approx(1, abs=3 * np.sqrt(2 / len(residuals)))
    assert abs(residuals @ template) < 3 * np.linalg.norm(template)
    assert abs((residuals + 0.02 * template) @ template) > 3 * np.linalg.norm(template)
