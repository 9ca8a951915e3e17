"""The likelihood of several channels, against the Wishart likelihood and simulated skies."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import within
from hybrid_likelihood.likelihood import quadratic
from hybrid_likelihood.likelihood.effects.nuisance import Nuisance
from hybrid_likelihood.likelihood.forms import common_sky, shifted
from hybrid_likelihood.likelihood.forms.forms import FORMS
from hybrid_likelihood.spectra.ranges import Ranges
from tests.experiments import small
from tests.oracles.closed_form import Channels, toy_theory
from validation.likelihood.channel_posteriors import amplitude_figures

DUST = {name: 0.3 * cl for name, cl in toy_theory(30, 1, -0.4).items() if name != "te"}
TT_DUST = {"tt": DUST["tt"]}
MASKS = ((0, 0.9), (0.1, 1), (0.15, 0.85))
THEORY = toy_theory(30, 1.3, 0.1)
EVERY_KIND = "tt te ee bb tb eb"


def wishart(channels, seed, theory, keep=slice(None), bands=slice(None)):
    """The exact ln L of some rows of the full-sky matrices, in some bands."""
    model = channels.total(theory)
    data = np.zeros_like(model)
    data[:, channels.x, channels.y] = data[:, channels.y, channels.x] = channels.measured(seed)
    ratio = np.linalg.solve(model[:, keep, keep], data[:, keep, keep])
    terms = (2 * channels.ell + 1) * (np.trace(ratio, 0, 1, 2) - np.linalg.slogdet(ratio)[1] - ratio.shape[1])
    return -0.5 * terms[bands].sum()


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(("fields", "spectra", "dust"), [("T", "tt", TT_DUST), ("TQU", EVERY_KIND, DUST)])
def test_on_the_full_sky_the_default_form_is_the_wishart_likelihood(count, fields, spectra, dust):
    channels = Channels(fields, [(0, 1)] * count, lmin=5, dust=dust)
    likelihood = hl.SpectrumLikelihood(channels.estimate(1), spectra=spectra)
    for theory in (channels.common, THEORY, toy_theory(30, 0.2, -0.3)):
        assert likelihood(theory) == pytest.approx(wishart(channels, 1, theory), rel=1e-6)


@pytest.mark.parametrize(("fields", "spectra", "dust"), [("T", "tt", TT_DUST), ("TQU", EVERY_KIND, DUST)])
def test_on_the_full_sky_the_common_sky_alone_gives_the_same_posterior(fields, spectra, dust, monkeypatch):
    monkeypatch.setattr(common_sky, "WISHART_TOLERANCE", -1)
    channels = Channels(fields, lmin=5, dust=dust)
    likelihood = hl.SpectrumLikelihood(channels.estimate(1), spectra=spectra)
    change = wishart(channels, 1, THEORY) - wishart(channels, 1, channels.common)
    assert likelihood(THEORY) - likelihood(channels.common) == pytest.approx(change, rel=1e-5)
    assert likelihood(THEORY) != pytest.approx(wishart(channels, 1, THEORY), rel=1e-3)


def test_with_ragged_ranges_each_band_is_the_wishart_likelihood_of_the_channels_that_it_has():
    channels, ranges = Channels(), {100: {"lmax": 12}, "217": [2, 20]}
    parts = [(slice(0, 3), slice(0, 11)), (slice(1, 3), slice(11, 19)), (slice(1, 2), slice(19, None))]
    exact = sum(wishart(channels, 2, THEORY, *part) for part in parts)
    estimate = channels.estimate(2)
    assert hl.SpectrumLikelihood(estimate, ranges=ranges)(THEORY) == pytest.approx(exact, rel=1e-6)

    cuts = [within(pair, Ranges.parse(ranges, estimate.channels, ["tt"])) for pair in estimate.pairs.values()]
    rows = np.concatenate([kept + own.start for (_, kept), own in zip(cuts, estimate.pair_rows.values(), strict=True)])
    ragged = estimate.with_pairs([pair for pair, _ in cuts], estimate.covariance[np.ix_(rows, rows)])
    assert np.isnan(ragged.cl["100 x 143 tt"]).any()
    assert hl.SpectrumLikelihood(ragged)(THEORY) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("fields", "options"),
    [("T", {"ranges": {"100 x 143": "none"}}), ("T", {"spectra": "143"}), ("TQU", {"spectra": "tt te"})],
)
def test_spectra_that_do_not_fill_a_matrix_are_gaussian_and_warned_of(fields, options):
    estimate = Channels(fields, MASKS).estimate(1)
    with pytest.warns(hl.AnalysisWarning, match="l = 2-30.*Gaussian"):
        value = hl.SpectrumLikelihood(estimate, **options)(THEORY)
    assert value == pytest.approx(hl.SpectrumLikelihood(estimate, "gaussian", **options)(THEORY))


def test_the_gaussian_form_equals_its_formula():
    channels = Channels("TQU", MASKS[:2], dust=DUST)
    residual = (channels.measured(3) - channels.total(THEORY)[:, channels.x, channels.y]).T.ravel()
    exact = -0.5 * residual @ np.linalg.solve(channels.expected.covariance, residual)
    assert hl.SpectrumLikelihood(channels.estimate(3), "gaussian", spectra=EVERY_KIND)(THEORY) == pytest.approx(exact)


def holds(figures, skies):
    bias, scatter, chi_squared = figures
    return abs(bias) < 3 / np.sqrt(skies) and abs(scatter - 1) < 3 / np.sqrt(2 * skies) and abs(chi_squared - 1) < 0.15


@pytest.mark.parametrize("noise", [1e-3, 10])
def test_with_different_masks_posteriors_are_right_and_the_whole_matrix_form_is_not(noise, monkeypatch):
    channels = Channels("T", MASKS, noise=noise, dust=TT_DUST if noise > 1 else None)
    estimates = [channels.estimate(seed) for seed in range(100)]
    assert holds(amplitude_figures(channels.expected, estimates), len(estimates))
    monkeypatch.setattr(common_sky, "WISHART_TOLERANCE", np.inf)
    assert not holds(amplitude_figures(channels.expected, estimates), len(estimates))


def test_channels_without_noise_are_usable_if_their_masks_differ():
    channels = Channels("T", MASKS[:2], lmin=8, noise=1e-12)
    likelihood = hl.SpectrumLikelihood(channels.estimate(1))
    assert 0.5 < -2 * likelihood(channels.common) / len(channels.expected.vector) < 1.5


@pytest.mark.parametrize("form", ["hamimeche_lewis", "gaussian"])
@pytest.mark.parametrize("name", small.CHANNELS)
def test_the_expected_estimate_fits_both_the_common_theory_and_the_fiducial(name, form):
    fiducial, expected = small.experiment(name).fiducial, small.operators(name).expected
    common, likelihood = {k: cl for k, cl in fiducial.items() if " " not in k}, hl.SpectrumLikelihood(expected, form)
    assert len(common) < len(fiducial)
    short = {kind: cl[: likelihood.lmax + 2] for kind, cl in common.items()}
    assert [likelihood(theory) for theory in (common, short, fiducial)] == pytest.approx([0, 0, 0], abs=1e-6)
    assert hl.SpectrumLikelihood(expected, form, pair_foregrounds="none")(common) < -1
    assert likelihood({**common, "tt": -common["tt"]}) == -np.inf


def test_a_pair_s_table_replaces_its_fiducial_s_and_a_label_is_a_total(tmp_path):
    estimate, ell = Channels("TQU", MASKS, dust=DUST).estimate(1), np.arange(31)
    np.savetxt(tmp_path / "dust.txt", np.c_[ell, np.full(31, 7.0)][2:], header="L TT")
    flat, te, et = 14 * np.pi / np.maximum(ell * (ell + 1), 1), 0.01 * THEORY["te"], -0.02 * THEORY["te"]
    tables = {"217 x 217": tmp_path / "dust.txt", "143 x 100": {"te": te, "et": et}}
    totals = {f"217 x 217 {kind}": cl for kind, cl in THEORY.items()} | {
        "217 x 217 tt": THEORY["tt"] + flat,
        "100 x 143 et": THEORY["te"] + te,
        "100 x 143 te": THEORY["te"] + et,
    }
    residual = estimate.vector - estimate.mean(THEORY | totals)
    exact = -0.5 * residual @ np.linalg.solve(estimate.covariance, residual)
    options = {"form": "gaussian", "spectra": EVERY_KIND}
    assert hl.SpectrumLikelihood(estimate, **options, pair_foregrounds=tables)(THEORY) == pytest.approx(exact)
    assert hl.SpectrumLikelihood(estimate, **options)(THEORY | totals) == pytest.approx(exact)


def test_nuisance_parameters_go_by_the_kind_of_spectrum():
    nuisance = Nuisance(3, point_sources=True, foregrounds={"A": {"te": np.ones(4)}}).on(["tt", "et"], np.arange(4))
    seen = nuisance(np.ones((2, 4)), {"A": 3, "A_planck": 2, "A_ps": 3000 * 3001})
    assert seen[:, 3] == pytest.approx([(1 + 2 * np.pi) / 4, 1])


@pytest.mark.parametrize("form", FORMS)
def test_a_cross_pair_alone_is_like_a_cross_spectrum_of_splits(form):
    estimate = Channels("TQU", MASKS[:2], lmin=8).estimate(1)
    pair = estimate.pair("100", "143")
    splits = replace(pair, channels=("cmb",))
    for spectra in ("tt", "ee bb"):
        ours, theirs = (hl.SpectrumLikelihood(one, form, spectra=spectra)(THEORY) for one in (pair, splits))
        assert ours == pytest.approx(theirs)
    value = hl.SpectrumLikelihood(pair, form)(THEORY)
    assert value < hl.SpectrumLikelihood(pair, form)(toy_theory(30))
    if form != "rescaled":  # whose Cholesky factors depend a little on the order of TE and ET
        assert hl.SpectrumLikelihood(estimate.pair("143", "100"), form)(THEORY) == pytest.approx(value)
    if form in ("hamimeche_lewis", "gaussian"):
        assert hl.SpectrumLikelihood(estimate, form, spectra=["100 x 143"])(THEORY) == pytest.approx(value)


@pytest.mark.parametrize(
    ("spectra", "chosen"),
    [
        ("tt ee", "100 x 100 tt, 100 x 100 ee, 100 x 143 tt, 100 x 143 ee, 143 x 143 tt, 143 x 143 ee"),
        ("te", "100 x 100 te, 100 x 143 te, 100 x 143 et, 143 x 143 te"),
        ("143 x 100 TE", "100 x 143 et"),
        ("143 tt, 100x100 eb", "100 x 100 eb, 100 x 143 tt, 143 x 143 tt"),
        (["100 x 100"], "100 x 100 tt, 100 x 100 te, 100 x 100 ee, 100 x 100 bb"),
    ],
)
def test_spectra_are_chosen_by_kind_channel_and_pair(spectra, chosen):
    expected = Channels("TQU", MASKS[:2], lmax=6).expected
    assert ", ".join(hl.SpectrumLikelihood(expected, "gaussian", spectra=spectra).spectra) == chosen


def with_tails(estimate, fiducial):
    """With windows that go on from l = 401 to 600, and differ a little between the pairs."""
    tail, pairs = 30 / (410.0 + np.arange(200) - estimate.ell[:, None]) ** 2, []
    for k, pair in enumerate(estimate.pairs.values()):
        windows = replace(pair.windows, lmax=600, dense_columns=np.arange(401, 601), dense=tail * (1 + k * 1e-7))
        cl = {"tt": pair.cl["tt"] + windows.dense @ fiducial["tt"][401:]}
        pairs.append(replace(pair, cl=cl, windows=windows, fiducial=fiducial))
    return replace(estimate, fiducial=fiducial).with_pairs(pairs, estimate.covariance)


def test_single_precision_is_not_used_where_the_covariance_is_too_ill_conditioned(monkeypatch):
    estimate = with_tails(
        Channels("T", [(0, 1)] * 2, lmin=40, lmax=400, noise=3e-5).estimate(1), {"tt": toy_theory(600)["tt"]}
    )
    theory = {"tt": np.r_[toy_theory(400, 1.01)["tt"], toy_theory(600, 1.1)["tt"][401:]]}
    residual = estimate.vector - estimate.mean(theory)
    exact = pytest.approx(-0.5 * residual @ np.linalg.solve(estimate.covariance, residual), abs=0.005)
    assert hl.SpectrumLikelihood(estimate, "gaussian")(theory) == exact
    monkeypatch.setattr(quadratic, "LARGEST_ERROR", np.inf)
    assert hl.SpectrumLikelihood(estimate, "gaussian")(theory) != exact


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "rescaled"}, "for one pair of channels.*Use hamimeche_lewis or gaussian"),
        ({"spectra": "100 x 353"}, "spectra: '100 x 353'.*The channels are: 100, 143, 217"),
        ({"ranges": {"tt": "none"}}, "No band of .* Widen"),
        ({"ranges": {"143": 20}}, "ranges: 143: 20 is not a range"),
        ({"pair_foregrounds": "dust.txt"}, "pair_foregrounds is 'dust.txt'"),
        ({"pair_foregrounds": {"143": TT_DUST}}, "pair_foregrounds: '143' is not a pair"),
        ({"pair_foregrounds": {"100 x 143": TT_DUST, "143 x 100": "none"}}, "second time"),
        ({"pair_foregrounds": {"143 x 143": {"tt": np.ones(9)}}}, "143 x 143 ends at l = 8"),
        ({"pair_foregrounds": {"143 x 143": {**TT_DUST, "EE": np.ones(31)}}}, "143 x 143.*Did you mean 'ee'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.SpectrumLikelihood(Channels().expected, **options)


@pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")
def test_wide_bands_of_quiet_channels_have_an_ordinary_chi_squared(monkeypatch):
    maps = [
        {"channel": str(ghz), "frequency": ghz, "noise": {"rms": rms}, "mask": {"galactic_cut_deg": cut}}
        for ghz, rms, cut in ((100, 0.02, 8), (143, 0.01, 30), (217, 0.03, 15))
    ]
    settings = {"nside": 8, "lmax": 15, "signal_lmax": 15, "bins": [2, 8, 16], "mask": "none", "maps": maps}
    experiment = hl.Experiment.from_dict(settings | {"foreground_model": ["dust"]})
    operators, count = hl.precompute(experiment), 100
    theory = {"tt": experiment.fiducial["tt"]}
    estimates = [operators.estimate(hl.simulate(experiment, seed=seed), check=False) for seed in range(count)]
    values = np.array([-2 * hl.SpectrumLikelihood(one)(theory) for one in estimates])
    assert abs(values.mean() - len(estimates[0].vector)) < 3.5 * values.std() / np.sqrt(count) < 4

    monkeypatch.setattr(shifted, "_through_one_window", lambda selection, run: selection.fiducial[run.inside_rows])
    with pytest.raises(hl.InputError, match="not positive in some bands at l = 2-"):
        hl.SpectrumLikelihood(estimates[0])
