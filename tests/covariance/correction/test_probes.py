"""Probes, the corrections that they make and the self-check, against dense matrices and known errors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.directions import directions
from hybrid_likelihood.covariance.correction.aimed import corrected_along
from hybrid_likelihood.covariance.correction.outliers import may_have_outliers, without_outliers
from hybrid_likelihood.covariance.correction.probes import Prober, Probes, aims, probe_vectors
from hybrid_likelihood.covariance.correction.recalibrate import probed, probed_along, recalibrated
from hybrid_likelihood.covariance.correction.self_check import self_check
from hybrid_likelihood.covariance.correction.shrinkage import shrunk
from hybrid_likelihood.covariance.correction.whitening import Whitening
from hybrid_likelihood.covariance.repair import repair
from hybrid_likelihood.hybrid.moments import find_moments
from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.layout import Layout
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.experiments import small
from tests.oracles import toy

LAYOUT = Layout(Bands(np.arange(2, 203)), {"tt": range(200)})
ELL = LAYOUT.bands.centres
MODEL = np.diag(2 / (2 * ELL + 1.0))
FITS = directions(LAYOUT, [np.ones(202)], MODEL.diagonal())
TEMPLATES = np.array([one.template for one in FITS])


def measure(whitening, truth, inputs, rng):
    """Delta s with the noise of a probe."""
    exact = whitening.whiten(whitening.coefficients(inputs) @ truth) - inputs
    return exact + 0.1 * rng.standard_normal(inputs.shape)


def probes_of(truth, count, model=MODEL):
    whitening, rng = Whitening.of(model, LAYOUT), np.random.default_rng(1)
    inputs, duals = probe_vectors(whitening, 0, TEMPLATES, count, rng)
    return Probes(whitening, 0, inputs, duals, measure(whitening, truth, inputs, rng))


def fitted_error_ratio(model, truth, template=TEMPLATES[0]):
    weights = np.linalg.solve(model, template)
    return np.sqrt(weights @ truth @ weights / (weights @ template))


COHERENT = MODEL + np.outer(*[0.012 * (ELL / 200) ** 2] * 2)  # too faint to see in any one element


def test_probes_average_to_the_dense_covariance():
    survey = toy.survey(4, channels=(0, 1, 0), own_masks=True, noise="uneven spectrum envelope")
    analysis = Analysis(
        survey, toy.sky(survey)[0], Options(lmax=6, bins=3, qml=False, weights=(WeightChoice("equal"),))
    )
    (component,) = find_moments(analysis, make_plan(analysis), PixelProducts())[0].components.values()
    forms, total = (
        np.concatenate(list(toy.quadratic_forms(component).values())),
        sum(toy.pixel_covariances(survey, toy.sky(survey)[1])),
    )
    truth, rng = toy.covariance(forms, forms, total, total), np.random.default_rng(0)
    prober = Prober([component], {p: {"equal": np.eye(s.size)} for p, s in component.statistics.items()}, analysis, 11)
    vector = rng.standard_normal(len(truth)) / np.sqrt(truth.diagonal())
    columns = np.array([prober.column(vector, prober.draw(rng)) for _ in range(300)])
    errors = columns.std(axis=0) / np.sqrt(len(columns))
    assert np.abs((columns.mean(axis=0) - truth @ vector) / errors).max() < 4
    assert np.abs((columns.mean(axis=0) - 1.2 * truth @ vector) / errors).max() > 4


def test_probes_that_start_later_in_one_spectrum_still_correct_the_other_and_their_correlation():
    layout, first = Layout(Bands(np.arange(2, 7)), {"ee": range(4), "bb": range(4)}), np.array([0, 1])
    whitening, rng, truth = Whitening.of(np.eye(8), layout), np.random.default_rng(1), np.eye(8)
    truth[0, 0], truth[0, 4], truth[4, 0] = 1.4, 0.3, 0.3
    inputs, duals = probe_vectors(whitening, first, np.zeros((0, 8)), 2000, rng)
    probes = Probes(whitening, first, inputs, duals, measure(whitening, truth, inputs, rng))
    assert inputs[:, 0, 0].all() and not inputs[:, 0, 1].any()
    assert probed(probes, np.zeros((0, 8))).covariance() == pytest.approx(truth, abs=4 * 0.4 / 2000**0.5)
    starts = {kind: min(f.lmin for f in self_check(probes, []).figures if f.kind == kind) for kind in layout.spans}
    assert starts == {"ee": 2, "bb": 3}


def test_a_low_resolution_map_s_noise_is_drawn_and_applied_with_its_parent_s():
    entry = {"noise": {"rms": 40, "hits": "planck_like"}, "low_resolution": {"nside": 2, "noise": {"rms": 30}}}
    analysis = small.experiment().replace(nside=4, lmax=8, qml={"lmax": 3}, maps=[entry]).analysis
    noise, rng, count = analysis.joint_noise(range(len(analysis.maps))), np.random.default_rng(0), 3000
    vector = {0: np.ones((1, 192)) / 4, 1: np.ones((1, 48))}
    sums = [sum(np.vdot(vector[i], values) for i, values in noise.draw(rng, float).items()) for _ in range(count)]
    noise.apply_in_place(product := dict(vector))
    applied = sum(np.vdot(vector[i], values) for i, values in product.items())
    apart = sum(np.vdot(vector[i], one.apply_noise(vector[i])) for i, one in enumerate(analysis.maps))
    assert abs(np.var(sums) / applied - 1) < 4 * np.sqrt(2 / count) < applied / apart - 1


def test_the_check_measures_a_coherent_error_that_single_bands_hide_and_passes_a_right_model():
    check = self_check(probes_of(COHERENT, 32), FITS)
    amplitude, exact = check.figures[0], fitted_error_ratio(MODEL, COHERENT)
    assert exact > 1.2 and amplitude.ratio == pytest.approx(exact, abs=4 * amplitude.error)
    assert {one.name for one in check.beyond(0.02)} <= {"amplitude", "tilt", "range"}
    assert amplitude in check.beyond(0.02) and not check.is_within(0.02)
    assert self_check(probes_of(MODEL, 8), FITS).is_within(0.02)


@pytest.mark.parametrize("correct", [probed, probed_along])
def test_a_correction_mends_a_fitted_amplitude_and_leaves_a_right_model_alone(correct):
    model = MODEL
    for _ in range(2):
        model = correct(probes_of(COHERENT, 48, model), TEMPLATES).covariance()
    assert fitted_error_ratio(model, COHERENT) == pytest.approx(1, abs=0.02)
    unchanged = correct(probes_of(MODEL, 48), TEMPLATES).covariance()
    assert (
        np.abs(np.linalg.eigvalsh(unchanged / np.sqrt(np.outer(MODEL.diagonal(), MODEL.diagonal()))) - 1).max() < 0.05
    )


@pytest.mark.parametrize("truth", [1.3 * MODEL, 0.8 * MODEL + 0.3 * COHERENT])
def test_an_error_that_all_bands_share_is_added_to_the_fits_once(truth):
    model = probed(probes_of(truth, 16), TEMPLATES).covariance()
    for template in TEMPLATES:
        assert abs(fitted_error_ratio(model, truth, template) - 1) < 0.02 < fitted_error_ratio(MODEL, truth) - 1


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_simulations_too_add_an_error_that_all_bands_share_to_the_fits_once(factor):
    count = 1000
    vectors = np.random.default_rng(0).multivariate_normal(np.zeros(200), factor * MODEL, count, method="cholesky")
    change = recalibrated(MODEL, LAYOUT, vectors, np.ones(200))
    for template in TEMPLATES:
        after, before = (
            fitted_error_ratio(one, factor * MODEL, template) for one in (change @ MODEL @ change.T, MODEL)
        )
        assert abs(after - 1) < 2 / np.sqrt(2 * count) < abs(before - 1)


def test_aimed_probes_mend_a_smooth_error_in_the_fitted_directions_and_beside_them():
    leak = 0.016 * (ELL / 200) * (1 + np.cos(ELL / 12)) / 2
    truth, whitening, rng = MODEL + np.outer(leak, leak), Whitening.of(MODEL, LAYOUT), np.random.default_rng(3)
    inputs, unaimed = aims(whitening, 0, TEMPLATES), np.cos(ELL / 12)

    def aimed(vectors):
        exact = whitening.whiten(whitening.coefficients(vectors) @ truth) - vectors
        return exact + 0.1 * vectors * rng.standard_normal(vectors.shape)

    model = corrected_along(whitening, 0, inputs, 1, aimed).covariance()
    assert len(inputs) == 4
    for template in (TEMPLATES[0], unaimed):
        assert fitted_error_ratio(MODEL, truth, template) > 1.06
        assert fitted_error_ratio(model, truth, template) == pytest.approx(1, abs=0.02)
    assert self_check(probes_of(COHERENT, 32), FITS).kinds_with_only_fits_off(0.02) == set()  # too far off
    assert self_check(probes_of(0.6 * MODEL + 0.4 * COHERENT, 32), FITS).kinds_with_only_fits_off(0.02) == {"tt"}
    assert self_check(probes_of(1.2 * MODEL, 32), FITS).kinds_with_only_fits_off(0.02) == set()  # bands are off too


def test_one_band_that_is_far_off_is_named_and_mended():
    truth = MODEL * np.where(ELL == 77, 0.55, 1)
    probes = probes_of(truth, 96)
    assert [(one.name, one.lmin) for one in self_check(probes, FITS).beyond(0.02)] == [("band", 77)]
    assert np.abs(probed(probes, TEMPLATES).covariance().diagonal() / truth.diagonal() - 1).max() < 0.15


def test_an_outlier_is_found_whatever_its_shape():
    rng = np.random.default_rng(2)
    spike = rng.standard_normal(200) * np.sqrt(MODEL.diagonal() / 10)
    truth = MODEL + np.outer(spike, spike)
    probes = probes_of(truth, 16)
    model = without_outliers(probes, lambda inputs: measure(probes.whitening, truth, inputs, rng)).covariance()
    assert np.linalg.eigvals(np.linalg.solve(model, truth)).real.max() < 1.3 < 10 < spike @ (spike / MODEL.diagonal())
    assert may_have_outliers(probes) and not may_have_outliers(probes_of(MODEL, 16))
    assert without_outliers(probes_of(MODEL, 16), lambda inputs: measure(probes.whitening, MODEL, inputs, rng)) is None


def test_shrinkage_drops_noise_and_keeps_what_stands_out():
    rng = np.random.default_rng(0)
    truth = np.r_[np.zeros(5000), rng.standard_normal(5000)]
    truth[:5] = 12
    found = shrunk(truth + rng.standard_normal(truth.size), np.ones(truth.size), np.repeat([0, 1], 5000))
    assert np.std(found[5:5000]) < 0.1 and np.abs(found[:5] - 12).max() < 3
    assert np.mean((found - truth)[5000:] ** 2) == pytest.approx(0.5, abs=0.05)  # that of the Wiener filter


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), first=st.integers(0, 5))
def test_a_repair_gives_a_positive_definite_matrix_and_keeps_the_exact_bands(seed, first):
    rng, layout = np.random.default_rng(seed), Layout(Bands(np.arange(2, 14)), {"tt": range(11)})
    root, flaw = np.tril(rng.standard_normal((11, 11))) + 4 * np.eye(11), np.r_[np.ones(8), -0.01, np.ones(2)]
    matrix = root * flaw @ root.T
    mended = matrix.copy()
    share = repair(mended, layout, first)
    assert np.linalg.eigvalsh(matrix)[0] < 0 < np.linalg.eigvalsh(mended)[0]
    assert share == pytest.approx((mended.diagonal() / matrix.diagonal()).max() - 1) and share < 0.2
    np.testing.assert_array_equal(mended[:first], matrix[:first])


def test_a_singular_matrix_is_not_repaired():
    with pytest.raises(np.linalg.LinAlgError):
        repair(np.ones((2, 2)), Layout(Bands(np.arange(2, 5)), {"tt": range(2)}), 0)


@pytest.mark.parametrize("value", [0, 2, "tight"])
def test_a_bad_tolerance_is_named(value):
    with pytest.raises(hl.InputError, match="tolerance"):
        small.experiment().replace(tolerance=value)
