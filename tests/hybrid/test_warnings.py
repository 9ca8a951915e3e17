"""Warnings are true, name their cause, and are all kept."""

import warnings

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.far import far_notes
from tests.experiments import small


@pytest.mark.parametrize("radius_deg", [15, 37])
def test_right_skies_on_a_cap_are_seldom_called_far_and_wrong_ones_are(radius_deg):
    mask = np.isin(np.arange(12 * 32**2), hp.query_disc(32, [0.6, 0, 0.8], np.radians(radius_deg)))
    entry = {"beam": {"fwhm_arcmin": 120}, "noise": {"rms": 5}}
    made = hl.Experiment.from_dict({"nside": 32, "lmax": 80, "mask": mask, "maps": [entry], "qml": False, "probes": 0})
    operators = hl.precompute(made)
    skies = [hl.simulate(made, seed=seed) for seed in range(400)]

    def rate(scale, count):
        estimates = (operators.estimate(scale * sky, check=False) for sky in skies[:count])
        return np.mean([bool(far_notes(one, operators.expected)) for one in estimates])

    assert rate(1, 400) < 0.01
    assert rate(2.5, 40) > 0.9


def test_every_spectrum_that_is_far_is_named():
    with pytest.warns(hl.AnalysisWarning, match="TT plus noise .* EE plus noise .* BB plus noise"):
        small.operators("TQU").estimate(3 * hl.simulate(small.experiment("TQU"), seed=1))


def test_a_full_sky_is_not_told_about_its_mask():
    entry = {"beam": {"fwhm_arcmin": 900}}
    settings = {"nside": 16, "lmax": 47, "maps": [entry], "qml": False, "weights": "equal", "probes": 0}
    with warnings.catch_warnings(action="ignore"):
        whole, cut = (
            " ".join(hl.precompute(hl.Experiment.from_dict(settings | {"mask": mask})).metadata["notes"])
            for mask in ("none", {"galactic_cut_deg": 10})
        )
    assert "The sky is whole" in whole
    assert "apodisation" in cut
    assert not any(word in whole for word in ("mask", "apodisation"))


def test_the_warnings_of_reading_and_of_the_precompute_are_all_stored(tmp_path):
    maps = [{"noise": {"rms": 1, "hits": np.arange(192) > 0}}, {}]
    with pytest.warns(hl.AnalysisWarning) as caught:
        made = hl.Experiment.from_dict({"nside": 8, "lmax": 23, "mask": "none", "maps": maps, "qml": {"lmax": 6}})
        hl.precompute(made).save(tmp_path / "o.h5")
    notes = hl.Operators.load(tmp_path / "o.h5").metadata["notes"]
    assert notes == [str(one.message) for one in caught]
    assert all(word in " ".join(notes) for word in ("free of noise", "resampled", "no hits", "Aliasing"))
