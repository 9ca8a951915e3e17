"""Warnings are true, name their cause, and are all kept."""

import warnings

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.far import far_notes
from tests.experiments import small
from validation.estimator.channels import holes


def notes_of(settings):
    with warnings.catch_warnings(action="ignore"):
        return hl.precompute(hl.Experiment.from_dict(settings)).metadata["notes"]


@pytest.mark.long
@pytest.mark.parametrize("radius_deg", [15, 37])
def test_right_skies_on_a_cap_are_seldom_called_far_and_wrong_ones_are(radius_deg):
    mask = np.isin(np.arange(12 * 32**2), hp.query_disc(32, [0.6, 0, 0.8], np.radians(radius_deg)))
    entry = {"beam": {"fwhm_arcmin": 120}, "noise": {"rms": 5}}
    settings = {"nside": 32, "lmax": 80, "mask": mask, "maps": [entry], "qml": False, "probes": 0}
    experiment = hl.Experiment.from_dict(settings)
    operators = hl.precompute(experiment)
    simulations = [hl.simulate(experiment, seed=seed) for seed in range(400)]

    def share_called_far(scale, count):
        estimates = (operators.estimate(scale * sky, check=False) for sky in simulations[:count])
        return np.mean([bool(far_notes(estimate, operators.expected)) for estimate in estimates])

    assert share_called_far(1, count=400) < 0.01
    assert share_called_far(2.5, count=40) > 0.9


def test_every_spectrum_that_is_far_is_named():
    with pytest.warns(hl.AnalysisWarning, match="TT plus noise .* EE plus noise .* BB plus noise"):
        small.operators("TQU").estimate(3 * hl.simulate(small.experiment("TQU"), seed=1))


def test_a_full_sky_is_not_told_about_its_mask():
    entry = {"beam": {"fwhm_arcmin": 900}}
    settings = {"nside": 16, "lmax": 47, "maps": [entry], "qml": False, "weights": "equal", "probes": 0}
    full_sky = " ".join(notes_of(settings | {"mask": "none"}))
    cut_sky = " ".join(notes_of(settings | {"mask": {"galactic_cut_deg": 10}}))
    assert "The sky is whole" in full_sky
    assert "apodisation" in cut_sky
    assert "mask" not in full_sky
    assert "apodisation" not in full_sky


def test_a_first_band_past_the_asked_range_of_the_qml_is_named_as_the_reason_for_none():
    maps = [{"beam": {"fwhm_arcmin": 120}, "noise": {"temperature": {"rms": 40}}}]
    settings = {"nside": 32, "lmax": 80, "mask": holes(32, 30, 0, 4), "maps": maps, "weights": ["equal"]}
    notes = notes_of(settings | {"bins": 30, "qml": {"lmax": 12}, "probes": "none"})
    assert "The first band ends at l = 31, past the QML's range, so the QML is not used." in notes


def test_the_warnings_of_reading_and_of_the_precompute_are_all_stored(tmp_path):
    maps = [{"noise": {"rms": 1, "hits": np.arange(192) > 0}}, {}]
    settings = {"nside": 8, "lmax": 23, "mask": "none", "maps": maps, "qml": {"lmax": 6}}
    with pytest.warns(hl.AnalysisWarning) as caught:
        hl.precompute(hl.Experiment.from_dict(settings)).save(tmp_path / "operators.h5")
    notes = hl.Operators.load(tmp_path / "operators.h5").metadata["notes"]
    assert notes == [str(warning.message) for warning in caught]
    for words in ("free of noise", "resampled", "no hits", "Aliasing"):
        assert words in " ".join(notes)
