"""Probes, the corrections that they make and the self-check, against dense matrices and known errors."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.directions import directions
from hybrid_likelihood.covariance.correction.corrector import Corrector, corrected_by_simulations
from hybrid_likelihood.covariance.correction.samples import Samples, orthonormal, probe_vectors
from hybrid_likelihood.covariance.correction.self_check import self_check
from hybrid_likelihood.covariance.correction.shrinkage import shrunk
from hybrid_likelihood.covariance.whitening import Whitening, rescale_covariance_terms
from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout
from tests.experiments import small
from tests.hybrid.stages import in_correlation_units, moments_and_covariance, probe_pulls, quadratic_forms
from tests.oracles import toy

LAYOUT = Layout(Bands(np.arange(2, 203)), {"tt": range(200)})
ELL = LAYOUT.bands.centres
MODEL = np.diag(2 / (2 * ELL + 1.0))
FITS = directions(LAYOUT, [np.ones(202)], MODEL.diagonal())
TEMPLATES = np.array([fit.template for fit in FITS])
FAINT_MODE = 0.012 * (ELL / 200) ** 2  # too faint to see in any one element of the covariance
COHERENT = MODEL + np.outer(FAINT_MODE, FAINT_MODE)


def corrected(truth, budget, model=MODEL, layout=LAYOUT, fits=FITS, is_probed=None, stops_early=False):
    """The covariance that noisy probes of `truth` leave, the number of those probes, and its check."""
    root = np.linalg.cholesky(truth)

    def prober(coefficients, rng):
        whitened = coefficients @ root
        return (whitened * (1 + 0.1 * rng.standard_normal(whitened.shape))) @ root.T

    is_probed = np.ones(len(layout), bool) if is_probed is None else is_probed
    whitening, count, check = Corrector(prober, fits, is_probed, 0.02).run(
        Whitening.of(model, layout), budget, stops_early
    )
    return whitening.covariance(), count, check


def fitted_error_ratio(model, truth, template=TEMPLATES[0]):
    """The true error of a template's amplitude over the one that the model claims."""
    weights = np.linalg.solve(model, template)
    return np.sqrt(weights @ truth @ weights / (weights @ template))


def test_probes_average_to_the_dense_covariance():
    survey = toy.survey(4, channels=(0, 1, 0), own_masks=True, noise="uneven spectrum envelope")
    sky, spectra = toy.sky(survey)
    analysis = Analysis(survey, sky, Options(lmax=6, bins=3, qml=False, weights=(WeightChoice("equal"),)))
    moments, _ = moments_and_covariance(analysis)
    forms = np.concatenate(list(quadratic_forms(moments).values()))
    total = sum(toy.pixel_covariances(survey, spectra))
    truth = toy.covariance(forms, forms, total, total)
    from_truth, from_too_large = probe_pulls(analysis, moments, truth, factors=(1, 1.2))
    assert from_truth < 4 < from_too_large


def test_an_exact_row_keeps_its_variance_while_its_correlation_with_a_probed_one_is_corrected():
    layout = Layout(Bands(np.arange(2, 7)), {"ee": range(4), "bb": range(4)})
    truth = np.eye(8)
    truth[4, 4] = 1.4
    truth[0, 4] = truth[4, 0] = 0.3
    is_probed = np.arange(8) > 0
    covariance, _, check = corrected(truth, 300, np.eye(8), layout, [], is_probed)
    assert covariance[0, 0] == pytest.approx(1, abs=1e-12)
    assert covariance == pytest.approx(truth, abs=0.03)
    starts = {kind: min(figure.lmin for figure in check.figures if figure.kind == kind) for kind in layout.spans}
    assert starts == {"ee": 3, "bb": 2}


def test_a_low_resolution_map_s_noise_is_drawn_and_applied_with_its_parent_s():
    entry = {"noise": {"rms": 40, "hits": "planck_like"}, "low_resolution": {"nside": 2, "noise": {"rms": 30}}}
    analysis = small.experiment().replace(nside=4, lmax=8, qml={"lmax": 3}, maps=[entry]).analysis
    noise = analysis.joint_noise(range(len(analysis.maps)))
    weights = {0: np.ones((1, 192)) / 4, 1: np.ones((1, 48))}

    def weighted_sum(maps):
        return sum(np.vdot(weights[number], values) for number, values in maps.items())

    rng = np.random.default_rng(0)
    count = 3000
    drawn_variance = np.var([weighted_sum(noise.draw(rng, float)) for _ in range(count)])
    noise_times_weights = dict(weights)
    noise.apply_in_place(noise_times_weights)
    variance = weighted_sum(noise_times_weights)
    if_independent = weighted_sum({i: observed.noise.apply(weights[i]) for i, observed in enumerate(analysis.maps)})
    assert abs(drawn_variance / variance - 1) < 4 * np.sqrt(2 / count) < variance / if_independent - 1


def test_the_check_measures_a_coherent_error_that_single_bands_hide():
    whitening = Whitening.of(MODEL, LAYOUT)
    is_probed = np.ones(200, bool)
    inputs, duals = probe_vectors(orthonormal(whitening.whiten(TEMPLATES)), is_probed, 32, np.random.default_rng(1))
    outputs = whitening.whiten(whitening.coefficients(inputs) @ COHERENT)
    check = self_check(Samples(inputs, duals, outputs, is_probed), whitening, FITS, 0.02)
    amplitude = check.figures[0]
    true_ratio = fitted_error_ratio(MODEL, COHERENT)
    assert amplitude in check.beyond(0.02)
    assert true_ratio > 1.2
    assert amplitude.ratio == pytest.approx(true_ratio, abs=4 * amplitude.error)
    assert all(abs(figure.ratio - 1) < 0.05 for figure in check.figures if figure.name == "bands")
    assert not check.is_within(0.02)


def test_a_right_model_passes_at_once_and_many_probes_leave_it_alone():
    _, count, check = corrected(MODEL, 768, stops_early=True)
    assert count == 0
    assert check.probes <= 6
    covariance, count, _ = corrected(MODEL, 48)
    assert count == 48
    assert np.abs(np.linalg.eigvalsh(in_correlation_units(covariance, MODEL)) - 1).max() < 0.05


@pytest.mark.parametrize("truth", [COHERENT, 1.3 * MODEL, 0.8 * MODEL + 0.3 * COHERENT])
def test_a_few_probes_mend_the_errors_of_fits(truth):
    covariance, count, check = corrected(truth, 768, stops_early=True)
    assert fitted_error_ratio(MODEL, truth) > 1.02
    assert count < 20
    assert check.is_within(0.02)
    for template in TEMPLATES:
        assert abs(fitted_error_ratio(covariance, truth, template) - 1) < 0.02


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_simulations_too_add_an_error_that_all_bands_share_to_the_fits_once(factor):
    count = 1000
    truth = factor * MODEL
    vectors = np.random.default_rng(0).multivariate_normal(np.zeros(200), truth, count, method="cholesky")
    change = corrected_by_simulations(MODEL, LAYOUT, vectors, np.ones(200))
    for template in TEMPLATES:
        before = fitted_error_ratio(MODEL, truth, template)
        after = fitted_error_ratio(change @ MODEL @ change.T, truth, template)
        assert abs(after - 1) < 2 / np.sqrt(2 * count) < abs(before - 1)


def test_a_smooth_error_is_mended_beside_the_fitted_directions_too():
    leak = 0.016 * (ELL / 200) * (1 + np.cos(ELL / 12)) / 2
    truth = MODEL + np.outer(leak, leak)
    covariance, _, _ = corrected(truth, 768, stops_early=True)
    for template in (TEMPLATES[0], np.cos(ELL / 12)):
        assert fitted_error_ratio(MODEL, truth, template) > 1.06
        assert fitted_error_ratio(covariance, truth, template) == pytest.approx(1, abs=0.02)


def test_one_band_that_is_far_off_is_named_and_mended():
    truth = MODEL * np.where(ELL == 77, 0.55, 1)
    whitening = Whitening.of(MODEL, LAYOUT)
    is_probed = np.ones(200, bool)
    rng = np.random.default_rng(0)
    inputs, duals = probe_vectors(np.zeros((0, 200)), is_probed, 96, rng)
    outputs = inputs * truth.diagonal() / MODEL.diagonal() + 0.1 * rng.standard_normal(inputs.shape)
    check = self_check(Samples(inputs, duals, outputs, is_probed), whitening, [], 0.02)
    assert [(figure.name, figure.lmin) for figure in check.beyond(0.02)] == [("band", 77)]
    covariance, _, _ = corrected(truth, 96)
    assert np.abs(covariance.diagonal() / truth.diagonal() - 1).max() < 0.15


def test_an_outlier_is_found_whatever_its_shape():
    outlier = np.random.default_rng(2).standard_normal(200) * np.sqrt(MODEL.diagonal() / 10)
    truth = MODEL + np.outer(outlier, outlier)
    covariance, _, _ = corrected(truth, 64)
    assert outlier @ (outlier / MODEL.diagonal()) > 10
    assert np.linalg.eigvals(np.linalg.solve(covariance, truth)).real.max() < 1.3


def test_shrinkage_drops_noise_and_keeps_what_stands_out():
    rng = np.random.default_rng(0)
    truth = np.r_[np.zeros(5000), rng.standard_normal(5000)]
    truth[:5] = 12
    estimate = shrunk(truth + rng.standard_normal(truth.size), np.ones(truth.size), np.repeat([0, 1], 5000))
    assert np.std(estimate[5:5000]) < 0.1
    assert np.abs(estimate[:5] - 12).max() < 3
    assert np.mean((estimate - truth)[5000:] ** 2) == pytest.approx(0.5, abs=0.05)  # that of the Wiener filter


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_the_terms_of_a_covariance_follow_its_cholesky_factor(dtype, error):
    layout = Layout(Bands(np.arange(2, 13)), dict.fromkeys(("tt", "ee"), range(10)))
    *parts, total = (root @ root.T / 60 for root in np.random.default_rng(0).standard_normal((4, 20, 60)))
    by_multipole = np.eye(20)[np.arange(20).reshape(2, 10).T.ravel()]
    old_root = np.linalg.cholesky(by_multipole @ sum(parts) @ by_multipole.T)
    new_root = np.linalg.cholesky(by_multipole @ total @ by_multipole.T)
    change = by_multipole.T @ new_root @ np.linalg.inv(old_root) @ by_multipole

    rescaled = rescale_covariance_terms(np.array(parts), total, layout, dtype)
    np.testing.assert_allclose(rescaled, change @ parts @ change.T, atol=error)
    np.testing.assert_allclose(rescaled.sum(axis=0), total, atol=1e-14)


@pytest.mark.parametrize("value", [0, 2, "tight"])
def test_a_bad_tolerance_is_named(value):
    with pytest.raises(hl.InputError, match="tolerance"):
        small.experiment().replace(tolerance=value)
