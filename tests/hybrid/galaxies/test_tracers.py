"""Counts and shear from maps to an estimate, on skies that healpy draws and Poisson-samples."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.validation.checks import assess
from tests.experiments import car_maps, galaxies
from tests.experiments.galaxies import COUNTS, ELL, FIDUCIAL, MASK, SELECTION, SHAPE, SHEAR, X, Y, Z, experiment
from tests.oracles import toy

SKIES = 1500


def estimates(operators, count=SKIES, maps=slice(None), **options):
    rng = np.random.default_rng(1)
    return [operators.estimate(galaxies.sky(rng, **options)[maps], check=False) for _ in range(count)]


def failures(expected, vectors):
    return [row for row in assess(expected, np.array(vectors)) if row.passed is False]


def test_counts_and_shear_have_their_claimed_means_and_errors():
    operators, dipole = galaxies.operators(), np.array([0.03, -0.02, 0.01])
    found, expected = estimates(operators, extra=dipole @ [X, Y, Z]), operators.expected
    vectors = [one.vector for one in found]
    assert failures(expected, vectors) == []
    assert failures(replace(expected, covariance=expected.covariance / 1.1**2), vectors)
    dipoles = np.array([one.dipoles["counts"].vector for one in found]) - dipole
    white = np.linalg.solve(np.linalg.cholesky(found[0].dipoles["counts"].covariance), dipoles.T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(SKIES)
    assert np.abs(np.cov(white) - np.eye(3)).max() < 4 * np.sqrt(2 / SKIES)


def test_the_dipole_is_as_good_as_generalised_least_squares():
    kept, degrees = MASK > 0, np.sqrt(np.arange(len(ELL) ** 2)).astype(int)
    modes = toy.synthesis_matrix(8, toy.STOKES["T"], ELL[-1])[0, :, 0][:, kept]
    covariance = modes.T * FIDUCIAL["00"][degrees] @ modes + np.diag(1 / (80 * SELECTION[kept]))
    fitted = np.array([X, Y, Z, X**0])[:, kept]
    best = np.linalg.inv(fitted @ np.linalg.solve(covariance, fitted.T))[:3, :3]
    dipole = galaxies.operators().estimate(galaxies.sky(np.random.default_rng(0))).dipoles["counts"]
    ratios = scipy.linalg.eigvalsh(dipole.covariance, best)
    assert 1 - 1e-6 < ratios.min() < ratios.max() < 1.01
    assert dipole.direction_deg == pytest.approx(np.ravel(hp.vec2ang(dipole.vector, lonlat=True)))


def test_the_shot_noise_follows_the_mean_that_the_map_has():
    operators = galaxies.operators()
    vectors = np.array([one.vector for one in estimates(operators, 400, mean_count=20)])
    weights = (np.arange(vectors.shape[1]) < len(operators.expected.ell)) * 1.0
    values, noise = (vectors - operators.expected.vector) @ weights, weights.sum() * 4 * np.pi / X.size / 20 / 0.7
    assert abs(values.mean()) < 4 * values.std() / np.sqrt(len(values)) < 0.75 * noise / 4
    with pytest.warns(hl.AnalysisWarning, match=r"mean count is 0\.2\d+ times"):
        operators.estimate(galaxies.sky(np.random.default_rng(0), mean_count=20))


def test_measuring_the_mean_adds_its_scatter_to_the_covariance():
    """Bands of many modes, under a cap that has few of the strong large-scale ones."""
    z = hp.pix2vec(16, np.arange(3072))[2]
    cl = (np.arange(48) > 1) * 2e-5 + (np.arange(48) == 2) * 0.02
    keys = {"nside": 16, "lmax": 40, "signal_lmax": 47, "mask": 1.0 * (z > 0.3), "bins": [20, 41], "qml": False}
    entry = {"tracer": "counts", "noise": {"mean_count": 1e7}, "pixel_window": False}
    made = experiment(entry, fiducial={"00": cl}, weights=[{"apodised_deg": 20}], **keys)
    plain = hl.precompute(made.replace(maps=[entry | {"tracer": "density"}])).expected
    operators, count = hl.precompute(made), 3000
    scatter = np.std([operators.estimate(hl.simulate(made, seed=1, index=k), check=False).vector for k in range(count)])
    allowed = 4 / np.sqrt(count) + 0.02
    assert abs(scatter / operators.expected.errors["00"][0] - 1) < allowed < scatter / plain.errors["00"][0] - 1


def test_many_templates_are_removed_with_no_bias():
    rng = np.random.default_rng(5)
    templates = np.array([hp.smoothing(rng.standard_normal(X.size), 0.3) for _ in range(50)])
    operators = hl.precompute(experiment(COUNTS | {"templates": templates}))
    extra = 0.02 * templates.sum(axis=0)
    found = estimates(operators, maps=slice(1), extra=extra - np.average(extra, weights=MASK * SELECTION))
    assert failures(operators.expected, [one.vector for one in found]) == []
    plain = hl.precompute(experiment(COUNTS)).expected
    assert operators.expected.errors["00"][0] > 1.2 * plain.errors["00"][0]


def test_spectra_are_keyed_as_in_sacc_from_either_side(tmp_path):
    galaxies.operators().save(tmp_path / "o.h5")
    sky = galaxies.sky(np.random.default_rng(0))
    before = galaxies.operators().estimate(sky)
    hl.Operators.load(tmp_path / "o.h5").estimate(sky).save(tmp_path / "e.h5")
    estimate = hl.Estimate.load(tmp_path / "e.h5")
    np.testing.assert_array_equal(estimate.vector, before.vector)
    assert estimate.tracers == {"counts": "counts", "shear": "shear"}
    assert str(estimate.dipoles["counts"]) == str(before.dipoles["counts"])
    assert [list(pair.cl) for pair in estimate.pairs.values()] == [["00"], ["0e", "0b"], ["ee", "bb", "eb"]]
    forward, backward = estimate.pair("counts", "shear"), estimate.pair("shear", "counts")
    np.testing.assert_array_equal(forward.cl["0e"], backward.cl["e0"])
    np.testing.assert_allclose(backward.predict({"e0": SHAPE})["e0"], SHAPE[2:15], rtol=0.02)
    np.testing.assert_allclose(estimate.mean(FIDUCIAL), galaxies.operators().expected.vector)


def test_they_cross_with_the_cmb():
    cmb = {"beam": {"fwhm_arcmin": 300}, "noise": {"rms": 2}}
    lensing = {"tracer": "convergence", "noise": {"spectrum": 1e-6 + 0 * SHAPE}}
    alone = hl.Experiment.from_dict({"nside": 8, "lmax": 9, "mask": "none", "maps": [cmb]}).fiducial["tt"]
    pairs = {
        "cmb x convergence": {"00": 0.4 * np.sqrt(alone * FIDUCIAL["ee"])},
        "convergence x convergence": FIDUCIAL["ee"],
    }
    made = experiment(cmb, lensing, fields="TQU", fiducial=None, pair_fiducials=pairs, bins=3, lmax=10)
    report = hl.validate(made, count=600)
    assert report.failures == []
    assert list(report.expected.pair("cmb", "convergence").cl) == ["00", "e0", "b0"]
    assert report.expected.pair("cmb", "cmb").cl.keys() >= {"tt", "te"}
    with pytest.raises(hl.InputError, match="no 'cmb x convergence 00'"):
        report.expected.mean({k: cl for k, cl in made.fiducial.items() if " " not in k} | {"00": SHAPE})


def test_with_no_fiducial_a_smooth_fit_gives_about_the_true_errors():
    rng, ratios = np.random.default_rng(3), []
    for _ in range(8):
        counts, shear = galaxies.sky(rng)
        made = experiment(COUNTS | {"file": counts, "noise": "poisson"}, SHEAR | {"file": shear}, fiducial=None)
        ratios.append(
            [made.fiducial[name][9] / FIDUCIAL[name[-2:]][9] for name in made.fiducial if "b" not in name[-2:]]
        )
    assert np.abs(np.mean(ratios, axis=0) - 1).max() < 4 * np.std(ratios, axis=0).max() / np.sqrt(8) < 0.5
    wrong = made.replace(fiducial={kind: 20 * cl for kind, cl in FIDUCIAL.items()})
    refitted = hl.refit_fiducial(wrong, hl.precompute(wrong).estimate(made.read_maps(), check=False)).fiducial
    for name in ("counts x counts 00", "shear x shear ee"):
        assert refitted[name][9] == pytest.approx(made.fiducial[name][9], rel=0.25)


def test_a_term_can_be_added_to_the_covariance(tmp_path):
    expected = galaxies.operators().expected
    np.savetxt(tmp_path / "v.txt", term := 0.01 * np.outer(expected.vector, expected.vector))
    added = hl.correct(expected, covariance=tmp_path / "v.txt")
    np.testing.assert_allclose(added.covariance, expected.covariance + term)
    np.testing.assert_allclose(added.pair("counts", "counts").covariance, added.covariance[:13, :13])
    for wrong, message in ((term[1:], "shape"), (np.triu(term), "symmetric"), (-expected.covariance, "takes away")):
        with pytest.raises(hl.InputError, match=message):
            hl.correct(expected, covariance=wrong)
    with pytest.raises(hl.InputError, match="twice"):
        hl.correct(added, covariance=term)


def test_gaussian_counts_that_would_be_negative_give_a_warning():
    with pytest.warns(hl.AnalysisWarning, match="too much for Gaussian counts"):
        assert hl.simulate(experiment(COUNTS, fiducial={"00": 0.05 * SHAPE}), seed=1).min() == 0


def test_counts_on_car_pixels_follow_the_pixels_areas():
    cards = car_maps.header(step=10, lon=5, lat=-85)
    lat = car_maps.angles(cards, (18, 36))[1]
    keys = {"nside": None, "signal_lmax": 12, "lmax": 10, "mask": car_maps.enmap(np.abs(lat) > 10, cards)}
    made = experiment({"tracer": "counts", "noise": {"per_arcmin2": 1e-4}}, **keys)
    means = hl.simulate(made, seed=0, signal=False, noise_scale=1e-12)
    np.testing.assert_allclose(means, 1e-4 * 600**2 * np.cos(np.radians(lat)), rtol=0.005)
    assert hl.validate(made, count=1000).failures == []
    assert hl.validate(made, count=1000, noise_scale=1.1).failures
