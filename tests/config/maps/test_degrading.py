"""Maps and masks that are finer than the analysis."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.pixels.window import pixel_window
from tests.config.files import write

FINE = 64  # the nside of the files
NSIDE = 16  # the nside of the analysis
LMAX = 32
NPIX = 12 * FINE**2
IS_OFF_THE_PLANE = np.abs(hp.pix2vec(FINE, np.arange(NPIX))[2]) > 0.15
HOLES = (np.random.default_rng(0).random(NPIX) > 0.002) & IS_OFF_THE_PLANE
HITS = 1.0 + 9 * (np.arange(NPIX) % 2)


def experiment(entry, **keys):
    settings = dict(nside=NSIDE, lmax=LMAX, mask=HOLES, maps=[entry], qml=False, weights="equal", bins=4, probes=0)
    return hl.Experiment.from_dict(settings | keys)


def mean_residual(operators, simulations):
    """Return the simulations' mean band powers less the expected band powers."""
    vectors = [operators.estimate(sky, check=False).vector for sky in simulations]
    return np.mean(vectors, axis=0) - operators.expected.vector


@pytest.mark.parametrize("mask", [HOLES, {"galactic_cut_deg": 11}])
def test_no_masked_pixel_is_read(mask):
    _, latitudes = hp.pix2ang(FINE, np.arange(NPIX), lonlat=True)
    is_kept = HOLES if mask is HOLES else np.abs(latitudes) >= 11
    sky = 50 * np.random.default_rng(1).standard_normal(NPIX)
    rubbish = np.resize([np.nan, 1e9, hp.UNSEEN], NPIX)
    degraded = experiment({"file": np.where(is_kept, sky, rubbish)}, mask=mask)

    is_inside = degraded.analysis.survey.masks[0] > 0
    assert np.array_equal(is_inside, hp.ud_grade(is_kept.astype(float), NSIDE) == 1)
    np.testing.assert_allclose(degraded.read_maps()[is_inside], hp.ud_grade(sky, NSIDE)[is_inside])


WHITE_CL = 0.9
NOISE_CL = WHITE_CL * (1 + 20 / (np.arange(600) + 10))
NOISES = {
    "hits": {"rms": 60, "hits": HITS},
    "variances": {"variance": 60**2 * HITS.mean() / HITS},
    "a spectrum": {"spectrum": {"tt": NOISE_CL}},
}


def draw_fine_map(cl, noise, rng):
    """Draw a sky with healpy, and add the noise that NOISES[noise] describes."""
    if noise == "a spectrum":
        white_noise = np.sqrt(WHITE_CL / hp.nside2pixarea(FINE)) * rng.standard_normal(NPIX)
        return hp.synfast(cl + NOISE_CL[: len(cl)] - WHITE_CL, FINE) + white_noise
    return hp.synfast(cl, FINE) + 60 * np.sqrt(HITS.mean() / HITS) * rng.standard_normal(NPIX)


def largest_bias(operators, simulations):
    """Return the largest bias of a band, in Monte Carlo errors."""
    errors = np.sqrt(operators.expected.covariance.diagonal() / len(simulations))
    return np.abs(mean_residual(operators, simulations) / errors).max()


@pytest.mark.parametrize(("noise", "has_window"), [("hits", True), ("variances", False), ("a spectrum", True)])
def test_healpy_s_fine_skies_are_unbiased_only_if_their_resolution_is_known(noise, has_window):
    rng = np.random.default_rng(2)
    np.random.seed(2)  # noqa: NPY002  (healpy draws its skies from it)
    aware = experiment({"file": np.ones(NPIX), "noise": NOISES[noise], "pixel_window": has_window})
    cl = aware.fiducial["tt"][: 3 * FINE]
    if has_window:
        cl = cl * pixel_window(FINE, 3 * FINE - 1) ** 2
    simulations = [hp.ud_grade(draw_fine_map(cl, noise, rng), NSIDE) for _ in range(150)]
    assert largest_bias(hl.precompute(aware), simulations) < 3.5

    unaware = experiment({"noise": {"rms": 15}, "pixel_window": has_window}, signal_lmax=3 * NSIDE - 1)
    assert largest_bias(hl.precompute(unaware), simulations) > 3.5


def damping_bias(operators, simulations):
    """Return the mean amplitude of a fitted term l^2 C_l, in Monte Carlo errors. A wrong pixel window gives one."""
    expected = operators.expected
    template = expected.vector * expected.ell**2
    weights = np.linalg.solve(expected.covariance, template)
    error = np.sqrt(template @ weights / len(simulations))
    return mean_residual(operators, simulations) @ weights / error


@pytest.mark.long
def test_the_polar_caps_get_their_own_pixel_window(monkeypatch):
    np.random.seed(3)  # noqa: NPY002  (healpy draws its skies from it)
    mask = np.abs(hp.pix2vec(128, np.arange(12 * 128**2))[2]) > 0.7
    caps = experiment({"file": np.ones(mask.size), "beam": {"fwhm_arcmin": 90}}, mask=mask, nside=32, lmax=81, bins=10)
    transfer = hp.gauss_beam(np.radians(1.5), 255) * pixel_window(128, 255)
    cl = caps.fiducial["tt"][:256] * transfer**2
    simulations = [hp.ud_grade(hp.synfast(cl, 128, lmax=255), 32) for _ in range(100)]
    assert abs(damping_bias(hl.precompute(caps), simulations)) < 3

    monkeypatch.setattr(
        "hybrid_likelihood.hybrid.closed_form_moments.with_local_window", lambda component, means, survey: means
    )
    assert damping_bias(hl.precompute(caps), simulations) < -3


def test_the_finer_grid_is_modelled_only_where_it_could_move_a_fit():
    (sharp,) = experiment({"file": np.ones(NPIX), "beam": {"fwhm_arcmin": 5}}).analysis.survey
    assert sharp.fine_nside == FINE
    assert sharp.signal_lmax == 3 * FINE - 1

    (smooth,) = experiment({"file": np.ones(NPIX), "beam": {"fwhm_arcmin": 500}}).analysis.survey
    assert smooth.fine_nside is None
    assert smooth.signal_lmax == 3 * NSIDE - 1


def test_a_top_level_nside_brings_maps_to_one_resolution_and_simulations_stand_in_for_them(tmp_path):
    maps = [{"file": np.ones(npix), "beam": "none", "noise": {"rms": 20}} for npix in (NPIX, 12 * NSIDE**2)]
    two_resolutions = experiment({}, maps=maps, nside=None)
    assert [observed.nside for observed in two_resolutions.analysis.survey] == [FINE, NSIDE]

    one_resolution = experiment({}, maps=maps)
    assert [observed.fields[0].noise.variance for observed in one_resolution.analysis.survey] == [25, 400]

    simulation = hl.simulate(one_resolution, seed=1)
    files = [write(tmp_path / f"{index}.fits", sky, column_units="uK") for index, sky in enumerate(simulation)]
    np.testing.assert_allclose(one_resolution.read_maps(files), simulation)

    fine_file = write(tmp_path / "fine.fits", np.ones(NPIX), column_units="uK")
    with pytest.raises(hl.InputError, match="set up for nside 16"):
        one_resolution.read_maps([files[0], fine_file])


def test_small_holes_cost_a_low_resolution_map_little_sky_and_a_large_loss_is_reported():
    mask = HOLES & (np.random.default_rng(3).random(NPIX) > 0.01)
    entry = {"noise": {"rms": 1}, "low_resolution": {"nside": 8, "noise": {"rms": 1}}}
    kept_share = hp.ud_grade(mask.astype(float), 8)

    def low_resolution_mask(qml):
        return experiment(entry, nside=FINE, mask=mask, qml=qml).analysis.low_resolution.masks[0]

    assert np.array_equal(low_resolution_mask({"mask_threshold": 0.5}), kept_share >= 0.5)
    assert np.array_equal(low_resolution_mask(None), kept_share >= 0.9)

    warning = f"keeps {np.mean(kept_share == 1):.1%} of the sky, of the {mask.mean():.1%} .* Lower qml.mask_threshold"
    with pytest.warns(hl.AnalysisWarning, match=warning):
        assert np.array_equal(low_resolution_mask({"mask_threshold": 1}), kept_share == 1)

    coarse = experiment({}, nside=8, lmax=16, mask={"file": mask, "threshold": 0.8})
    assert np.array_equal(coarse.analysis.survey.masks[0], kept_share >= 0.8)
