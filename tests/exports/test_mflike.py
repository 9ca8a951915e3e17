"""The export for MFLike, read by MFLike."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from benchmarks.multi_frequency import GAINS, INSTRUMENT, MFLIKE_FOREGROUNDS, MODEL, mflike_of, with_wide_bands
from hybrid_likelihood.spectra.theory import dl_factor
from tests.experiments.synthetic import binned_channels
from tests.likelihood.toy_theories import SKY


def test_mflike_gives_our_gaussian_chi_squared_with_its_own_foregrounds_and_calibrations(tmp_path):
    estimate = with_wide_bands(binned_channels().draw(1))
    likelihood = hl.SpectrumLikelihood(
        estimate, "gaussian", spectra="tt te ee", foreground_model=MODEL, instrument=INSTRUMENT
    )
    mflike, foregrounds = mflike_of(estimate, tmp_path)
    dl = {kind: cl * dl_factor(np.arange(len(cl))) for kind, cl in SKY.items()}
    totals = foregrounds.get_foreground_model_totals(**MFLIKE_FOREGROUNDS, bandint_shift_143=0.4)
    their_gains = GAINS | {"cal_217": 1.001, "calE_100": 1.01}
    their_value = pytest.approx(mflike.loglike(dl, totals, **their_gains) - mflike.logp_const, rel=2e-5, abs=0.005)
    nuisance = {"shift_143": 0.4, "cal_217": 1.001}
    assert likelihood(SKY, **nuisance, pol_eff_100=1 / 1.01) == their_value
    assert likelihood(SKY, **nuisance, pol_eff_100=1.01) != their_value


def test_it_needs_every_channel_s_frequency(tmp_path):
    with pytest.raises(hl.InputError, match="needs a frequency for the channel '100'"):
        hl.export(replace(binned_channels().expected, metadata={}), tmp_path / "a.fits", "mflike")
