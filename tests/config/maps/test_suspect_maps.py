"""Maps with gaps of zeros, and maps that were masked already."""

import warnings

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.model.suspect_maps import mask_notes, refuse_premasked
from hybrid_likelihood.sphere.pixels.apodise import apodise
from tests.experiments import small

NSIDE = 16
CUT = small.experiment().analysis.survey.masks[0]
TAPERED = apodise(CUT, 20)
SKY = hl.simulate(small.experiment(), seed=1)
GAP = np.isin(np.arange(CUT.size), hp.query_disc(NSIDE, [0, 0, 1], 0.5))


def experiment(values, mask=CUT, **keys):
    return small.experiment().replace(mask=mask, maps=[small.ENTRY | {"file": values, **keys}])


@pytest.mark.parametrize("nside", [NSIDE, 2 * NSIDE])
def test_zeros_outside_the_mask_are_refused_masked_or_kept(nside):
    with_gap = np.where(GAP, 0, SKY)
    values = hp.ud_grade(with_gap, nside)
    zeros_in_file = GAP.sum() * (nside // NSIDE) ** 2
    with pytest.raises(hl.InputError, match=f"has {zeros_in_file} pixels outside the mask that are exactly zero"):
        experiment(values).read_maps()

    warning = f"{GAP.sum()} pixels outside the mask are exactly zero. They are masked"
    with pytest.warns(hl.AnalysisWarning, match=warning):
        masked = experiment(values, zeros="mask")
    assert np.array_equal(masked.analysis.survey.masks[0], np.where(GAP, 0, CUT))
    np.testing.assert_allclose(masked.read_maps(), with_gap)
    np.testing.assert_allclose(experiment(values, zeros="keep").read_maps(), with_gap)


def test_the_zeros_of_a_rounded_map_are_data():
    rounded = 20 * np.round(SKY / 20)
    assert np.mean(rounded == 0) > 0.05
    assert np.array_equal(experiment(rounded).read_maps(), rounded)


def test_an_array_with_zeros_is_warned_of_and_the_estimate_keeps_the_warning(tmp_path):
    with pytest.warns(hl.AnalysisWarning, match=f"{GAP.sum()} pixels outside the mask are exactly zero in T"):
        small.operators().estimate(SKY * ~GAP).save(tmp_path / "e.h5")
    assert any("exactly zero" in note for note in hl.Estimate.load(tmp_path / "e.h5").metadata["notes"])
    assert not any("exactly zero" in note for note in small.operators().metadata["notes"])


@pytest.mark.parametrize("nside", [NSIDE, 2 * NSIDE])
def test_a_premasked_map_is_refused_and_read_back(nside):
    mask = apodise(hp.ud_grade(CUT, nside), 20)
    values = hp.ud_grade(SKY, nside) * mask
    with pytest.raises(hl.InputError, match="premasked: true"):
        experiment(values, mask).read_maps()
    np.testing.assert_allclose(experiment(values, mask, premasked=False).read_maps(), hp.ud_grade(values, NSIDE))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(experiment(values, mask, premasked=True).read_maps(), SKY * CUT, rtol=1e-6)
    with pytest.warns(hl.AnalysisWarning, match="rises steeply"):
        experiment(hp.ud_grade(SKY, nside), mask, premasked=True).read_maps()


def test_only_premasked_skies_are_suspected():
    tapered = experiment(None, TAPERED)
    stokes = tapered.analysis.survey.stokes
    for seed in range(200):
        sky = np.atleast_2d(hl.simulate(tapered, seed=seed))
        refuse_premasked(0, sky, [TAPERED], stokes)
        assert not list(mask_notes(0, sky, [TAPERED], stokes))
        with pytest.raises(hl.InputError, match="masked twice"):
            refuse_premasked(0, sky * TAPERED, [TAPERED], stokes)
