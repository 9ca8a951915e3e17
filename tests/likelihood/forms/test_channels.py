"""The forms for several channels, against the Wishart likelihood and simulations."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import cut_to_ranges
from hybrid_likelihood.likelihood.forms import common_sky, shifted
from hybrid_likelihood.likelihood.forms.forms import FORMS, JOINT_FORMS
from hybrid_likelihood.spectra.ranges import Ranges
from tests.experiments.synthetic import FREQUENCIES
from tests.likelihood.forms.amplitude_posteriors import amplitude_figures
from tests.likelihood.oracles import EVERY_KIND, UNEQUAL_MASKS, gaussian_log_likelihood, wishart_log_likelihood
from tests.oracles.closed_form import Channels, toy_theory

DUST = {kind: 0.3 * cl for kind, cl in toy_theory(30, 1, -0.4).items() if kind != "te"}
TT_DUST = {"tt": DUST["tt"]}
THEORY = toy_theory(30, 1.3, 0.1)
with_and_without_polarisation = pytest.mark.parametrize(
    ("fields", "spectra", "dust"), [("T", "tt", TT_DUST), ("TQU", EVERY_KIND, DUST)]
)


@pytest.mark.parametrize("nchannels", [2, 3])
@with_and_without_polarisation
def test_on_the_full_sky_the_default_form_is_the_wishart_likelihood(nchannels, fields, spectra, dust):
    channels = Channels(fields, [(0, 1)] * nchannels, lmin=5, dust=dust)
    likelihood = hl.SpectrumLikelihood(channels.estimate(1), spectra=spectra)
    for theory in (channels.common, THEORY, toy_theory(30, 0.2, -0.3)):
        assert likelihood(theory) == pytest.approx(wishart_log_likelihood(channels, 1, theory), rel=1e-6)


@with_and_without_polarisation
def test_on_the_full_sky_the_common_sky_alone_gives_the_same_posterior(fields, spectra, dust, monkeypatch):
    monkeypatch.setattr(common_sky, "WISHART_TOLERANCE", -1)
    channels = Channels(fields, lmin=5, dust=dust)
    likelihood = hl.SpectrumLikelihood(channels.estimate(1), spectra=spectra)
    exact = wishart_log_likelihood(channels, 1, THEORY)
    exact_change = exact - wishart_log_likelihood(channels, 1, channels.common)
    assert likelihood(THEORY) - likelihood(channels.common) == pytest.approx(exact_change, rel=1e-5)
    assert likelihood(THEORY) != pytest.approx(exact, rel=1e-3)


def ragged_estimate(estimate, ranges):
    """An estimate that holds only these ranges of its TT spectra."""
    limits = Ranges.parse(ranges, estimate.channels, ["tt"])
    pairs = []
    rows = []
    for channels, pair in estimate.pairs.items():
        cut_pair, kept_rows = cut_to_ranges(pair, limits)
        pairs.append(cut_pair)
        rows.extend(kept_rows + estimate.pair_rows[channels].start)
    return estimate.with_pairs(pairs, estimate.covariance[np.ix_(rows, rows)])


def test_with_ragged_ranges_each_band_is_the_wishart_likelihood_of_the_channels_that_it_has():
    channels = Channels()
    ranges = {100: {"lmax": 12}, "217": [2, 20]}
    exact = (
        wishart_log_likelihood(channels, 2, THEORY, fields=[0, 1, 2], bands=slice(0, 11))
        + wishart_log_likelihood(channels, 2, THEORY, fields=[1, 2], bands=slice(11, 19))
        + wishart_log_likelihood(channels, 2, THEORY, fields=[1], bands=slice(19, None))
    )
    estimate = channels.estimate(2)
    assert hl.SpectrumLikelihood(estimate, ranges=ranges)(THEORY) == pytest.approx(exact, rel=1e-6)

    ragged = ragged_estimate(estimate, ranges)
    assert np.isnan(ragged.cl["100 x 143 tt"]).any()
    assert hl.SpectrumLikelihood(ragged)(THEORY) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("fields", "options"),
    [("T", {"ranges": {"100 x 143": "none"}}), ("T", {"spectra": "143"}), ("TQU", {"spectra": "tt te"})],
)
def test_spectra_that_do_not_fill_a_matrix_are_gaussian_and_warned_of(fields, options):
    estimate = Channels(fields, UNEQUAL_MASKS).estimate(1)
    with pytest.warns(hl.AnalysisWarning, match="l = 2-30.*Gaussian"):
        value = hl.SpectrumLikelihood(estimate, **options)(THEORY)
    assert value == pytest.approx(hl.SpectrumLikelihood(estimate, "gaussian", **options)(THEORY))


def test_the_gaussian_form_equals_its_formula():
    channels = Channels("TQU", UNEQUAL_MASKS[:2], dust=DUST)
    residual = channels.measured(3) - channels.total(THEORY)[:, channels.x, channels.y]
    exact = gaussian_log_likelihood(residual.T.ravel(), channels.expected.covariance)
    assert hl.SpectrumLikelihood(channels.estimate(3), "gaussian", spectra=EVERY_KIND)(THEORY) == pytest.approx(exact)


def amplitude_posteriors_are_right(expected, estimates):
    bias, scatter, chi_squared = amplitude_figures(expected, estimates)
    is_unbiased = abs(bias) < 3 / np.sqrt(len(estimates))
    has_right_width = abs(scatter - 1) < 3 / np.sqrt(2 * len(estimates))
    return is_unbiased and has_right_width and abs(chi_squared - 1) < 0.15


@pytest.mark.parametrize(("noise", "dust"), [(1e-3, None), (10, TT_DUST)])
def test_with_different_masks_posteriors_are_right_and_the_whole_matrix_form_is_not(noise, dust, monkeypatch):
    channels = Channels("T", UNEQUAL_MASKS, noise=noise, dust=dust)
    estimates = [channels.estimate(seed) for seed in range(100)]
    assert amplitude_posteriors_are_right(channels.expected, estimates)
    monkeypatch.setattr(common_sky, "WISHART_TOLERANCE", np.inf)
    assert not amplitude_posteriors_are_right(channels.expected, estimates)


def test_the_whole_matrix_is_kept_for_foregrounds_only_while_its_bias_is_small(monkeypatch):
    biases = []
    whole_matrix_bias = common_sky.whole_matrix_bias

    def record_bias(*arguments):
        biases.append(whole_matrix_bias(*arguments))
        return biases[-1]

    monkeypatch.setattr(common_sky, "WISHART_TOLERANCE", -1)
    monkeypatch.setattr(common_sky, "whole_matrix_bias", record_bias)
    for masks in ([(0, 1)] * 3, UNEQUAL_MASKS):
        hl.SpectrumLikelihood(Channels("TQU", masks, lmin=5).expected, foreground_model="dust", frequencies=FREQUENCIES)
    on_full_sky, with_unequal_masks = biases
    assert on_full_sky < 1e-8
    assert with_unequal_masks > 1


def test_channels_without_noise_are_usable_if_their_masks_differ():
    channels = Channels("T", UNEQUAL_MASKS[:2], lmin=8, noise=1e-12)
    likelihood = hl.SpectrumLikelihood(channels.estimate(1))
    assert 0.5 < -2 * likelihood(channels.common) / len(channels.expected.vector) < 1.5


@pytest.mark.parametrize("form", FORMS)
def test_a_cross_pair_alone_is_like_a_cross_spectrum_of_splits(form):
    estimate = Channels("TQU", UNEQUAL_MASKS[:2], lmin=8).estimate(1)
    pair = estimate.pair("100", "143")
    splits = replace(pair, channels=("cmb",))
    for spectra in ("tt", "ee bb"):
        of_splits = hl.SpectrumLikelihood(splits, form, spectra=spectra)(THEORY)
        assert hl.SpectrumLikelihood(pair, form, spectra=spectra)(THEORY) == pytest.approx(of_splits)
    value = hl.SpectrumLikelihood(pair, form)(THEORY)
    assert value < hl.SpectrumLikelihood(pair, form)(toy_theory(30))
    if form != "rescaled":  # whose Cholesky factors depend a little on the order of TE and ET
        assert hl.SpectrumLikelihood(estimate.pair("143", "100"), form)(THEORY) == pytest.approx(value)
    if form in JOINT_FORMS:
        assert hl.SpectrumLikelihood(estimate, form, spectra=["100 x 143"])(THEORY) == pytest.approx(value)


def test_a_form_for_one_pair_is_refused():
    with pytest.raises(hl.InputError, match=r"for one pair of channels.*Use hamimeche_lewis or gaussian"):
        hl.SpectrumLikelihood(Channels().expected, "rescaled")


@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_wide_bands_of_quiet_channels_have_an_ordinary_chi_squared(monkeypatch):
    maps = [
        {"channel": str(ghz), "frequency": ghz, "noise": {"rms": rms}, "mask": {"galactic_cut_deg": cut}}
        for ghz, rms, cut in ((100, 0.02, 8), (143, 0.01, 30), (217, 0.03, 15))
    ]
    settings = {"nside": 8, "lmax": 15, "signal_lmax": 15, "bins": [2, 8, 16], "mask": "none", "maps": maps}
    experiment = hl.Experiment.from_dict(settings | {"foreground_model": ["dust"]})
    operators = hl.precompute(experiment)
    theory = {"tt": experiment.fiducial["tt"]}
    estimates = [operators.estimate(hl.simulate(experiment, seed=seed), check=False) for seed in range(100)]
    chi_squared = np.array([-2 * hl.SpectrumLikelihood(estimate)(theory) for estimate in estimates])
    tolerance = 3.5 * chi_squared.std() / np.sqrt(len(estimates))
    assert abs(chi_squared.mean() - len(estimates[0].vector)) < tolerance < 4

    monkeypatch.setattr(shifted, "_through_one_window", lambda selection, run: selection.fiducial[run.inside_rows])
    with pytest.raises(hl.InputError, match="not positive in some bands at l = 2-"):
        hl.SpectrumLikelihood(estimates[0])
