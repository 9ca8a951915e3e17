"""`noise: auto` against the noise that was put in."""

import healpy
import numpy as np
import pytest

import hybrid_likelihood as hl
from validation.tools.cases import holes

NSIDE = 32
LMAX = 64
NPIX = 12 * NSIDE**2
SETTINGS = {"nside": NSIDE, "lmax": LMAX, "mask": {"galactic_cut_deg": 15}}


def true_and_measured_surveys(noises, beams, fields="T"):
    """Simulate maps with some noises and beams, and measure the noises in them."""

    def experiment_with(entries):
        maps = [{"beam": {"fwhm_arcmin": beam}, **entry} for beam, entry in zip(beams, entries, strict=True)]
        return hl.Experiment.from_dict(SETTINGS | {"fields": fields, "maps": maps})

    truth = experiment_with([{"noise": noise} for noise in noises])
    simulation = hl.simulate(truth, seed=3)
    if fields == "T":
        simulation[0] += 500  # a monopole that the other maps lack
    measured = experiment_with([{"file": values, "noise": "auto"} for values in simulation])
    return truth.analysis.survey, measured.analysis.survey


def mean_level(survey):
    """The noise spectrum of the first row, averaged over the maps."""
    return np.mean([observed.noise.level(LMAX)[:, 0] for observed in survey], axis=0)


@pytest.mark.parametrize(
    ("rms", "beams", "fields"),
    [((30, 60), (120, 120), "T"), ((40, 40), (100, 200), "T"), ((2, 4, 3), (120,) * 3, "TQU")],
)
def test_white_levels_are_found_whatever_the_beams(rms, beams, fields):
    truth, measured = true_and_measured_surveys([{"rms": value} for value in rms], beams, fields)
    # One map's share of the difference is known to about 3 sqrt(2 / modes), as the sky adds to its scatter.
    tolerance = 3 * 3 * np.sqrt(2 / (0.7 * (3 * NSIDE) ** 2))
    for true_map, measured_map in zip(truth, measured, strict=True):
        np.testing.assert_allclose(measured_map.noise.level(LMAX), true_map.noise.level(LMAX), rtol=tolerance)
    if rms[0] != rms[1]:
        assert not np.allclose(measured[0].noise.level(LMAX), truth[1].noise.level(LMAX), rtol=tolerance)


def test_a_red_spectrum_is_followed():
    noise = {"rms": 30, "spectrum": 60 / (np.arange(3 * NSIDE) + 5.0)}
    truth, measured = true_and_measured_surveys([noise] * 2, (120, 120))
    ratio = mean_level(measured)[15:] / mean_level(truth)[15:]
    assert np.abs(ratio - 1).max() < 3 * np.sqrt(2 / 200)
    first_level = measured[0].noise.level(LMAX)[:, 0]
    assert first_level[15] > 1.5 * first_level[LMAX]


def test_noise_that_a_beam_has_made_steep_is_followed_under_holes():
    """A band's mean, and what the holes leak, both lie well above the spectrum at the band's centre."""
    nside = 64
    lmax = 3 * nside - 1
    spectrum = healpy.gauss_beam(np.radians(170 / 60), lmax) ** 2
    np.random.seed(0)  # noqa: NPY002  (healpy draws its maps from it)
    maps = [{"file": healpy.synfast(spectrum, nside), "beam": "none", "noise": "auto"} for _ in range(2)]
    mask = holes(nside, 40, 0, 2)
    survey = hl.Experiment.from_dict({"lmax": 128, "signal_lmax": lmax, "mask": mask, "maps": maps}).analysis.survey

    ell = np.arange(90, 129)
    measured = np.mean([observed.noise.level(lmax)[ell, 0] for observed in survey], axis=0)
    modes = 0.6 * np.sum(2 * ell + 1)  # the taper leaves about that share of the sky
    assert np.mean(measured / spectrum[ell]) == pytest.approx(1, abs=3 * np.sqrt(2 / modes))


def test_an_uneven_pattern_is_followed():
    variance = np.linspace(400, 3600, NPIX)
    truth, measured = true_and_measured_surveys([{"variance": variance}] * 2, (120, 120))
    assert np.corrcoef(measured[0].fields[0].noise.variance, variance)[0, 1] > 0.9
    assert not truth[0].noise.coloured


def test_even_noise_gets_no_pattern():
    _, measured = true_and_measured_surveys([{"rms": 30}] * 2, (120, 120))
    assert isinstance(measured[0].fields[0].noise.variance, float)


@pytest.mark.parametrize("follows_hits", [True, False])
def test_coloured_noise_takes_the_pattern_of_the_hits_only_if_it_has_it(follows_hits):
    hits = np.linspace(0.3, 3, NPIX)
    noise = {"spectrum": 20 * np.exp(-((np.arange(3 * NSIDE) / 50) ** 2)), "hits": hits}
    if not follows_hits:
        noise["rms"] = 40  # the hits then belong to this white noise alone
    experiment = hl.Experiment.from_dict(SETTINGS | {"maps": [{"noise": noise}] * 2})
    maps = [{"file": values, "noise": {"auto": True, "hits": hits}} for values in hl.simulate(experiment, seed=3)]
    truth = experiment.analysis.survey
    measured = hl.Experiment.from_dict(SETTINGS | {"maps": maps}).analysis.survey

    pattern = measured[0].fields[0].noise.coloured[0].pattern
    if follows_hits:
        assert np.ptp(pattern * hits) < 0.05  # the pattern is smoothed on the scale of the noise
    else:
        assert pattern is None

    # The taper leaves about 60% of the sky, and noise that follows the hits has fewer independent modes again.
    sky_fraction = 0.6
    if follows_hits:
        sky_fraction *= np.mean(1 / hits) ** 2 / np.mean(1 / hits**2)
    ell = np.arange(15, LMAX + 1)

    def largest_deviation(level):
        """In standard errors, of a noise spectrum's mean over the whole range or over a third of it."""
        deviations = []
        for band in ell, *np.array_split(ell, 3):
            mode_counts = sky_fraction * (2 * band + 1)
            ratio = np.average(level[band] / mean_level(truth)[band], weights=mode_counts)
            deviations.append(abs(ratio - 1) / np.sqrt(2 / mode_counts.sum()))
        return max(deviations)

    # The maps' difference measures the sum of their noises. How the two share it is less certain.
    level = mean_level(measured)
    assert largest_deviation(level) < 3
    np.testing.assert_allclose(measured[0].noise.level(LMAX)[15:], truth[0].noise.level(LMAX)[15:], rtol=0.3)
    for wrong_level in 0.85 * level, 1.15 * level, np.roll(level, 5):
        assert largest_deviation(wrong_level) > 3


def test_an_inverse_variance_weight_sees_as_much_noise_as_the_pattern_claims():
    nside = 128
    rng = np.random.default_rng(1)
    x, _, _ = healpy.pix2vec(nside, np.arange(12 * nside**2))
    variance = 1e3 / (1 + 30 * np.exp(-((np.arccos(x) / 0.3) ** 2)))
    maps = [{"file": np.sqrt(variance) * rng.standard_normal(len(variance)), "noise": "auto"} for _ in range(2)]
    measured = hl.Experiment.from_dict({"lmax": LMAX, "mask": "none", "maps": maps}).analysis.survey

    def true_over_claimed_error(claimed_variance):
        return np.sqrt(np.sum(variance**2 / claimed_variance**4) / np.sum(claimed_variance**-2.0))

    n_deep_pixels = np.count_nonzero(variance < 2 * variance.min())
    tolerance = 3 * np.sqrt(2 / n_deep_pixels)
    measured_variance = np.mean([observed.fields[0].noise.variance for observed in measured], axis=0)
    assert abs(true_over_claimed_error(measured_variance) - 1) < tolerance
    smoothed_once = healpy.smoothing(variance, sigma=np.sqrt(4 / (3 * nside)), lmax=60)
    assert abs(true_over_claimed_error(smoothed_once) - 1) > tolerance
