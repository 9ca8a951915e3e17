"""The scatter of the power that holes leak, in an analytic covariance that no probe has corrected."""

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.covariance.edge_scatter import EdgeScatter
from hybrid_likelihood.covariance.xi_matrices import XiMatrices
from validation.tools.cases import holes
from validation.tools.statistics import band_power_vectors, simulations

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")

NSIDE = 64
ENTRY = {"beam": {"fwhm_arcmin": 120}, "noise": {"rms": 1}}


def unchecked(maps, **changes):
    settings = {"nside": NSIDE, "lmax": 150, "bins": 10, "mask": holes(NSIDE, 100, 0, 2), "maps": maps}
    return hl.Experiment.from_dict(settings | {"weights": ["equal"], "qml": False, "probes": "none"} | changes)


def without_the_term(experiment, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(EdgeScatter, "add_covariance", lambda *_, out: None)
        return hl.precompute(experiment).expected


def test_it_gives_most_of_the_error_of_the_amplitude_at_high_multipoles(monkeypatch):
    experiment = unchecked([ENTRY])
    operators = hl.precompute(experiment)
    expected = operators.expected
    count = 500
    coefficients = np.where(expected.ell > 110, 1 / expected.errors["tt"], 0)
    scatter = np.std(band_power_vectors(operators, simulations(experiment, count, seed=1)) @ coefficients)

    def claimed_error(estimate):
        return np.sqrt(coefficients @ estimate.covariance @ coefficients)

    allowed = 0.1 + 3 / np.sqrt(2 * count)  # the term is only of the leading order
    assert abs(scatter / claimed_error(expected) - 1) < allowed
    assert scatter / claimed_error(without_the_term(experiment, monkeypatch)) - 1 > 2 * allowed


def test_it_joins_channels_as_their_skies_are_joined(monkeypatch):
    """With the same holes, two channels of one sky leak alike. Two independent skies do not."""
    mask = {"galactic_cut_deg": 1}
    maps = [ENTRY | {"channel": "a"}, ENTRY | {"channel": "b", "mask": mask, "noise": {"rms": 2}}]
    tt = unchecked([ENTRY]).fiducial["tt"]

    def correlation(cross_spectrum):
        experiment = unchecked(maps, pair_fiducials={"a x b": {"tt": cross_spectrum}})
        expected = hl.precompute(experiment).expected
        term = expected.covariance - without_the_term(experiment, monkeypatch).covariance
        first, second = (expected.layout.rows[label].stop - 1 for label in ("a x a tt", "b x b tt"))
        return term[first, second] / np.sqrt(term[first, first] * term[second, second])

    assert correlation(tt) > 0.7  # the second has an edge of its own too
    assert abs(correlation(0 * tt)) < 1e-6


def test_a_whole_sky_has_none(monkeypatch):
    experiment = unchecked([ENTRY], mask="none")
    errors = hl.precompute(experiment).expected.errors["tt"]
    np.testing.assert_allclose(errors, without_the_term(experiment, monkeypatch).errors["tt"], rtol=1e-4)


def test_putting_the_leaked_e_at_the_edges_mends_over_half_of_the_error_in_bb(monkeypatch):
    """Here the leak is most of BB, so the model is at its worst. Probes or pure B do the rest."""
    entry = {"beam": {"fwhm_arcmin": 60}, "noise": {"polarisation": {"uK_arcmin": 2}}}
    experiment = unchecked([entry], fields="QU", mask=holes(NSIDE, 30, 0, 3))
    operators = hl.precompute(experiment)
    expected = operators.expected
    count = 400
    coefficients = np.zeros(len(expected.vector))
    coefficients[expected.layout.rows["bb"]] = np.where(expected.ell > 50, 1 / expected.errors["bb"], 0)
    scatter = np.std(band_power_vectors(operators, simulations(experiment, count, seed=1)) @ coefficients)

    def error_ratio(estimate):
        return scatter / np.sqrt(coefficients @ estimate.covariance @ coefficients)

    monkeypatch.setattr(XiMatrices, "edges_of", lambda _, weight: weight)  # so that the leak fills the mask
    ratio_without_edges = error_ratio(hl.precompute(experiment).expected)
    ratio = error_ratio(expected)
    margin = 3 / np.sqrt(2 * count)
    assert ratio > 1 - margin
    assert ratio * (1 + margin) - 1 < (ratio_without_edges * (1 - margin) - 1) / 2
