"""The table that each pair of channels adds to the theory."""

from dataclasses import replace

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.likelihood.forms.forms import JOINT_FORMS
from tests.experiments import small
from tests.likelihood.oracles import EVERY_KIND, UNEQUAL_MASKS, gaussian_log_likelihood
from tests.oracles.closed_form import Channels, toy_theory

DUST = {kind: 0.3 * cl for kind, cl in toy_theory(30, 1, -0.4).items() if kind != "te"}
TT_DUST = {"tt": DUST["tt"]}
THEORY = toy_theory(30, 1.3, 0.1)


@pytest.mark.long
@pytest.mark.parametrize("form", JOINT_FORMS)
@pytest.mark.parametrize("case", small.CHANNELS)
def test_the_expected_estimate_fits_both_the_common_theory_and_the_fiducial(case, form):
    fiducial = small.experiment(case).fiducial
    expected = small.operators(case).expected
    likelihood = hl.SpectrumLikelihood(expected, form)
    common = {key: cl for key, cl in fiducial.items() if " " not in key}
    assert len(common) < len(fiducial)
    short = {kind: cl[: likelihood.lmax + 2] for kind, cl in common.items()}
    assert [likelihood(theory) for theory in (common, short, fiducial)] == pytest.approx([0, 0, 0], abs=1e-6)
    assert hl.SpectrumLikelihood(expected, form, pair_foregrounds="none")(common) < -1
    assert likelihood({**common, "tt": -common["tt"]}) == -np.inf


def test_a_pair_s_table_replaces_its_fiducial_s_and_a_label_is_a_total(tmp_path):
    estimate = Channels("TQU", UNEQUAL_MASKS, dust=DUST).estimate(1)
    ell = np.arange(31)
    np.savetxt(tmp_path / "dust.txt", np.c_[ell, np.full(31, 7.0)][2:], header="L TT")
    dust_cl = 7 * 2 * np.pi / np.maximum(ell * (ell + 1), 1)
    te = 0.01 * THEORY["te"]
    et = -0.02 * THEORY["te"]
    tables = {"217 x 217": tmp_path / "dust.txt", "143 x 100": {"te": te, "et": et}}
    totals = {f"217 x 217 {kind}": cl for kind, cl in THEORY.items()} | {
        "217 x 217 tt": THEORY["tt"] + dust_cl,
        "100 x 143 et": THEORY["te"] + te,
        "100 x 143 te": THEORY["te"] + et,
    }
    exact = gaussian_log_likelihood(estimate.vector - estimate.mean(THEORY | totals), estimate.covariance)
    options = {"form": "gaussian", "spectra": EVERY_KIND}
    assert hl.SpectrumLikelihood(estimate, **options, pair_foregrounds=tables)(THEORY) == pytest.approx(exact)
    assert hl.SpectrumLikelihood(estimate, **options)(THEORY | totals) == pytest.approx(exact)


def test_channels_whose_model_adds_nothing_to_the_fiducial_have_a_likelihood():
    """With A_lens = 1, no pair has a fiducial of its own."""
    estimate = Channels("QU", [(0, 1)] * 2, lmin=8).estimate(1)
    with_model = replace(estimate, metadata={"foreground_model": {"lensing": {}}})
    likelihood = hl.SpectrumLikelihood(with_model)
    assert likelihood(THEORY) == pytest.approx(hl.SpectrumLikelihood(estimate)(THEORY))
    assert likelihood.parameters["A_lens"] == 1


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("dust.txt", "pair_foregrounds is 'dust.txt'"),
        ({"143": TT_DUST}, "pair_foregrounds: '143' is not a pair"),
        ({"100 x 143": TT_DUST, "143 x 100": "none"}, "second time"),
        ({"143 x 143": {"tt": np.ones(9)}}, "143 x 143 ends at l = 8"),
        ({"143 x 143": {**TT_DUST, "EE": np.ones(31)}}, "143 x 143.*Did you mean 'ee'"),
    ],
)
def test_a_fault_is_named(tables, message):
    with pytest.raises(hl.InputError, match=message):
        hl.SpectrumLikelihood(Channels().expected, pair_foregrounds=tables)
