"""Pure B, the patch's QML and the sampled moments, against sums over dense pixel matrices."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.hybrid.moments import find_moments
from hybrid_likelihood.hybrid.sampled_moments import sample_moments
from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.pcl.projected_power import Projection
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.processing.filtering import Filtering
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from tests.oracles import toy

PURE = (WeightChoice("pure_b", span=(4, 7), purify=True), WeightChoice("apodised", 30, purify=True))


def sampled(survey, weights, **options):
    sky, spectra = toy.sky(survey, parity=0.2)
    analysis = Analysis(survey, sky, Options(lmax=7, bins=2, weights=weights, **options))
    return *sample_moments(analysis, make_plan(analysis), PixelProducts()), spectra


def mean_of(mean, statistic, sky, pair):
    return np.tensordot(mean.response, [sky.of(pair)[kind] for kind in statistic.kinds], 2)


@pytest.mark.parametrize(
    ("fields", "channels", "noise"),
    [("QU", (0,), "uneven anisotropic spectrum envelope"), ("QU", (0, 1), "even spectrum"), ("TQU", (0,), "uneven")],
)
def test_the_mean_of_pure_b_is_exact(fields, channels, noise):
    survey = toy.survey(4, fields, channels, noise, own_masks=True)
    moments, *_ = sampled(survey, PURE, qml=False, tolerance=0.2)
    sky, spectra = toy.sky(survey, tilt=0.4, parity=0.1 * (fields == "QU"))
    signal, noise = toy.pixel_covariances(survey, spectra)
    for name, component in moments.components.items():
        for pair, forms in toy.quadratic_forms(component).items():
            mean, statistic = moments.means[name][pair], component.statistics[pair]
            rows = np.repeat(["b" in kind and "t" not in kind for kind in statistic.kinds], len(statistic.bands))
            spectra = [sky.of(pair).get(kind, np.zeros(12)) for kind in statistic.kinds]
            for ours, matrix in ((np.tensordot(mean.response, spectra, 2), signal), (mean.noise_bias, noise)):
                theirs = np.tensordot(forms, matrix, 2)[rows]
                np.testing.assert_allclose(ours[rows], theirs, atol=1e-5 * np.abs(theirs).max())
            if (rows := np.repeat([set(kind) == {"t", "b"} for kind in statistic.kinds], len(statistic.bands))).any():
                # TB leaves out the removal of T's monopole and dipole.
                sigma = np.sqrt(toy.covariance(forms[rows], forms[rows], signal + noise, signal + noise).diagonal())
                ours = np.tensordot(mean.response, spectra, 2) + mean.noise_bias
                assert np.abs((ours - np.tensordot(forms, signal + noise, 2))[rows] / sigma).max() < 0.05


def mixing(values):
    """A filter that is not local, isotropic or symmetric, and that mixes Q with U."""
    return values - 0.4 * np.roll(values, 5, axis=1) + 0.3 * values[::-1] * np.linspace(0, 1, values.shape[1])


@pytest.mark.parametrize(
    ("fields", "channels", "is_filtered"),
    [("TQU", (0,), False), pytest.param("QU", (0, 1), True, marks=pytest.mark.long)],
)
def test_the_sampled_moments_are_right_within_their_errors(fields, channels, is_filtered):
    survey = toy.survey(4, fields, channels, "uneven spectrum envelope", ntemplates=1)
    size, matrix = len(fields) * 192, np.eye(len(survey) * len(fields) * 192)
    if is_filtered:
        filtering = Filtering.of(mixing, survey[0].grid, survey.stokes, survey[0].masks, 11)
        survey = Survey(tuple(replace(one, filtering=filtering) for one in survey))
        matrix = np.kron(np.eye(len(survey)), np.array([mixing(u.reshape(2, -1)).ravel() for u in np.eye(size)]).T)
    moments, joint, spectra = sampled(survey, PURE[:1], tolerance=0.04)
    parts = [matrix @ part @ matrix.T for part in toy.pixel_covariances(survey, spectra)]
    by_name = {name: toy.quadratic_forms(one) for name, one in moments.components.items()}
    forms = np.concatenate([by_name[name][pair] for name, pair in joint.rows])
    true = toy.covariance(forms, forms, sum(parts), sum(parts))
    sigma, error = np.sqrt(true.diagonal()), joint.sampling.rms_error

    def rms(covariance):
        return np.sqrt(np.mean(((covariance - true) / np.outer(sigma, sigma)) ** 2))

    assert np.sqrt(np.mean((np.sqrt(joint.total.diagonal()) / sigma - 1) ** 2)) < 1.5 * error
    assert rms(joint.total) < 1.5 * error < rms(np.diag(true.diagonal())) / 2
    for own, part in zip(joint.parts[0, 0][::2], parts, strict=True):
        first = forms[: len(own)]
        np.testing.assert_allclose(own.diagonal(), toy.covariance(first, first, part, part).diagonal(), rtol=0.6)

    for tilt, most in ((0, 4 / np.sqrt(joint.sampling.skies)), (0.3, 0.2)):
        sky, spectra = toy.sky(survey, tilt, parity=0.2)
        total = matrix @ sum(toy.pixel_covariances(survey, spectra)) @ matrix.T
        for (name, pair), rows in joint.rows.items():
            mean, statistic = moments.means[name][pair], moments.components[name].statistics[pair]
            ours = mean_of(mean, statistic, sky, pair) + mean.noise_bias
            np.testing.assert_array_less(np.abs(ours - np.tensordot(forms[rows], total, 2)), most * sigma[rows])


def test_each_filter_has_its_transpose():
    survey, rng = toy.survey(4, "TQU", ntemplates=2), np.random.default_rng(0)
    for component in sampled(survey, PURE, tolerance=0.3)[0].components.values():
        (one,), values = component.filters, rng.standard_normal((3, 192))
        u = harmonic.draw_unit(3, one.lmax, rng)
        forward = np.vdot(harmonic.to_real(one.apply(values)), harmonic.to_real(u))
        assert forward == pytest.approx(np.vdot(values, one.adjoint(u)), rel=1e-3)
        assert np.abs(one.apply(survey[0].templates[0])).max() < 1e-6 * np.abs(one.apply(values)).max()


def test_the_lowest_bands_of_a_weight_respond_as_they_do_in_the_exact_block(monkeypatch):
    """Under two polar caps, the monopole and the dipole take much of l = 2 and 3."""
    mask = 1.0 * (np.abs(hp.pix2vec(8, np.arange(768))[2]) > 0.5)
    made = hl.Experiment.from_dict(
        {"lmax": 12, "bins": 1, "mask": mask, "maps": [{}], "qml": False, "weights": ["equal"]}
    )
    plan = make_plan(made.analysis)

    def response(is_sampled):
        find = sample_moments if is_sampled else find_moments
        return (
            find(made.analysis, replace(plan, is_sampled=is_sampled), PixelProducts())[0].means["equal"][0, 0].response
        )

    exact = response(False)[:4, 0, 2:6]
    assert np.abs(response(True)[:4, 0, 2:6] - exact).max() < 0.01 * exact.max()
    monkeypatch.setattr(Projection, "lost_share", lambda *_: np.zeros(1))
    assert np.abs(response(True)[:4, 0, 2:6] - exact).max() > 0.05 * exact.max()
