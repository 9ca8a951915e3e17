"""`noise: auto` against the noise that was put in."""

import healpy
import numpy as np
import pytest

import hybrid_likelihood as hl

NSIDE, LMAX = 32, 64


def measured(noises, beams, fields="T"):
    def build(entries):
        maps = [{"beam": {"fwhm_arcmin": beam}, **entry} for beam, entry in zip(beams, entries, strict=True)]
        keys = {"nside": NSIDE, "lmax": LMAX, "fields": fields, "mask": {"galactic_cut_deg": 15}}
        return hl.Experiment.from_dict({**keys, "maps": maps})

    truth = build([{"noise": noise} for noise in noises])
    skies = hl.simulate(truth, seed=3)
    skies[0] += 500 * (fields == "T")  # a monopole of its own
    return truth.analysis.survey, build([{"file": sky, "noise": "auto"} for sky in skies]).analysis.survey


@pytest.mark.parametrize(
    ("rms", "beams", "fields"),
    [((30, 60), (120, 120), "T"), ((40, 40), (100, 200), "T"), ((2, 4, 3), (120,) * 3, "TQU")],
)
def test_white_levels_are_found_whatever_the_beams(rms, beams, fields):
    truth, found = measured([{"rms": value} for value in rms], beams, fields)
    # One map's share of the difference is known to about 3 sqrt(2 / modes), as the sky adds to its scatter.
    tolerance = 3 * 3 * np.sqrt(2 / (0.7 * (3 * NSIDE) ** 2))
    for i in range(len(rms)):
        np.testing.assert_allclose(found[i].noise_level(LMAX), truth[i].noise_level(LMAX), rtol=tolerance)
    assert len(set(rms)) == 1 or not np.allclose(found[0].noise_level(LMAX), truth[1].noise_level(LMAX), rtol=tolerance)


def test_a_red_spectrum_is_followed():
    ell = np.arange(3 * NSIDE)
    truth, found = measured([{"rms": 30, "spectrum": 60 / (ell + 5.0)}] * 2, (120, 120))
    ratio = sum(found[i].noise_level(LMAX)[15:, 0] for i in (0, 1)) / (2 * truth[0].noise_level(LMAX)[15:, 0])
    assert np.abs(ratio - 1).max() < 3 * np.sqrt(2 / 200)
    assert found[0].noise_level(LMAX)[15] > 1.5 * found[0].noise_level(LMAX)[LMAX]


def test_an_uneven_pattern_is_followed():
    variance = np.linspace(400, 3600, 12 * NSIDE**2)
    truth, found = measured([{"variance": variance}] * 2, (120, 120))
    assert np.corrcoef(found[0].fields[0].noise.variance, variance)[0, 1] > 0.9
    assert isinstance(measured([{"rms": 30}] * 2, (120, 120))[1][0].fields[0].noise.variance, float)
    assert not truth[0].has_noise_spectrum


@pytest.mark.parametrize("follows", [True, False])
def test_coloured_noise_takes_the_pattern_of_the_hits_only_if_it_has_it(follows):
    hits, spectrum = np.linspace(0.3, 3, 12 * NSIDE**2), 20 * np.exp(-((np.arange(3 * NSIDE) / 50) ** 2))
    noise = {"spectrum": spectrum, "hits": hits} | ({} if follows else {"rms": 40})
    keys = {"nside": NSIDE, "lmax": LMAX, "mask": {"galactic_cut_deg": 15}}
    truth = hl.Experiment.from_dict({**keys, "maps": [{"noise": noise}] * 2})
    maps = [{"file": sky, "noise": {"auto": True, "hits": hits}} for sky in hl.simulate(truth, seed=3)]
    found = hl.Experiment.from_dict({**keys, "maps": maps}).analysis.survey[0]
    pattern = found.fields[0].noise.coloured[0].pattern
    assert np.ptp(pattern * hits) < 1e-5 if follows else pattern is None
    np.testing.assert_allclose(found.noise_level(LMAX)[15:], truth.analysis.survey[0].noise_level(LMAX)[15:], rtol=0.3)


def test_an_inverse_variance_weight_sees_as_much_noise_as_the_pattern_claims():
    nside, rng = 128, np.random.default_rng(1)
    variance = 1e3 / (1 + 30 * np.exp(-((np.arccos(healpy.pix2vec(nside, np.arange(12 * nside**2))[0]) / 0.3) ** 2)))
    maps = [{"file": np.sqrt(variance) * rng.standard_normal(len(variance)), "noise": "auto"} for _ in range(2)]
    found = hl.Experiment.from_dict({"lmax": LMAX, "mask": "none", "maps": maps}).analysis.survey

    def true_over_claimed(claimed):
        return np.sqrt(np.sum(variance**2 / claimed**4) / np.sum(claimed**-2.0))

    allowed = 3 * np.sqrt(2 / np.count_nonzero(variance < 2 * variance.min()))
    assert abs(true_over_claimed(np.mean([one.fields[0].noise.variance for one in found], axis=0)) - 1) < allowed
    smoothed_once = healpy.smoothing(variance, sigma=np.sqrt(4 / (3 * nside)), lmax=60)
    assert abs(true_over_claimed(smoothed_once) - 1) > allowed
