"""Maps and masks that are finer than the analysis."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.pixels.window import pixel_window
from tests.config.files import write

FINE, NSIDE, LMAX = 64, 16, 32
NPIX = 12 * FINE**2
HOLES = (np.random.default_rng(0).random(NPIX) > 0.002) * (np.abs(hp.pix2vec(FINE, np.arange(NPIX))[2]) > 0.15)
HITS = 1.0 + 9 * (np.arange(NPIX) % 2)


def experiment(entry, **keys):
    settings = {
        "nside": NSIDE,
        "lmax": LMAX,
        "mask": HOLES,
        "maps": [entry],
        "qml": False,
        "weights": "equal",
        "bins": 4,
    }
    return hl.Experiment.from_dict(settings | {"probes": 0} | keys)


@pytest.mark.parametrize("mask", [HOLES, {"galactic_cut_deg": 11}])
def test_no_masked_pixel_is_read(mask):
    sky = 50 * np.random.default_rng(1).standard_normal(NPIX)
    kept = HOLES > 0 if mask is HOLES else np.abs(hp.pix2ang(FINE, np.arange(NPIX), lonlat=True)[1]) >= 11
    made = experiment({"file": np.where(kept, sky, np.resize([np.nan, 1e9, hp.UNSEEN], NPIX))}, mask=mask)
    inside = made.analysis.survey.masks[0] > 0
    assert np.array_equal(inside, hp.ud_grade(kept * 1.0, NSIDE) == 1)
    np.testing.assert_allclose(made.read_maps()[inside], hp.ud_grade(sky, NSIDE)[inside])


NOISES = {
    "hits": {"rms": 60, "hits": HITS},
    "variances": {"variance": 60**2 * HITS.mean() / HITS},
    "a spectrum": {"spectrum": {"tt": 0.9 * (1 + 20 / (np.arange(600) + 10))}},
}


@pytest.mark.parametrize(("noise", "has_window"), [("hits", True), ("variances", False), ("a spectrum", True)])
def test_healpy_s_fine_skies_are_unbiased_only_if_their_resolution_is_known(noise, has_window):
    rng, count, top = np.random.default_rng(2), 150, 3 * FINE - 1
    np.random.seed(2)  # noqa: NPY002  (healpy draws its skies from it)
    entry = {"file": np.ones(NPIX), "noise": NOISES[noise], "pixel_window": has_window}
    made = experiment(entry)
    cl = made.fiducial["tt"][: top + 1] * (pixel_window(FINE, top) ** 2 if has_window else 1)

    def sky():
        if noise != "a spectrum":
            return hp.synfast(cl, FINE) + 60 * np.sqrt(HITS.mean() / HITS) * rng.standard_normal(NPIX)
        white = np.sqrt(0.9 / hp.nside2pixarea(FINE)) * rng.standard_normal(NPIX)
        return hp.synfast(cl + NOISES[noise]["spectrum"]["tt"][: top + 1] - 0.9, FINE) + white

    skies = [hp.ud_grade(sky(), NSIDE) for _ in range(count)]

    def pulls(operators):
        expected, vectors = operators.expected, np.array([operators.estimate(one, check=False).vector for one in skies])
        return (vectors.mean(axis=0) - expected.vector) / np.sqrt(expected.covariance.diagonal() / count)

    assert np.abs(pulls(hl.precompute(made))).max() < 3.5
    naive = experiment({"noise": {"rms": 15}, "pixel_window": has_window}, signal_lmax=3 * NSIDE - 1)
    assert np.abs(pulls(hl.precompute(naive))).max() > 3.5


@pytest.mark.long
def test_the_polar_caps_get_their_own_pixel_window(monkeypatch):
    np.random.seed(3)  # noqa: NPY002
    caps, count = np.abs(hp.pix2vec(128, np.arange(12 * 128**2))[2]) > 0.7, 100
    made = experiment({"file": np.ones(caps.size), "beam": {"fwhm_arcmin": 90}}, mask=caps, nside=32, lmax=81, bins=10)
    cl = made.fiducial["tt"][:256] * (hp.gauss_beam(np.radians(1.5), 255) * pixel_window(128, 255)) ** 2
    skies = [hp.ud_grade(hp.synfast(cl, 128, lmax=255), 32) for _ in range(count)]

    def pull(operators):
        expected, vectors = operators.expected, [operators.estimate(one, check=False).vector for one in skies]
        fit = np.linalg.solve(expected.covariance, shape := expected.vector * expected.ell**2)
        return (np.mean(vectors, axis=0) - expected.vector) @ fit * np.sqrt(count / (shape @ fit))

    assert abs(pull(hl.precompute(made))) < 3
    monkeypatch.setattr("hybrid_likelihood.hybrid.moments.with_local_window", lambda component, means, survey: means)
    assert pull(hl.precompute(made)) < -3


def test_the_finer_grid_is_modelled_only_where_it_could_move_a_fit():
    sharp, smooth = (experiment({"file": np.ones(NPIX), "beam": {"fwhm_arcmin": width}}) for width in (5, 500))
    assert [(one.fine_nside, one.signal_lmax) for one in sharp.analysis.survey] == [(FINE, 3 * FINE - 1)]
    assert [(one.fine_nside, one.signal_lmax) for one in smooth.analysis.survey] == [(None, 3 * NSIDE - 1)]


def test_a_top_level_nside_brings_maps_to_one_resolution_and_simulations_stand_in_for_them(tmp_path):
    maps = [{"file": np.ones(npix), "beam": "none", "noise": {"rms": 20}} for npix in (NPIX, 12 * NSIDE**2)]
    assert [observed.nside for observed in experiment({}, maps=maps, nside=None).analysis.survey] == [4 * NSIDE, NSIDE]
    made = experiment({}, maps=maps)
    assert [one.fields[0].noise.variance for one in made.analysis.survey] == [25, 400]
    skies = hl.simulate(made, seed=1)
    files = [write(tmp_path / f"{k}.fits", sky, column_units="uK") for k, sky in enumerate(skies)]
    np.testing.assert_allclose(made.read_maps(files), skies)
    with pytest.raises(hl.InputError, match="set up for nside 16"):
        made.read_maps([files[0], write(tmp_path / "fine.fits", np.ones(NPIX), column_units="uK")])


def test_small_holes_cost_a_low_resolution_map_little_sky_and_a_large_loss_is_reported():
    mask = HOLES * (np.random.default_rng(3).random(NPIX) > 0.01)
    entry = {"noise": {"rms": 1}, "low_resolution": {"nside": 8, "noise": {"rms": 1}}}
    share = hp.ud_grade(mask * 1.0, 8)

    def kept(**qml):
        return experiment(entry, nside=FINE, mask=mask, qml=qml or None).analysis.low_resolution.masks[0]

    assert np.array_equal(kept(mask_threshold=0.5), share >= 0.5)
    assert np.array_equal(kept(), share >= 0.9)
    report = f"keeps {np.mean(share == 1):.1%} of the sky, of the {mask.mean():.1%} .* Lower qml.mask_threshold"
    with pytest.warns(hl.AnalysisWarning, match=report):
        assert np.array_equal(kept(mask_threshold=1), share == 1)
    own = experiment({}, nside=8, lmax=16, mask={"file": mask, "threshold": 0.8})
    assert np.array_equal(own.analysis.survey.masks[0], share >= 0.8)
