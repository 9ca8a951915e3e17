"""The means and covariances of the statistics, against traces of dense pixel matrices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.exact import exact_moments
from hybrid_likelihood.hybrid.filters import low_multipoles
from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.ranges import Ranges
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.hybrid.stages import (
    in_correlation_units,
    mean_errors,
    moments_and_covariance,
    predicted_signal,
    quadratic_forms,
)
from tests.oracles import toy

EQUAL = WeightChoice("equal")
INVERSE_VARIANCE = WeightChoice("inverse_variance", 0.2)
EQUAL_STATISTIC = ("equal", (0, 0))
RAGGED = Ranges.parse({"a": {"lmax": 4}, "b x b": "none"}, "abc", ["tt"])
#: The keywords of each toy survey, and of its options.
CASES = {
    "T": (dict(nside=4), {}),
    "T, no noise": (dict(nside=4, noise=""), {}),
    "T, even and isotropic noise, templates": (dict(nside=4, noise="even spectrum", ntemplates=2), {}),
    "T, an envelope": (dict(nside=4, noise="uneven spectrum envelope", ntemplates=1), {}),
    "T, bands": (dict(nside=4), dict(bins=3)),
    "T, two maps": (dict(nside=4, channels=(0, 0), ntemplates=1), {}),
    "T, auto-spectra": (dict(nside=4, channels=(0, 0, 0), noise="uneven spectrum"), dict(auto_spectra=True)),
    "QU, anisotropy": (dict(nside=4, fields="QU", noise="uneven anisotropic", ntemplates=1), {}),
    "TQU": (dict(nside=4, fields="TQU", noise="uneven anisotropic spectrum envelope", ntemplates=1), dict(bins=3)),
    "TQU, two maps": (dict(nside=2, fields="TQU", channels=(0, 0)), dict(lmax=3)),
    "TQU, dense noise": (dict(nside=4, fields="TQU", noise="uneven dense", ntemplates=1), dict(weights=(), bins=3)),
    "T, channels": (dict(nside=4, channels=(0, 1, 0), own_masks=True, ntemplates=1), dict(bins=3, auto_spectra=True)),
    "T, ranges": (
        dict(nside=4, channels=(0, 1, 2), own_masks=True),
        dict(lmax=7, bins=3, ranges=RAGGED, weights=(EQUAL,)),
    ),
    "TQU, channels": (
        dict(nside=2, fields="TQU", channels=(0, 1), own_masks=True),
        dict(lmax=3, bins=2, weights=(INVERSE_VARIANCE,)),
    ),
}


def toy_analysis(survey, signal_factor=1, **options):
    """An analysis of a toy survey, whose fiducial is the toy sky times a number or a function of l."""
    sky, _ = toy.sky(survey)
    fiducial = replace(sky, theory={name: signal_factor * cl for name, cl in sky.theory.items()})
    defaults = {"lmax": 2 * survey[0].grid.nside, "weights": (EQUAL, INVERSE_VARIANCE), "bins": 1}
    return Analysis(survey, fiducial, Options(**(defaults | options)))


def pixel_covariances(survey):
    return toy.pixel_covariances(survey, toy.sky(survey)[1])


@pytest.mark.parametrize("case", CASES)
def test_moments_equal_pixel_traces(case):
    survey_keys, options = CASES[case]
    survey = toy.survey(**survey_keys)
    moments, joint = moments_and_covariance(toy_analysis(survey, **options))
    signal, noise = pixel_covariances(survey)
    forms = quadratic_forms(moments)
    form_times = {name: [(q @ part).reshape(len(q), -1) for part in (signal, noise)] for name, q in forms.items()}
    times_form = {name: [(part @ q).reshape(len(q), -1) for part in (signal, noise)] for name, q in forms.items()}

    def true_parts(a, b):
        """The three terms of 2 tr(Q_a C Q_b C)."""
        signal_term, cross_term, _, noise_term = (2 * x @ y.T for x, y in product(form_times[a], times_form[b]))
        return [signal_term, 2 * cross_term, noise_term]

    sigma = {name: np.sqrt(sum(true_parts(name, name)).diagonal()) for name in forms}
    other_sky, other_spectra = toy.sky(survey, tilt=0.4, parity=0.1)
    other_signal, _ = toy.pixel_covariances(survey, other_spectra)
    for (name, pair), q in forms.items():
        mean = moments.means[name][pair]
        signal_error = np.tensordot(q, other_signal) - predicted_signal(mean, other_sky, pair)
        noise_error = np.tensordot(q, noise) - mean.noise_bias
        assert np.abs(signal_error / sigma[name, pair]).max() < 1e-5
        assert np.abs(noise_error / sigma[name, pair]).max() < 1e-5

    assert moments.nparts == (3 if noise.any() else 1)
    for a, b in product(forms, repeat=2):
        errors = joint.block(a, b, moments.nparts) - true_parts(a, b)[: moments.nparts]
        assert np.abs(errors / np.outer(sigma[a], sigma[b])).max() < 1e-5


@pytest.mark.parametrize(("fields", "bins"), [("T", 3), ("QU", 6)])
def test_above_the_exact_block_the_means_of_two_masks_still_equal_pixel_traces(fields, bins):
    """The coupling matrices and the projection's terms, at the fiducial, whose shape the projection assumes."""
    survey = toy.survey(4, fields, channels=(0, 1), noise="uneven spectrum envelope", ntemplates=1, own_masks=True)
    analysis = toy_analysis(survey, lmax=7, bins=bins, qml=False, weights=(INVERSE_VARIANCE,), auto_spectra=True)
    moments, _ = moments_and_covariance(analysis, exact_lmax=2)
    errors = mean_errors(moments, quadratic_forms(moments), analysis.fiducial, sum(pixel_covariances(survey)))
    assert np.abs(errors).max() < 0.02


def test_a_new_filter_gets_its_exact_covariance_with_no_change_to_the_covariance():
    survey = toy.survey(4)
    analysis = toy_analysis(survey, lmax=6, qml=False, weights=(EQUAL,))
    plain = moments_and_covariance(analysis)[0].components["equal"]
    (plain_filter,) = plain.filters
    size = (plain_filter.lmax + 1) ** 2
    matrix = np.random.default_rng(0).standard_normal((size, size))
    mixed = replace(plain, name="mixed", filters=(replace(plain_filter, matrix=matrix),))

    plan = replace(make_plan(analysis), exact_lmax=plain_filter.lmax, sky_lmax=11, signal_lmax=11)
    _, blocks = exact_moments([mixed, plain], low_multipoles(analysis, plan, PixelProducts(plan.map_dtype)))
    total = sum(pixel_covariances(survey))
    forms = {component.name: toy.quadratic_forms(component)[0, 0] for component in (plain, mixed)}
    assert len(blocks) == 3
    for (a, b), block in blocks.items():
        truth = toy.covariance(forms[a], forms[b], total, total)
        exact = block.between((0, 0), (0, 0)).sum(axis=0)[0, 2:, 0, 2:]
        np.testing.assert_allclose(exact, truth, atol=1e-7 * np.abs(truth).max())


@pytest.mark.parametrize(("fields", "least_share"), [("T", 0.85), ("QU", 0.5)])
def test_signal_above_the_modes_that_are_followed_enters_as_edge_noise(fields, least_share):
    """The edge model gives at least this share of the errors of a sky with l > 16 alone, and never more than all.

    For a sky with all its multipoles, the covariance is then right to 1%.
    """
    survey = toy.survey(16, fields, noise="")
    is_small_scale = np.arange(48) > 16

    def covariance(sky_lmax, signal_factor):
        analysis = toy_analysis(survey, signal_factor, lmax=5, qml=False, weights=(EQUAL,))
        moments, joint = moments_and_covariance(analysis, exact_lmax=5, sky_lmax=sky_lmax)
        rows = moments.components["equal"].statistics[0, 0].rows(np.arange(4))
        return joint.block(EQUAL_STATISTIC, EQUAL_STATISTIC)[0][np.ix_(rows, rows)]

    small_scales = is_small_scale + 1e-9
    shares = np.sqrt(covariance(16, small_scales).diagonal() / covariance(47, small_scales).diagonal())
    assert least_share < shares.min() <= shares.max() < 1

    truth = covariance(47, 1)
    error_with_edges = np.abs(in_correlation_units(covariance(16, 1) - truth, truth)).max()
    error_without = np.abs(in_correlation_units(covariance(16, ~is_small_scale) - truth, truth)).max()
    assert error_with_edges < min(0.01, 0.5 * error_without)


def analytic_and_exact_noise(survey, lmax):
    """The analytic and the exact covariance of equal weights, with next to no signal; and their statistic."""
    moments, joint = moments_and_covariance(toy_analysis(survey, 1e-9, lmax=lmax, qml=False, weights=(EQUAL,)))
    statistic = moments.components["equal"].statistics[0, 0]
    model = joint.analytic(EQUAL_STATISTIC, EQUAL_STATISTIC)
    spectra = range(len(statistic.kinds))
    by_multipole = np.array([[model.block(s, t, 1)[0] for t in spectra] for s in spectra]).swapaxes(1, 2)
    return statistic.bin_both(by_multipole), joint.block(EQUAL_STATISTIC, EQUAL_STATISTIC)[0], statistic


@pytest.mark.parametrize("channels", [(0,), (0, 0)])
def test_the_analytic_covariance_of_white_polarised_noise_is_exact(channels, monkeypatch):
    def largest_error():
        analytic, exact, _ = analytic_and_exact_noise(toy.survey(8, "QU", channels), lmax=12)
        return np.abs(in_correlation_units(analytic - exact, exact)).max()

    assert largest_error() < 1e-4
    monkeypatch.setattr("hybrid_likelihood.covariance.analytic._couplings", lambda *_: [("00", 1)])
    assert largest_error() > 0.05


@pytest.mark.parametrize("channels", [(0,), (0, 0)])
def test_the_analytic_covariance_holds_what_anisotropic_noise_adds_to_a_wide_band(channels):
    def wide_band_covariances(noise):
        analytic, exact, statistic = analytic_and_exact_noise(toy.survey(16, "QU", channels, noise), lmax=32)
        wide_bands = np.kron(np.eye(3), np.abs(statistic.bands.centres - 24) < 10)
        return wide_bands @ np.array([analytic, exact]) @ wide_bands.T

    analytic_change, exact_change = wide_band_covariances("uneven anisotropic") - wide_band_covariances("uneven")
    assert np.abs(analytic_change - exact_change).max() < 0.3 * np.abs(exact_change).max()


def test_sums_over_bands_give_the_same_estimate_as_whole_matrices(monkeypatch):
    """Two splits in TQU with uneven noise and two weights, past a short exact block."""
    split = {"beam": {"fwhm_arcmin": 300}, "noise": {"rms": 3, "hits": "planck_like"}}
    settings = {"fields": "TQU", "nside": 16, "lmax": 33, "bins": 4, "mask": {"galactic_cut_deg": 15}, "probes": "none"}
    settings |= {"maps": [split, split], "weights": ["equal", {"inverse_variance": 0.5}], "qml": False}
    experiment = hl.Experiment.from_dict(settings)
    sky = hl.simulate(experiment, seed=1)
    monkeypatch.setattr("hybrid_likelihood.plan.plan._EXACT_LMAX", 7)

    def estimate(row_cost, matrix_cost, unused):
        with monkeypatch.context() as patch, pytest.warns(hl.AnalysisWarning, match="unchecked"):
            patch.setattr("hybrid_likelihood.pcl.response._ROW_COST", row_cost)
            patch.setattr("hybrid_likelihood.covariance.analytic._MATRIX_COST", matrix_cost)
            patch.delattr(f"hybrid_likelihood.pcl.{unused}")
            return hl.precompute(experiment).estimate(sky)

    by_bands = estimate(0, 1e9, unused="couplings.coupling_matrix")
    by_matrices = estimate(1e9, -1e9, unused="response.AngleIntegrals")
    covariance = by_bands.covariance
    assert np.abs((by_bands.vector - by_matrices.vector) / np.sqrt(covariance.diagonal())).max() < 1e-6
    assert 0 < np.abs(in_correlation_units(covariance - by_matrices.covariance, covariance)).max() < 1e-6
