"""Unclustered objects and randomly turned shapes, whose spectra are zero however they were selected and weighted."""

import re
import warnings

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import hybrid_likelihood as hl
from hybrid_likelihood.galaxies import shared_objects
from hybrid_likelihood.galaxies.pooling import ratio_map
from hybrid_likelihood.sphere.pixels.apodise import apodise
from hybrid_likelihood.sphere.pixels.grids import healpix
from tests.experiments.galaxies import unit_alm

NSIDE, LMAX = 16, 31
NPIX = 12 * NSIDE**2
X, Y, Z = hp.pix2vec(NSIDE, np.arange(NPIX))
CUT = 1.0 * (np.abs(Z) > 0.25)
FAINT = np.full(3 * NSIDE, 1e-10)
SETTINGS = {
    "nside": NSIDE,
    "lmax": LMAX,
    "signal_lmax": 3 * NSIDE - 1,
    "coordinates": "equatorial",
    "mask": CUT,
    "fiducial": {"00": FAINT, "ee": FAINT},
    "bins": 10,
    "qml": False,
    "weights": ["equal"],
    "probes": "none",
}


def experiment(*maps, **keys):
    return hl.Experiment.from_dict(SETTINGS | {"maps": [{"tracer": "counts"} | entry for entry in maps]} | keys)


def deviation(galaxy_survey, spectrum="00"):
    """The inverse-variance mean of the band powers of an experiment's own map, in standard deviations."""
    with warnings.catch_warnings(action="ignore"):
        estimate = hl.precompute(galaxy_survey).estimate(galaxy_survey.read_maps(), check=False)
    weights = estimate.errors[spectrum] ** -2.0
    return weights @ estimate.cl[spectrum] / np.sqrt(weights.sum())


def objects(count, seed=0):
    rng = np.random.default_rng(seed)
    return Table({"ra": rng.uniform(0, 360, count), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))})


def pixels(rows, nside=NSIDE):
    return hp.ang2pix(nside, rows["ra"], rows["dec"], lonlat=True)


def saved(rows, folder, name="objects.fits"):
    rows.write(folder / name)
    return str(folder / name)


@pytest.fixture(scope="module")
def holes():
    """A mask of nside 128 with a Galactic cut and 300 stars."""
    mask = 1.0 * (np.abs(hp.pix2vec(128, np.arange(12 * 128**2))[2]) > 0.3)
    stars = objects(300, seed=5)
    for centre in hp.ang2vec(stars["ra"], stars["dec"], lonlat=True):
        mask[hp.query_disc(128, centre, np.radians(1.3))] = 0
    return mask


def expected_counts(galaxy_survey):
    counts = galaxy_survey.analysis.survey[0].counts
    return counts.expected * (counts.mask > 0)


@pytest.mark.parametrize("is_finer", [False, True])
@pytest.mark.parametrize("has_selection", [False, True])
def test_the_covered_fraction_of_a_pixel_is_its_selection_once(holes, is_finer, has_selection, tmp_path):
    rows = objects(600_000)
    fraction = hp.ud_grade(holes, NSIDE)
    entry = {"catalogue": saved(rows[holes[pixels(rows, 128)] > 0], tmp_path)}
    if has_selection:
        entry["selection"] = fraction
    galaxy_survey = experiment(entry, mask={"file": holes, "threshold": 0.5} if is_finer else fraction)
    kept = fraction >= 0.5 if is_finer else fraction > 0
    np.testing.assert_allclose(expected_counts(galaxy_survey), len(rows) / NPIX * fraction * kept, rtol=0.01)
    assert abs(deviation(galaxy_survey)) < 3.5


def test_objects_in_the_holes_of_a_finer_mask_are_cut(holes, tmp_path):
    rows = objects(200_000)
    galaxy_survey = experiment({"catalogue": saved(rows, tmp_path)}, mask={"file": holes, "threshold": 0.5})
    assert np.array_equal(galaxy_survey.read_maps(), np.bincount(pixels(rows), holes[pixels(rows, 128)], NPIX))
    assert abs(deviation(galaxy_survey)) < 3.5


def test_a_taper_is_a_weight_even_beside_a_covered_fraction(holes):
    fraction = hp.ud_grade(holes, NSIDE)
    taper = apodise(CUT, 25)
    counts = np.random.default_rng(0).poisson(100 * fraction)
    galaxy_survey = experiment({"file": counts}, mask=[taper, fraction])
    np.testing.assert_allclose(expected_counts(galaxy_survey), 100 * fraction * (taper > 0), rtol=0.01)
    with pytest.raises(hl.InputError, match=r"neither proportional to the mask .* Give the map a 'selection'"):
        experiment({"file": np.random.default_rng(0).poisson(100 * (1 + taper))}, mask=taper)


def test_a_covered_fraction_that_a_taper_multiplies_is_refused():
    rng = np.random.default_rng(0)
    fraction = np.where(rng.uniform(size=NPIX) < 0.2, 0.85, 1)
    taper = apodise(CUT, 25)
    counts = rng.poisson(1000 * fraction)
    with pytest.raises(hl.InputError, match="neither proportional to the mask"):
        experiment({"file": counts}, mask=fraction * taper)
    galaxy_survey = experiment({"file": counts, "selection": fraction}, mask=fraction * taper)
    np.testing.assert_allclose(expected_counts(galaxy_survey), 1000 * fraction * (taper > 0), rtol=0.01)


def test_an_edge_that_two_finer_masks_share_counts_once(holes):
    other = 1.0 * (np.abs(hp.pix2vec(128, np.arange(holes.size))[2]) > 0.3)
    other[np.random.default_rng(0).integers(0, holes.size, 9000)] = 0
    fraction = hp.ud_grade(holes * other, NSIDE)
    entry = {"file": np.round(1e5 * fraction)}
    galaxy_survey = experiment(entry, mask=[{"file": mask, "threshold": 0.5} for mask in (holes, other)])
    kept = galaxy_survey.analysis.survey[0].masks[0] > 0
    np.testing.assert_allclose(expected_counts(galaxy_survey), 1e5 * fraction * kept, rtol=1e-4)


def test_operators_that_took_a_covered_fraction_for_a_weight_refuse_its_counts(holes):
    fraction = hp.ud_grade(holes, NSIDE)
    rng = np.random.default_rng(0)
    operators = hl.precompute(experiment({"noise": {"mean_count": 100}}, mask=fraction))
    operators.estimate(rng.poisson(100, NPIX))
    with pytest.raises(hl.InputError, match="counts fall where the mask does"):
        operators.estimate(rng.poisson(100 * fraction))


def partial_map(counts, folder):
    hp.write_map(folder / "counts.fits", np.where(counts > 0, counts, hp.UNSEEN), partial=True, dtype=float)
    return str(folder / "counts.fits")


@pytest.mark.parametrize("mean", [0.1, 1, 4])
def test_the_pixels_that_a_partial_map_leaves_out_are_empty_inside_the_mask(mean, tmp_path):
    counts = np.random.default_rng(0).poisson(mean, NPIX) * CUT
    galaxy_survey = experiment({"file": partial_map(counts, tmp_path)})
    assert np.array_equal(galaxy_survey.read_maps(), counts)
    assert np.array_equal(galaxy_survey.analysis.survey[0].masks[0], CUT)
    assert abs(deviation(galaxy_survey)) < 3.5


def test_a_partial_map_gives_its_own_footprint_only_if_no_pixel_could_be_empty(tmp_path):
    rng = np.random.default_rng(0)
    with pytest.raises(hl.InputError, match="Give the survey's footprint as the 'mask'"):
        experiment({"file": partial_map(rng.poisson(1, NPIX) * CUT, tmp_path)}, mask="none")
    for counts in (rng.poisson(50, NPIX), rng.poisson(1, NPIX)):  # the second lists its zeros
        with pytest.warns(hl.AnalysisWarning, match="have no value"):
            galaxy_survey = experiment({"file": np.where(CUT, counts, np.nan)}, mask="none")
        assert np.array_equal(galaxy_survey.analysis.survey[0].masks[0], CUT)


COMPLETENESS = np.where(X > 0, 1, 0.15) * (1 - 0.5 * Y**2)


@pytest.mark.parametrize("as_maps", [False, True])
def test_shot_noise_follows_weights_that_vary_over_the_sky(as_maps, tmp_path):
    rows = objects(200_000)
    rng = np.random.default_rng(1)
    rows = rows[rng.uniform(size=len(rows)) < COMPLETENESS[pixels(rows)]]
    rows["weight"] = rng.uniform(0.5, 1.5, len(rows)) / COMPLETENESS[pixels(rows)]
    sums, squares = (np.bincount(pixels(rows), rows["weight"] ** power, NPIX) for power in (1, 2))
    entry = {"file": sums, "noise": {"squared_weights": squares}} if as_maps else {"catalogue": saved(rows, tmp_path)}
    entry = {"noise": "poisson"} | entry
    keys = {"weights": [{"file": 1.1 + X}]}
    galaxy_survey = experiment(entry, **keys)
    variance = galaxy_survey.analysis.survey[0].fields[0].noise.variance
    mean_square = 13 / 12  # of a number that is uniform from 0.5 to 1.5
    true_variance = mean_square / COMPLETENESS * NPIX / 200_000
    assert np.median((variance / true_variance)[CUT > 0]) == pytest.approx(1, abs=0.03)
    assert abs(deviation(galaxy_survey)) < 3.5
    uniform = {"file": sums, "noise": {"dispersion": squares @ CUT / (sums @ CUT)}}
    assert deviation(experiment(uniform, **keys)) < -5


def test_a_map_of_weighted_counts_must_give_its_noise():
    with pytest.raises(hl.InputError, match=r"not whole numbers .*squared_weights"):
        experiment({"file": 1.3 * np.random.default_rng(0).poisson(9, NPIX)})


@pytest.mark.parametrize("cause", ["inverse variance", "steeper", "position"])
def test_shape_noise_follows_the_weights_and_the_position(cause, tmp_path):
    rows = objects(6 * NPIX if cause == "position" else 3 * NPIX)
    rng = np.random.default_rng(1)
    sigma = 0.2 + 0.2 * (X[pixels(rows)] > 0) if cause == "position" else rng.uniform(0.1, 0.5, len(rows))
    rows["e1"], rows["e2"] = sigma * rng.standard_normal((2, len(rows)))
    rows["weight"] = sigma ** {"inverse variance": -2.0, "steeper": -3.0, "position": 0.0}[cause]
    entry = {"tracer": "shear", "catalogue": saved(rows, tmp_path), "shear_convention": "galsim"}
    keys = {"mask": "none", "weights": [{"file": 1.1 + X}] if cause == "position" else ["equal"]}
    assert abs(deviation(experiment(entry, **keys), "bb")) < 3.5
    uniform = {"noise": {"sigma_e": np.sqrt(np.average(sigma**2, weights=rows["weight"] ** 2))}}
    assert deviation(experiment(entry | uniform, **keys), "bb") > 5


@pytest.mark.parametrize("tracer", ["counts", "shear"])
def test_the_noise_that_is_subtracted_is_each_objects_product_with_itself(tracer, tmp_path):
    """Under any weight, and from stored operators. Another map of the same survey has the smooth model's noise."""
    rows = objects(NPIX // 2)
    rng = np.random.default_rng(0)
    weight = (1.1 + X) ** 3
    rows["weight"] = rng.lognormal(0, 1, len(rows))
    rows["e1"], rows["e2"] = rng.normal(0, 0.3, (2, len(rows)))
    entry = {"tracer": tracer, "catalogue": saved(rows, tmp_path)}
    if tracer == "shear":
        entry["shear_convention"] = "healpix"
    galaxy_survey = experiment(entry, mask="none", weights=[{"file": weight}])
    hl.precompute(galaxy_survey).save(tmp_path / "operators.h5")
    operators = hl.Operators.load(tmp_path / "operators.h5")
    weight = next(iter(operators.weight_maps.values()))[0]  # as the estimator has normalised it
    sky = galaxy_survey.read_maps()
    sums = np.bincount(pixels(rows), rows["weight"], NPIX)
    if tracer == "counts":
        kind = "00"
        squares = (rows["weight"] / sums.mean()) ** 2
        pseudo_cl = hp.anafast(weight * (sky / sky.mean() - 1), lmax=LMAX, iter=0)
    else:
        kind = "bb"
        squares = (rows["weight"] / sums[pixels(rows)]) ** 2 * (rows["e1"] ** 2 + rows["e2"] ** 2) / 2
        pseudo_cl = hp.anafast([np.zeros(NPIX), *(weight * sky)], lmax=LMAX, iter=0)[2]
    self_pairs = squares @ weight[pixels(rows)] ** 2 * 4 * np.pi / NPIX**2
    last_band = pseudo_cl[22:].mean()

    def subtracted(values):
        component = next(iter(operators.convolved(values).values()))
        return last_band - component.cl[kind][-1]

    assert subtracted(sky) == pytest.approx(self_pairs, rel=0.01)
    assert subtracted(sky * (1 + 1e-5)) != pytest.approx(self_pairs, rel=0.02)


@given(st.integers(0, 2**31), st.floats(1, 30))
def test_a_ratio_that_is_uniform_but_for_chance_stays_one_number(seed, mean):
    rng = np.random.default_rng(seed)
    grid = healpix(8)
    object_pixels = rng.integers(0, grid.npix, int(mean * grid.npix))
    weights = rng.lognormal(0, 0.5, len(object_pixels))
    sums, squares = (np.bincount(object_pixels, weights**power, grid.npix) for power in (1, 2))
    ratio = ratio_map(squares, sums, rng.uniform(size=grid.npix), grid, np.ones(grid.npix, bool))
    assert ratio == pytest.approx(squares.sum() / sums.sum())


@pytest.mark.parametrize("sample_size", [2**16, 2**11])
def test_samples_that_share_objects_are_refused(sample_size, tmp_path, monkeypatch):
    monkeypatch.setattr(shared_objects, "_SAMPLE_SIZE", sample_size)
    rows = objects(50_000)
    rows["z"] = np.linspace(0, 1, len(rows), endpoint=False)
    rows["e1"], rows["e2"] = np.random.default_rng(0).normal(0, 0.3, (2, len(rows)))
    path = saved(rows, tmp_path)
    near = {"channel": "near", "catalogue": {"file": path, "select": {"z": [0, 0.6]}}}
    far = {"channel": "far", "catalogue": saved(rows[rows["z"] >= 0.4], tmp_path, "far.fits")}
    with pytest.raises(hl.InputError, match=r"maps\[0\] and maps\[1\] share about (\d+) of their 30000") as caught:
        experiment(near, far)
    shared_count = int(re.search(r"share about (\d+)", str(caught.value))[1])
    assert shared_count == pytest.approx(10_000, rel=4 / np.sqrt(sample_size / 3) + 1e-4)
    with pytest.raises(hl.InputError, match=r"far\.fits repeats about"):
        experiment({"catalogue": [path, far["catalogue"]]})
    apart = {"channel": "far", "catalogue": {"file": path, "select": {"z": [0.6, 1]}}}
    shapes = {"channel": "shapes", "tracer": "shear", "catalogue": path, "shear_convention": "iau"}
    assert experiment(near, apart, shapes).channels == ("near", "far", "shapes")


def test_samples_whose_positions_are_rounded_are_not_taken_to_share_objects(tmp_path):
    maps = []
    for seed in (1, 2):
        ra, dec = hp.pix2ang(64, pixels(objects(30_000, seed), 64), lonlat=True)
        maps.append({"channel": seed, "catalogue": saved(Table({"ra": ra, "dec": dec}), tmp_path, f"{seed}.fits")})
    assert experiment(*maps).channels == ("1", "2")


def test_a_file_of_counts_is_taken_as_binned():
    """Counts that are summed from pixels four times finer, of a sky with power on those scales too."""
    nside = 8
    rng = np.random.default_rng(0)
    cl = np.r_[0, 0, np.full(12 * nside - 2, 2e-5)]
    settings = SETTINGS | {"nside": nside, "lmax": 21, "mask": "none", "fiducial": {"00": cl}, "signal_lmax": None}
    entry = {"tracer": "counts", "file": np.full(12 * nside**2, 1e6)}
    binned = hl.precompute(hl.Experiment.from_dict(settings | {"maps": [entry]}))
    smooth = hl.precompute(hl.Experiment.from_dict(settings | {"maps": [entry], "signal_lmax": 3 * nside - 1}))
    ratios = []
    for _ in range(60):
        alm = hp.almxfl(unit_alm(rng, len(cl) - 1), np.sqrt(cl))
        counts = 1e6 * (1 + hp.ud_grade(hp.alm2map(alm, 8 * nside), nside))
        bands = [operators.estimate(counts, check=False).vector[-1] for operators in (binned, smooth)]
        ratios.append(np.array(bands) / binned.expected.vector[-1])
    binned_pull, smooth_pull = (np.mean(ratios, axis=0) - 1) / (np.std(ratios, axis=0) / np.sqrt(len(ratios)))
    assert abs(binned_pull) < 3.5 < smooth_pull
