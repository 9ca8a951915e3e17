"""Pure B, the patch's QML and the sampled moments, against sums over dense pixel matrices."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.sampled import USUAL_BLOCK
from hybrid_likelihood.model.analysis import Analysis, Options, WeightChoice
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.pcl.projected_power import Projection
from hybrid_likelihood.processing.filtering import Filtering
from hybrid_likelihood.sphere import alm as harmonic
from tests.hybrid.stages import in_correlation_units, moments_and_covariance, predicted_signal, quadratic_forms, rms
from tests.oracles import toy

OPTIMISED = WeightChoice("pure_b", span=(4, 7), purify=True)
APODISED = WeightChoice("apodised", 30, purify=True)
PARITY = 0.2  # the fiducial's TB and EB correlations


def sampled_moments(survey, weights, **options):
    sky, _ = toy.sky(survey, parity=PARITY)
    return moments_and_covariance(Analysis(survey, sky, Options(lmax=7, bins=2, weights=weights, **options)))


def rows_of(statistic, kinds):
    return np.repeat([kind in kinds for kind in statistic.kinds], len(statistic.bands))


@pytest.mark.parametrize(
    ("fields", "channels", "noise_kinds"),
    [("QU", (0,), "uneven anisotropic spectrum envelope"), ("QU", (0, 1), "even spectrum"), ("TQU", (0,), "uneven")],
)
def test_the_mean_of_pure_b_is_exact(fields, channels, noise_kinds):
    survey = toy.survey(4, fields, channels, noise_kinds, own_masks=True)
    moments, _ = sampled_moments(survey, (OPTIMISED, APODISED), qml=False, tolerance=0.2)
    sky, spectra = toy.sky(survey, tilt=0.4, parity=0.1 if fields == "QU" else 0)
    signal, noise = toy.pixel_covariances(survey, spectra)
    total = signal + noise
    for (name, pair), forms in quadratic_forms(moments).items():
        mean = moments.means[name][pair]
        statistic = moments.components[name].statistics[pair]
        signal_mean = predicted_signal(mean, sky, pair)
        rows = rows_of(statistic, ("bb", "eb", "be"))
        for predicted, covariance in ((signal_mean, signal), (mean.noise_bias, noise)):
            truth = np.tensordot(forms[rows], covariance)
            np.testing.assert_allclose(predicted[rows], truth, atol=1e-5 * np.abs(truth).max())

        if fields == "TQU":  # TB leaves out the removal of T's monopole and dipole
            rows = rows_of(statistic, ("tb",))
            sigma = np.sqrt(toy.covariance(forms[rows], forms[rows], total, total).diagonal())
            errors = (signal_mean + mean.noise_bias)[rows] - np.tensordot(forms[rows], total)
            assert np.abs(errors / sigma).max() < 0.05


def mixing(values):
    """A filter that is not local, isotropic or symmetric, and that mixes Q with U."""
    return values - 0.4 * np.roll(values, 5, axis=1) + 0.3 * values[::-1] * np.linspace(0, 1, values.shape[1])


def with_mixing(survey):
    """The survey of Q and U with that filter on each map, and the filter's matrix over all the maps."""
    first = survey[0]
    filtering = Filtering.of(mixing, first.grid, first.stokes, first.masks, 11)
    filtered = Survey(tuple(replace(observed, filtering=filtering) for observed in survey))
    matrix = np.array([mixing(unit.reshape(2, -1)).ravel() for unit in np.eye(2 * first.grid.npix)]).T
    return filtered, np.kron(np.eye(len(survey)), matrix)


def variance_terms(forms, signal, noise, count):
    """The signal, signal-noise and noise terms of each row's variance; and their errors from `count` simulations.

    With A = Q S Q S', a term is 2 tr(A), or twice that if S' is not S. It is a mean over the pairs of simulations, and
    each simulation x moves it as the quadratic form x^T Q S' Q x, whose variance is 2 tr(A^2).
    """
    terms = []
    errors = []
    for first, second, multiplicity in ((signal, signal, 1), (signal, noise, 2), (noise, noise, 1)):
        product = forms @ first @ forms @ second
        terms.append(2 * multiplicity * np.einsum("rii->r", product))
        errors.append(np.sqrt(32 * multiplicity * np.einsum("rij,rji->r", product, product) / count))
    return np.array(terms), np.array(errors)


@pytest.mark.long
@pytest.mark.parametrize(
    ("fields", "channels", "is_filtered"),
    [("TQU", (0,), False), ("QU", (0, 1), True)],
)
def test_the_sampled_moments_are_right_within_their_errors(fields, channels, is_filtered, monkeypatch):
    monkeypatch.setattr("hybrid_likelihood.plan.plan.is_all_sampled", lambda *_: True)  # the QML too
    survey = toy.survey(4, fields, channels, "uneven spectrum envelope", ntemplates=1)
    filter_matrix = np.eye(len(survey) * len(fields) * 192)
    if is_filtered:
        survey, filter_matrix = with_mixing(survey)

    def pixel_covariances(spectra):
        return [filter_matrix @ part @ filter_matrix.T for part in toy.pixel_covariances(survey, spectra)]

    moments, sampled = sampled_moments(survey, (OPTIMISED,), tolerance=0.04)
    signal, noise = pixel_covariances(toy.sky(survey, parity=PARITY)[1])
    forms_by_name = quadratic_forms(moments)
    forms = np.concatenate([forms_by_name[name] for name in sampled.rows])
    truth = toy.covariance(forms, forms, signal + noise, signal + noise)
    sigma = np.sqrt(truth.diagonal())

    allowed = 1.5 * sampled.sampling.rms_error
    assert rms(np.sqrt(sampled.total.diagonal()) / sigma - 1) < allowed
    assert rms(in_correlation_units(sampled.total - truth, truth)) < allowed
    assert rms(in_correlation_units(np.diag(truth.diagonal()) - truth, truth)) > 2 * allowed

    # The three terms of a pair come from the first block of simulations.
    sampled_terms = sampled.parts[0, 0].diagonal(0, 1, 2)
    true_terms, errors = variance_terms(forms[: sampled_terms.shape[1]], signal, noise, USUAL_BLOCK)
    for sampled_term, true_term, error in zip(sampled_terms, true_terms, errors, strict=True):
        assert np.abs((sampled_term - true_term) / error).max() < 4
        assert rms((sampled_term - true_term) / error) < 1.3
        assert rms((1.25 * sampled_term - true_term) / error) > 1.3
        assert rms((0.8 * sampled_term - true_term) / error) > 1.3

    for tilt, most_bias in ((0, 4 / np.sqrt(sampled.sampling.skies)), (0.3, 0.2)):
        sky, spectra = toy.sky(survey, tilt, parity=PARITY)
        total = sum(pixel_covariances(spectra))
        for (name, pair), rows in sampled.rows.items():
            mean = moments.means[name][pair]
            bias = predicted_signal(mean, sky, pair) + mean.noise_bias - np.tensordot(forms[rows], total)
            np.testing.assert_array_less(np.abs(bias), most_bias * sigma[rows])


def test_each_filter_has_its_transpose():
    survey = toy.survey(4, "TQU", ntemplates=2)
    moments, _ = sampled_moments(survey, (OPTIMISED, APODISED), tolerance=0.3)
    rng = np.random.default_rng(0)
    for component in moments.components.values():
        (map_filter,) = component.filters
        values = rng.standard_normal((3, 192))
        alm = harmonic.draw_unit(3, map_filter.lmax, rng)
        filtered = map_filter.apply(values)
        forward = np.vdot(harmonic.to_real(filtered), harmonic.to_real(alm))
        assert forward == pytest.approx(np.vdot(values, map_filter.adjoint(alm)), rel=1e-3)
        assert np.abs(map_filter.apply(survey[0].templates[0])).max() < 1e-6 * np.abs(filtered).max()


def test_the_lowest_bands_of_a_weight_respond_as_they_do_in_the_exact_block(monkeypatch):
    """Under two polar caps, the monopole and the dipole take much of l = 2 and 3."""
    mask = 1.0 * (np.abs(hp.pix2vec(8, np.arange(768))[2]) > 0.5)
    settings = {"lmax": 12, "bins": 1, "mask": mask, "maps": [{}], "qml": False, "weights": ["equal"]}
    analysis = hl.Experiment.from_dict(settings).analysis

    def lowest_response(is_sampled):
        moments, _ = moments_and_covariance(analysis, is_sampled=is_sampled, has_patch_qml=is_sampled)
        return moments.means["equal"][0, 0].response[:4, 0, 2:6]

    exact = lowest_response(is_sampled=False)
    assert np.abs(lowest_response(is_sampled=True) - exact).max() < 0.01 * exact.max()
    monkeypatch.setattr(Projection, "lost_share", lambda *_: np.zeros(1))
    assert np.abs(lowest_response(is_sampled=True) - exact).max() > 0.05 * exact.max()
