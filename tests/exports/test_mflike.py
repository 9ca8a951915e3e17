"""The export for MFLike, read by MFLike."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from benchmarks.multi_frequency import mflike_of
from hybrid_likelihood.model.bandpass import Bandpass
from hybrid_likelihood.model.theory import dl_factor
from tests.likelihood.test_theories import SKY
from tests.synthetic import FREQUENCIES, binned_channels


def test_mflike_gives_our_gaussian_chi_squared_with_its_own_foregrounds_and_calibrations(tmp_path):
    estimate, shape = binned_channels().draw(1), np.linspace(0.85, 1.15, 30)
    bands = {name: Bandpass.sampled(ghz * shape, shape**3).as_json() for name, ghz in FREQUENCIES.items()}
    estimate = replace(estimate, metadata=estimate.metadata | {"bandpasses": bands})
    model = [{"dust": {"pivot_GHz": 150, "pivot_ell": 500, "beta_dust": 1.5}}, "tsz", "cib", "tsz_cib"]
    instrument = ["calibration", "polarisation_efficiency", "bandpass_shift"]
    ours = hl.SpectrumLikelihood(
        estimate, "gaussian", spectra="tt te ee", foreground_model=model, instrument=instrument
    )
    likelihood, foregrounds = mflike_of(estimate, tmp_path)
    theirs = dict(a_tSZ=3.3, a_c=1, beta_c=2.1, xi=0.1, T_d=9.7, a_gtt=6, a_gee=0.12, a_gte=-0.3 * np.sqrt(0.72))
    theirs |= dict(T_effd=19.6, beta_d=1.5, alpha_dT=-0.42, alpha_dE=-0.42, bandint_shift_143=0.4)
    theirs |= dict.fromkeys(
        ["a_kSZ", "a_p", "a_s", "a_psee", "a_pste", "alpha_tSZ", "alpha_p", "alpha_s", "beta_p", "beta_s"], 0
    )
    gains = {f"{key}_{name}": 1 for key in ("cal", "calE") for name in FREQUENCIES} | {
        "cal_217": 1.001,
        "calE_100": 1.01,
    }
    dl = {kind: cl * dl_factor(np.arange(len(cl))) for kind, cl in SKY.items()}
    value = likelihood.loglike(dl, foregrounds.get_foreground_model_totals(**theirs), **gains) - likelihood.logp_const
    values = dict(A_cib=1, A_dust_tt=6, A_dust_ee=0.12, rho_dust_te=-0.3, shift_143=0.4, cal_217=1.001)
    assert ours(SKY, **values, pol_eff_100=1 / 1.01) == pytest.approx(value, rel=2e-5, abs=0.005)
    assert ours(SKY, **values, pol_eff_100=1.01) != pytest.approx(value, rel=2e-5, abs=0.005)


def test_it_needs_every_channel_s_frequency(tmp_path):
    with pytest.raises(hl.InputError, match="needs a frequency for the channel '100'"):
        hl.export(replace(binned_channels().expected, metadata={}), tmp_path / "a.fits", "mflike")
