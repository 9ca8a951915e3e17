"""The options whose effects all the channels share."""

import numpy as np
import pytest
from scipy.special import logsumexp

import hybrid_likelihood as hl
from tests.likelihood.oracles import EVERY_KIND
from tests.oracles.closed_form import Channels, full_sky, toy_theory

ELL = np.arange(31)
THEORY = toy_theory(30)


def test_the_parameters_change_the_theory_as_stated(tmp_path):
    np.savetxt(tmp_path / "dust.txt", np.c_[ELL, np.full(31, 7.0)][2:], header="L TT")
    np.savetxt(tmp_path / "beam.txt", np.c_[ELL, ELL / 1000], delimiter=",")
    estimate = full_sky()
    likelihood = hl.SpectrumLikelihood(
        estimate, point_sources=True, foregrounds={"A_dust": tmp_path / "dust.txt"}, beam_modes=tmp_path / "beam.txt"
    )
    value = likelihood(THEORY, A_planck=1.02, A_ps=1e6, A_dust=3, beam_mode_1=2)

    point_sources = 2 * np.pi * 1e6 / (3000 * 3001)
    dust = 2 * np.pi * 3 * 7 / np.maximum(ELL * (ELL + 1), 1)
    observed = (THEORY["tt"] + point_sources + dust) * ((1 + 2 * ELL / 1000) / 1.02) ** 2
    assert value == pytest.approx(hl.SpectrumLikelihood(estimate)({"tt": observed}))


def test_every_pair_sees_a_table_by_its_kind_of_spectrum_and_te_serves_for_et():
    expected = Channels("TQU", [(0, 1)] * 2, lmin=8).expected
    observed = {kind: cl / 4 for kind, cl in THEORY.items()}
    observed["tt"] = (THEORY["tt"] + 2 * np.pi) / 4
    observed["te"] = (THEORY["te"] + 3) / 4
    estimate = expected.with_vector(expected.mean(observed))
    options = {"point_sources": True, "foregrounds": {"A": {"te": np.ones(31)}}}
    likelihood = hl.SpectrumLikelihood(estimate, "gaussian", spectra=EVERY_KIND, **options)
    values = {"A": 3, "A_planck": 2, "A_ps": 3000 * 3001}
    assert likelihood(THEORY, **values) == pytest.approx(0, abs=1e-12)
    assert likelihood(THEORY, **values | {"A": 2.9}) < -1


def test_a_shared_calibration_and_beam_are_those_of_the_instrument_with_one_value_in_all_channels():
    estimate = Channels("TQU", [(0, 1)] * 2, lmin=8).estimate(1)
    mode = ELL[None] / 1000
    shared = hl.SpectrumLikelihood(estimate, beam_modes=mode)
    by_channel = hl.SpectrumLikelihood(estimate, instrument=["calibration", {"beam_modes": {100: mode, 143: mode}}])
    value = shared(THEORY, A_planck=1.03, beam_mode_1=2)
    assert value == pytest.approx(by_channel(THEORY, cal_100=1.03, cal_143=1.03, beam_100_1=2, beam_143_1=2))
    assert value != pytest.approx(shared(THEORY), abs=0.1)


def test_marginalising_a_beam_mode_equals_the_integral_over_it():
    estimate = full_sky()
    modes = ELL[None] / 2000
    sampled = hl.SpectrumLikelihood(estimate, "gaussian", beam_modes=modes)
    marginalised = hl.SpectrumLikelihood(estimate, "gaussian", beam_modes=modes, marginalise_beam=True)

    def integrated(theory):
        amplitudes = np.linspace(-6, 6, 121)
        return logsumexp([sampled(theory, beam_mode_1=amplitude) - amplitude**2 / 2 for amplitude in amplitudes])

    def change(likelihood):
        return likelihood(toy_theory(30, 1.1)) - likelihood(THEORY)

    assert abs(change(marginalised) - change(integrated)) < 0.25 * abs(change(sampled) - change(integrated))
