"""Means and covariances of the statistics against traces of dense pixel matrices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.exact import exact_moments
from hybrid_likelihood.filters.low_multipoles import LowMultipoles
from hybrid_likelihood.hybrid.moments import find_moments
from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.ranges import Ranges
from hybrid_likelihood.spectra.theory import stacked
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles import toy

WEIGHTS = (WeightChoice("equal"), WeightChoice("inverse_variance", 0.2))
RAGGED = Ranges.parse({"a": {"lmax": 4}, "b x b": "none"}, "abc", ["tt"])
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
        dict(lmax=7, bins=3, ranges=RAGGED, weights=WEIGHTS[:1]),
    ),
    "TQU, channels": (
        dict(nside=2, fields="TQU", channels=(0, 1), own_masks=True),
        dict(lmax=3, bins=2, weights=WEIGHTS[1:]),
    ),
}


def build(survey_options, options, fiducial=None, **plan_changes):
    survey = toy.survey(**survey_options)
    options = {"lmax": 2 * survey.min_nside, "weights": WEIGHTS, "bins": 1, **options}
    analysis = Analysis(survey, fiducial or toy.sky(survey)[0], Options(**options))
    return analysis, *find_moments(analysis, replace(make_plan(analysis), **plan_changes), PixelProducts())


def scaled(matrix, left, right):
    return matrix / np.sqrt(np.outer(left.diagonal(), right.diagonal()))


@pytest.mark.parametrize("case", CASES)
def test_moments_equal_pixel_traces(case):
    analysis, moments, joint = build(*CASES[case])
    survey = analysis.survey
    signal, noise = toy.pixel_covariances(survey, toy.sky(survey)[1])
    other, matrices = toy.sky(survey, tilt=0.4, parity=0.1)
    other_signal = toy.pixel_covariances(survey, matrices)[0]
    forms = {(a, pair): q for a, c in moments.components.items() for pair, q in toy.quadratic_forms(c).items()}
    left = {name: [(q @ c).reshape(len(q), -1) for c in (signal, noise)] for name, q in forms.items()}
    right = {name: [(c @ q).reshape(len(q), -1) for c in (signal, noise)] for name, q in forms.items()}

    def parts(a, b):
        ss, sn, _, nn = (2 * x @ y.T for x, y in product(left[a], right[b]))
        return [ss, 2 * sn, nn]

    total = {name: sum(parts(name, name)) for name in forms}
    for (a, pair), q in forms.items():
        mean, sigma = moments.means[a][pair], np.sqrt(total[a, pair].diagonal())
        spectra = stacked(other.theory, other.spectra_of(pair).values(), survey.signal_lmax + 1)
        assert np.abs((np.tensordot(q, other_signal) - np.tensordot(mean.response, spectra)) / sigma).max() < 1e-5
        assert np.abs((np.tensordot(q, noise) - mean.noise_bias) / sigma).max() < 1e-5
    assert moments.nparts == (3 if noise.any() else 1)
    for a, b in product(forms, repeat=2):
        for ours, theirs in zip(joint.block(a, b, moments.nparts), parts(a, b), strict=False):
            assert np.abs(scaled(ours - theirs, total[a], total[b])).max() < 1e-5


@pytest.mark.parametrize("fields", ["T", "QU"])
def test_above_the_exact_block_the_means_of_two_masks_still_equal_pixel_traces(fields):
    """Coupling matrices and the projection's terms, at the fiducial, whose shape the projection assumes."""
    options = dict(lmax=7, bins=3 if fields == "T" else 6, qml=False, weights=WEIGHTS[1:], auto_spectra=True)
    survey = dict(
        nside=4, fields=fields, channels=(0, 1), own_masks=True, noise="uneven spectrum envelope", ntemplates=1
    )
    analysis, moments, _ = build(survey, options, exact_lmax=2)
    total = sum(toy.pixel_covariances(analysis.survey, toy.sky(analysis.survey)[1]))
    ((name, component),) = moments.components.items()
    for pair, q in toy.quadratic_forms(component).items():
        mean, sigma = moments.means[name][pair], np.sqrt(toy.covariance(q, q, total, total).diagonal())
        spectra = stacked(analysis.fiducial.theory, analysis.fiducial.spectra_of(pair).values(), 12)
        assert (
            np.abs((np.tensordot(q, total) - np.tensordot(mean.response, spectra) - mean.noise_bias) / sigma).max()
            < 0.02
        )


def test_a_new_filter_gets_its_exact_covariance_with_no_change_to_the_covariance():
    analysis, moments, _ = build(dict(nside=4), dict(lmax=6, qml=False, weights=WEIGHTS[:1]))
    plain, survey = moments.components["equal"], analysis.survey
    size = (plain.filters[0].lmax + 1) ** 2
    matrix = np.random.default_rng(0).standard_normal((size, size))
    mixed = replace(plain, name="mixed", filters=(replace(plain.filters[0], matrix=matrix),))
    limits = dict(lmax=plain.filters[0].lmax, sky_lmax=11, signal_lmax=11, dtype=np.float64)
    blocks = exact_moments([mixed, plain], LowMultipoles(survey.maps, analysis.fiducial, PixelProducts(), **limits))[1]
    total = sum(toy.pixel_covariances(survey, toy.sky(survey)[1]))
    forms = {c.name: toy.quadratic_forms(c)[0, 0] for c in (plain, mixed)}
    assert len(blocks) == 3
    for (a, b), block in blocks.items():
        truth = toy.covariance(forms[a], forms[b], total, total)
        ours = block.between((0, 0), (0, 0)).sum(axis=0)[0, 2:, 0, 2:]
        np.testing.assert_allclose(ours, truth, atol=1e-7 * np.abs(truth).max())


@pytest.mark.parametrize(("fields", "least"), [("T", 0.85), ("QU", 0.5)])
def test_signal_above_the_modes_that_are_followed_enters_as_edge_noise(fields, least):
    """The edge model gives at least this share of the errors of a sky with l > 16 alone, and never more than all.

    On a whole sky, the covariance is then right to 1%.
    """
    survey, options = dict(nside=16, fields=fields, noise=""), dict(lmax=5, qml=False, weights=WEIGHTS[:1])
    whole, name, above = toy.sky(toy.survey(**survey))[0], ("equal", (0, 0)), np.arange(48) > 16

    def covariance(sky_lmax, factor):
        fiducial = replace(whole, theory={kind: cl * factor for kind, cl in whole.theory.items()})
        _, moments, joint = build(survey, options, fiducial, exact_lmax=5, sky_lmax=sky_lmax)
        rows = moments.components["equal"].statistics[0, 0].rows(np.arange(4))
        return joint.block(name, name)[0][np.ix_(rows, rows)]

    ratio = np.sqrt(covariance(16, above + 1e-9).diagonal() / covariance(47, above + 1e-9).diagonal())
    assert least < ratio.min() <= ratio.max() < 1
    truth = covariance(47, 1)
    model, none = (np.abs(scaled(covariance(16, f) - truth, truth, truth)).max() for f in (1, ~above))
    assert model < min(0.01, 0.5 * none)


def analytic_and_exact(survey, options, signal):
    """The covariance of one weight's statistic from each, and the rows that are well inside the exact block."""
    whole = toy.sky(toy.survey(**survey))[0]
    fiducial, name = replace(whole, theory={k: signal * cl for k, cl in whole.theory.items()}), ("equal", (0, 0))
    _, moments, joint = build(survey, {"qml": False, "weights": WEIGHTS[:1], **options}, fiducial)
    statistic = moments.components["equal"].statistics[0, 0]
    model, spectra = joint._analytic(name, name), range(len(statistic.kinds))
    analytic = statistic.bin_both(
        np.array([[model.block(s, t, 1)[0] for t in spectra] for s in spectra]).swapaxes(1, 2)
    )
    return analytic, joint.block(name, name)[0], statistic


@pytest.mark.parametrize("channels", [(0,), (0, 0)])
def test_the_analytic_covariance_of_white_polarised_noise_is_exact(channels, monkeypatch):
    def error():
        analytic, exact, _ = analytic_and_exact(dict(nside=8, fields="QU", channels=channels), dict(lmax=12), 1e-9)
        return np.abs(scaled(analytic - exact, exact, exact)).max()

    assert error() < 1e-4
    monkeypatch.setattr("hybrid_likelihood.covariance.analytic._couplings", lambda *_: [("00", 1)])
    assert error() > 0.05


@pytest.mark.parametrize("channels", [(0,), (0, 0)])
def test_the_analytic_covariance_holds_what_anisotropic_noise_adds_to_a_wide_band(channels):
    def bands(noise):
        survey = dict(nside=16, fields="QU", channels=channels, noise=noise)
        *both, statistic = analytic_and_exact(survey, dict(lmax=32), 1e-9)
        rows = np.kron(np.eye(3), np.abs(statistic.bands.centres - 24) < 10)
        return np.array([rows @ matrix @ rows.T for matrix in both])

    analytic, exact = bands("uneven anisotropic") - bands("uneven")
    assert np.abs(analytic - exact).max() < 0.3 * np.abs(exact).max()


def test_sums_over_bands_give_the_same_estimate_as_whole_matrices(monkeypatch):
    """Two splits in TQU with uneven noise and two weights, past a short exact block."""
    entry = {"beam": {"fwhm_arcmin": 300}, "noise": {"rms": 3, "hits": "planck_like"}}
    settings = {"fields": "TQU", "nside": 16, "lmax": 33, "bins": 4, "mask": {"galactic_cut_deg": 15}, "probes": "none"}
    made = hl.Experiment.from_dict(
        settings | {"maps": [entry] * 2, "weights": ["equal", {"inverse_variance": 0.5}], "qml": False}
    )
    monkeypatch.setattr("hybrid_likelihood.plan.plan._EXACT_LMAX", 7)
    found, sky = [], hl.simulate(made, seed=1)
    for row_cost, matrix_cost, unused in ((0, 1e9, "coupling_matrix"), (1e9, -1e9, "AngleIntegrals")):
        with monkeypatch.context() as patch, pytest.warns(hl.AnalysisWarning, match="unchecked"):
            patch.setattr("hybrid_likelihood.pcl.response._ROW_COST", row_cost)
            patch.setattr("hybrid_likelihood.covariance.analytic._MATRIX_COST", matrix_cost)
            patch.delattr(f"hybrid_likelihood.pcl.response.{unused}")
            found.append(hl.precompute(made).estimate(sky))
    sigma = np.sqrt(found[0].covariance.diagonal())
    assert np.abs((found[0].vector - found[1].vector) / sigma).max() < 1e-6
    assert 0 < np.abs((found[0].covariance - found[1].covariance) / np.outer(sigma, sigma)).max() < 1e-6
