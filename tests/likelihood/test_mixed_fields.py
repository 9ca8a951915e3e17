"""A channel of T alone beside one of T, Q and U, so that pairs of channels hold different kinds of spectrum."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import join_pairs
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.likelihood.forms import common_sky
from hybrid_likelihood.likelihood.forms.forms import FORMS, JOINT_FORMS
from tests.likelihood.oracles import (
    EVERY_KIND,
    assert_gradient_is_right,
    gaussian_log_likelihood,
    rotation_matrix,
    wishart_log_likelihood,
)
from tests.oracles.closed_form import Channels, rotated, toy_theory

CHANNELS = Channels("TQU", [(0, 1)] * 2, lmin=8, dust={"ee": 0.2 * toy_theory(30)["ee"]})
THEORY = toy_theory(30, 1.3, 0.1)
FREQUENCIES = {100: 100, 143: 143}
FIELDS = {"100": [0, 3, 4, 5], "143": [0, 1, 2, 3]}  # the rows of the matrices that are left if a channel has T alone
with_either_channel_unpolarised = pytest.mark.parametrize("t_channel", FIELDS)


def without_polarisation(estimate, channel):
    """An estimate of `CHANNELS` without the spectra that have one channel's E or B."""

    def is_kept(spectrum):
        return (channel, "e") not in spectrum.ends and (channel, "b") not in spectrum.ends

    pairs = []
    for pair in estimate.pairs.values():
        kinds = [kind for kind, spectrum in pair.spectra.items() if is_kept(spectrum)]
        numbers = [list(pair.cl).index(kind) for kind in kinds]
        rows = np.flatnonzero(np.isin(pair.layout.spectrum, numbers))
        pairs.append(
            replace(
                pair,
                cl={kind: pair.cl[kind] for kind in kinds},
                windows=Windows.from_matrix(pair.windows.matrix()[np.ix_(rows, numbers)]),
                fiducial={kind: pair.fiducial[kind] for kind in kinds},
                offset={kind: offset for kind, offset in pair.offset.items() if kind in kinds},
            )
        )
    rows = np.repeat([is_kept(spectrum) for spectrum in estimate.spectra.values()], len(estimate.ell))
    fiducial = {key: cl for key, cl in estimate.fiducial.items() if not key.startswith(f"{channel} x {channel}")}
    return join_pairs(pairs, estimate.covariance[np.ix_(rows, rows)], estimate.channels, fiducial, {})


@with_either_channel_unpolarised
def test_on_the_full_sky_the_default_form_is_the_wishart_likelihood(t_channel):
    estimate = without_polarisation(CHANNELS.estimate(1), t_channel)
    assert sorted(len(pair.cl) for pair in estimate.pairs.values()) == [1, 3, 6]
    exact = wishart_log_likelihood(CHANNELS, 1, THEORY, FIELDS[t_channel])
    assert hl.SpectrumLikelihood(estimate, spectra=EVERY_KIND)(THEORY) == pytest.approx(exact, rel=1e-6)


@with_either_channel_unpolarised
def test_on_the_full_sky_the_common_sky_alone_gives_the_same_posterior(t_channel, monkeypatch):
    monkeypatch.setattr(common_sky, "WISHART_TOLERANCE", -1)
    likelihood = hl.SpectrumLikelihood(without_polarisation(CHANNELS.estimate(1), t_channel), spectra=EVERY_KIND)
    exact = wishart_log_likelihood(CHANNELS, 1, THEORY, FIELDS[t_channel])
    exact_change = exact - wishart_log_likelihood(CHANNELS, 1, CHANNELS.common, FIELDS[t_channel])
    assert likelihood(THEORY) - likelihood(CHANNELS.common) == pytest.approx(exact_change, rel=1e-5)


@with_either_channel_unpolarised
def test_the_gaussian_form_equals_its_formula(t_channel):
    estimate = without_polarisation(CHANNELS.estimate(1), t_channel)
    model = CHANNELS.total(THEORY) - np.diag(CHANNELS.noise)
    expected = without_polarisation(CHANNELS.expected.with_vector(model[:, CHANNELS.x, CHANNELS.y].T), t_channel)
    exact = gaussian_log_likelihood(estimate.vector - expected.vector, estimate.covariance)
    assert hl.SpectrumLikelihood(estimate, "gaussian", spectra=EVERY_KIND)(THEORY) == pytest.approx(exact)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("pair", "spectra"), [("100 100", "tt"), ("100 143", "100 x 143 tt, 100 x 143 te"), ("143 143", None)]
)
def test_each_pair_alone_is_that_of_polarised_channels_with_the_same_spectra(form, pair, spectra):
    polarised = CHANNELS.estimate(1)
    mixed = without_polarisation(polarised, "100")
    expected = hl.SpectrumLikelihood(polarised.pair(*pair.split()), form, spectra=spectra)(THEORY)
    assert hl.SpectrumLikelihood(mixed.pair(*pair.split()), form)(THEORY) == pytest.approx(expected)


def test_the_instrument_acts_as_its_matrices_say_and_the_channel_of_t_has_no_parameter_of_polarisation():
    values = {"cal_100": 1.1, "cal_143": 0.9, "pol_eff_143": 1.2, "angle_143": 7, "birefringence": -3}
    sky = CHANNELS.total(rotated(CHANNELS.common, -3)) - np.diag(CHANNELS.noise)
    response = scipy.linalg.block_diag(np.eye(3) / 1.1, np.diag([1, 1.2, 1.2]) @ rotation_matrix(7) / 0.9)
    observed = (response @ sky @ response.T)[:, CHANNELS.x, CHANNELS.y]
    estimate = without_polarisation(CHANNELS.expected.with_vector(observed.T), "100")

    instrument = ["calibration", "polarisation_efficiency", "polarisation_angle", "birefringence"]
    likelihood = hl.SpectrumLikelihood(estimate, "gaussian", spectra=EVERY_KIND, instrument=instrument)
    assert likelihood.parameters.keys() == {"A_planck", *values}
    assert likelihood(CHANNELS.common, **values) == pytest.approx(0, abs=1e-12)
    assert likelihood(CHANNELS.common, **values | {"angle_143": 8}) < -0.1
    with pytest.raises(hl.InputError, match="polarisation_angle: the channel '100' has no polarisation"):
        hl.SpectrumLikelihood(estimate, instrument={"polarisation_angle": [100]})


@with_either_channel_unpolarised
def test_the_foregrounds_are_those_that_polarised_channels_see_in_the_same_spectra(t_channel):
    polarised = CHANNELS.estimate(1)
    mixed = without_polarisation(polarised, t_channel)
    model = ["dust", "synchrotron", {"dust_synchrotron": {"rho_dust_sync": 0.3}}, "radio"]
    options = {"form": "gaussian", "foreground_model": model, "frequencies": FREQUENCIES}
    of_mixed = hl.SpectrumLikelihood(mixed, spectra=EVERY_KIND, **options)
    of_polarised = hl.SpectrumLikelihood(polarised, spectra=list(mixed.cl), **options)
    assert of_mixed(THEORY, beta_dust=1.4) == pytest.approx(of_polarised(THEORY, beta_dust=1.4))
    assert of_mixed(THEORY, beta_dust=1.4) != pytest.approx(of_mixed(THEORY), abs=1)


@pytest.mark.parametrize("form", JOINT_FORMS)
@with_either_channel_unpolarised
def test_the_gradient_is_that_of_finite_differences(form, t_channel):
    estimate = without_polarisation(CHANNELS.estimate(1), t_channel)
    instrument = ["calibration", "polarisation_efficiency", "polarisation_angle", "bandpass_shift", "birefringence"]
    options = {"foreground_model": "dust", "frequencies": FREQUENCIES, "instrument": instrument}
    likelihood = hl.SpectrumLikelihood(estimate, form, spectra=EVERY_KIND, **options)
    assert_gradient_is_right(likelihood, THEORY, tolerance=1e-4)


# The tests below take such an estimate from maps, on the full sky, where the likelihood is known exactly.
NOISE_RMS = {"a": 20, "b": 30, "b polarised": 0.05}


@pytest.fixture(scope="module")
def experiment():
    noise_of_b = {"temperature": {"rms": NOISE_RMS["b"]}, "polarisation": {"rms": NOISE_RMS["b polarised"]}}
    maps = [
        {"channel": "a", "frequency": 100, "fields": "T", "noise": {"rms": NOISE_RMS["a"]}},
        {"channel": "b", "frequency": 143, "noise": noise_of_b},
    ]
    maps = [entry | {"pixel_window": False} for entry in maps]
    settings = {"fields": "TQU", "nside": 8, "lmax": 8, "signal_lmax": 8, "mask": "none", "maps": maps}
    settings |= {"qml": False, "weights": ["equal"], "probes": "none"}
    return hl.Experiment.from_dict(settings | {"foreground_model": [{"dust": {"A_dust_ee": 3, "A_dust_bb": 2}}]})


@pytest.fixture(scope="module")
def operators(experiment):
    return hl.precompute(experiment)


@pytest.fixture(scope="module")
def estimate_of_maps(experiment, operators, tmp_path_factory):
    path = tmp_path_factory.mktemp("mixed_fields") / "estimate.h5"
    operators.estimate(hl.simulate(experiment, seed=1), check=False).save(path)
    return hl.Estimate.load(path)


def common_fiducial(experiment):
    return {key: cl for key, cl in experiment.fiducial.items() if " " not in key}


def band_matrices_over_fields(estimate, cl):
    """Band powers by the estimate's keys, as matrices (nbands, 4, 4) over the T of a and the T, E and B of b."""
    fields = [("a", "t"), ("b", "t"), ("b", "e"), ("b", "b")]
    matrices = np.zeros((len(estimate.ell), 4, 4))
    for name, band_powers in cl.items():
        row, column = (fields.index(end) for end in estimate.spectra[name].ends)
        matrices[:, row, column] = matrices[:, column, row] = band_powers
    return matrices


def test_an_estimate_of_maps_has_the_wishart_likelihood_with_its_foregrounds_and_instrument(
    experiment, estimate_of_maps
):
    estimate = estimate_of_maps
    assert [list(pair.cl) for pair in estimate.pairs.values()][:2] == [["tt"], ["tt", "te", "tb"]]
    ell = estimate.ell
    pixel_area = 4 * np.pi / (12 * 8**2)
    rms = [NOISE_RMS["a"], NOISE_RMS["b"], NOISE_RMS["b polarised"], NOISE_RMS["b polarised"]]
    noise = np.diag(pixel_area * np.square(rms))

    values = {"cal_a": 1.1, "cal_b": 0.95, "pol_eff_b": 1.1, "angle_b": 4}
    response = scipy.linalg.block_diag(1 / 1.1, np.diag([1, 1.1, 1.1]) @ rotation_matrix(4) / 0.95)
    sky = band_matrices_over_fields(estimate, estimate.predict(experiment.fiducial))
    data = band_matrices_over_fields(estimate, estimate.cl) + noise
    ratio = np.linalg.solve(response @ sky @ response.T + noise, data)
    _, log_determinant = np.linalg.slogdet(ratio)
    exact = -0.5 * (2 * ell + 1) @ (np.trace(ratio, 0, 1, 2) - log_determinant - 4)

    instrument = ["calibration", "polarisation_efficiency", "polarisation_angle"]
    likelihood = hl.SpectrumLikelihood(estimate, spectra=EVERY_KIND, instrument=instrument)
    theory = common_fiducial(experiment)
    assert likelihood(theory, **values) == pytest.approx(exact, abs=0.1)
    assert likelihood(theory) != pytest.approx(exact, abs=1)
    assert_gradient_is_right(likelihood, theory, tolerance=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_in_every_form_each_pair_s_expected_estimate_fits_the_fiducial(form, experiment, operators):
    estimates = list(operators.expected.pairs.values())
    if form in JOINT_FORMS:
        estimates.append(operators.expected)
    theory = common_fiducial(experiment)
    for estimate in estimates:
        likelihood = hl.SpectrumLikelihood(estimate, form)
        assert likelihood(theory) == pytest.approx(0, abs=1e-6)
        assert likelihood(theory, A_dust_tt=2e6) < -0.01
