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

SIMULATIONS = 1500


def estimates_of(operators, count=SIMULATIONS, maps=slice(None), **options):
    rng = np.random.default_rng(1)
    return [operators.estimate(galaxies.sky(rng, **options)[maps], check=False) for _ in range(count)]


def failures(expected, estimates):
    vectors = np.array([estimate.vector for estimate in estimates])
    return [row for row in assess(expected, vectors) if row.passed is False]


@pytest.mark.long
def test_counts_and_shear_have_their_claimed_means_and_errors():
    true_dipole = np.array([0.03, -0.02, 0.01])
    estimates = estimates_of(galaxies.operators(), extra=true_dipole @ [X, Y, Z])
    expected = galaxies.operators().expected
    assert failures(expected, estimates) == []
    assert failures(replace(expected, covariance=expected.covariance / 1.1**2), estimates)

    residuals = np.array([estimate.dipoles["counts"].vector for estimate in estimates]) - true_dipole
    whitened = np.linalg.solve(np.linalg.cholesky(estimates[0].dipoles["counts"].covariance), residuals.T)
    assert np.abs(whitened.mean(axis=1)).max() < 4 / np.sqrt(SIMULATIONS)
    assert np.abs(np.cov(whitened) - np.eye(3)).max() < 4 * np.sqrt(2 / SIMULATIONS)


def test_the_dipole_is_as_good_as_generalised_least_squares():
    is_kept = MASK > 0
    degrees = np.sqrt(np.arange(len(ELL) ** 2)).astype(int)
    modes = toy.synthesis_matrix(8, toy.STOKES["T"], ELL[-1])[0, :, 0][:, is_kept]
    covariance = modes.T * FIDUCIAL["00"][degrees] @ modes + np.diag(1 / (80 * SELECTION[is_kept]))
    fitted_maps = np.array([X, Y, Z, np.ones(X.size)])[:, is_kept]
    best_covariance = np.linalg.inv(fitted_maps @ np.linalg.solve(covariance, fitted_maps.T))[:3, :3]

    dipole = galaxies.operators().estimate(galaxies.sky(np.random.default_rng(0))).dipoles["counts"]
    ratios = scipy.linalg.eigvalsh(dipole.covariance, best_covariance)
    assert 1 - 1e-6 < ratios.min() < ratios.max() < 1.01
    assert dipole.direction_deg == pytest.approx(np.ravel(hp.vec2ang(dipole.vector, lonlat=True)))


def test_the_shot_noise_follows_the_mean_that_the_map_has():
    """The map has a quarter of the model's objects, so the model's shot noise would leave 3/4 of the true one."""
    operators = galaxies.operators()
    nbands = len(operators.expected.ell)
    vectors = np.array([estimate.vector for estimate in estimates_of(operators, 400, mean_count=20)])
    residual_sums = (vectors - operators.expected.vector)[:, :nbands].sum(axis=1)
    allowed = 4 * residual_sums.std() / np.sqrt(len(residual_sums))
    shot_noise = 4 * np.pi / X.size / (20 * 0.7)
    assert abs(residual_sums.mean()) < allowed < 0.75 * nbands * shot_noise / 4
    with pytest.warns(hl.AnalysisWarning, match=r"mean count is 0\.2\d+ times"):
        operators.estimate(galaxies.sky(np.random.default_rng(0), mean_count=20))


@pytest.mark.long
def test_measuring_the_mean_adds_its_scatter_to_the_covariance():
    """One band of many modes, under a cap that has few of the strong large-scale ones."""
    z = hp.pix2vec(16, np.arange(3072))[2]
    cl = np.r_[0, 0, 0.02 + 2e-5, np.full(45, 2e-5)]
    settings = {"nside": 16, "lmax": 40, "signal_lmax": 47, "mask": 1.0 * (z > 0.3), "bins": [20, 41], "qml": False}
    entry = {"tracer": "counts", "noise": {"mean_count": 1e7}, "pixel_window": False}
    counts = experiment(entry, fiducial={"00": cl}, weights=[{"apodised_deg": 20}], **settings)
    operators = hl.precompute(counts)
    with_known_mean = hl.precompute(counts.replace(maps=[entry | {"tracer": "density"}]))

    count = 3000
    simulations = (hl.simulate(counts, seed=1, index=index) for index in range(count))
    scatter = np.std([operators.estimate(sky, check=False).vector for sky in simulations])
    allowed = 4 / np.sqrt(count) + 0.02
    assert abs(scatter / operators.expected.errors["00"][0] - 1) < allowed
    assert scatter / with_known_mean.expected.errors["00"][0] - 1 > allowed


def test_many_templates_are_removed_with_no_bias():
    rng = np.random.default_rng(5)
    templates = np.array([hp.smoothing(rng.standard_normal(X.size), 0.3) for _ in range(50)])
    operators = hl.precompute(experiment(COUNTS | {"templates": templates}))
    contamination = 0.02 * templates.sum(axis=0)
    contamination -= np.average(contamination, weights=MASK * SELECTION)
    assert failures(operators.expected, estimates_of(operators, maps=slice(1), extra=contamination)) == []
    without_templates = hl.precompute(experiment(COUNTS))
    assert operators.expected.errors["00"][0] > 1.2 * without_templates.expected.errors["00"][0]


def test_spectra_are_keyed_as_in_sacc_from_either_side(tmp_path):
    sky = galaxies.sky(np.random.default_rng(0))
    original = galaxies.operators().estimate(sky)
    galaxies.operators().save(tmp_path / "operators.h5")
    hl.Operators.load(tmp_path / "operators.h5").estimate(sky).save(tmp_path / "estimate.h5")
    estimate = hl.Estimate.load(tmp_path / "estimate.h5")
    np.testing.assert_array_equal(estimate.vector, original.vector)
    assert estimate.tracers == {"counts": "counts", "shear": "shear"}
    assert str(estimate.dipoles["counts"]) == str(original.dipoles["counts"])
    assert [list(pair.cl) for pair in estimate.pairs.values()] == [["00"], ["0e", "0b"], ["ee", "bb", "eb"]]

    backward = estimate.pair("shear", "counts")
    np.testing.assert_array_equal(estimate.pair("counts", "shear").cl["0e"], backward.cl["e0"])
    np.testing.assert_allclose(backward.predict({"e0": SHAPE})["e0"], SHAPE[2:15], rtol=0.02)
    np.testing.assert_allclose(estimate.mean(FIDUCIAL), galaxies.operators().expected.vector)


def test_tracers_cross_with_the_cmb():
    cmb = {"beam": {"fwhm_arcmin": 300}, "noise": {"rms": 2}}
    lensing = {"tracer": "convergence", "noise": {"spectrum": np.full(len(SHAPE), 1e-6)}}
    tt = hl.Experiment.from_dict({"nside": 8, "lmax": 9, "mask": "none", "maps": [cmb]}).fiducial["tt"]
    pair_fiducials = {
        "cmb x convergence": {"00": 0.4 * np.sqrt(tt * FIDUCIAL["ee"])},
        "convergence x convergence": FIDUCIAL["ee"],
    }
    crossed = experiment(cmb, lensing, fields="TQU", fiducial=None, pair_fiducials=pair_fiducials, bins=3, lmax=10)
    report = hl.validate(crossed, count=600)
    assert report.failures == []
    assert list(report.expected.pair("cmb", "convergence").cl) == ["00", "e0", "b0"]
    assert report.expected.pair("cmb", "cmb").cl.keys() >= {"tt", "te"}
    without_labels = {name: cl for name, cl in crossed.fiducial.items() if " " not in name}
    with pytest.raises(hl.InputError, match="no 'cmb x convergence 00'"):
        report.expected.mean(without_labels | {"00": SHAPE})


def test_with_no_fiducial_a_smooth_fit_gives_about_the_true_errors():
    labels = {"00": "counts x counts 00", "0e": "counts x shear 0e", "ee": "shear x shear ee"}
    rng = np.random.default_rng(3)
    ratios = []
    for _ in range(8):
        counts, shear = galaxies.sky(rng)
        fitted = experiment(COUNTS | {"file": counts, "noise": "poisson"}, SHEAR | {"file": shear}, fiducial=None)
        ratios.append([fitted.fiducial[label][9] / FIDUCIAL[kind][9] for kind, label in labels.items()])
    assert np.abs(np.mean(ratios, axis=0) - 1).max() < 4 * np.std(ratios, axis=0).max() / np.sqrt(8) < 0.5

    wrong = fitted.replace(fiducial={kind: 20 * cl for kind, cl in FIDUCIAL.items()})
    refitted = hl.refit_fiducial(wrong, hl.precompute(wrong).estimate(fitted.read_maps(), check=False))
    for label in (labels["00"], labels["ee"]):
        assert refitted.fiducial[label][9] == pytest.approx(fitted.fiducial[label][9], rel=0.25)


def test_a_term_can_be_added_to_the_covariance(tmp_path):
    expected = galaxies.operators().expected
    term = 0.01 * np.outer(expected.vector, expected.vector)
    np.savetxt(tmp_path / "term.txt", term)
    widened = hl.correct(expected, covariance=tmp_path / "term.txt")
    np.testing.assert_allclose(widened.covariance, expected.covariance + term)
    np.testing.assert_allclose(widened.pair("counts", "counts").covariance, widened.covariance[:13, :13])
    for wrong, message in ((term[1:], "shape"), (np.triu(term), "symmetric"), (-expected.covariance, "takes away")):
        with pytest.raises(hl.InputError, match=message):
            hl.correct(expected, covariance=wrong)
    with pytest.raises(hl.InputError, match="twice"):
        hl.correct(widened, covariance=term)


def test_gaussian_counts_that_would_be_negative_give_a_warning():
    with pytest.warns(hl.AnalysisWarning, match="too much for Gaussian counts"):
        assert hl.simulate(experiment(COUNTS, fiducial={"00": 0.05 * SHAPE}), seed=1).min() == 0


def test_counts_on_car_pixels_follow_the_pixels_areas():
    cards = car_maps.header(step=10, lon=5, lat=-85)
    _, latitudes = car_maps.angles(cards, (18, 36))
    settings = {"nside": None, "signal_lmax": 12, "lmax": 10, "mask": car_maps.enmap(np.abs(latitudes) > 10, cards)}
    on_car = experiment({"tracer": "counts", "noise": {"per_arcmin2": 1e-4}}, **settings)
    mean_counts = hl.simulate(on_car, seed=0, signal=False, noise_scale=1e-12)
    np.testing.assert_allclose(mean_counts, 1e-4 * 600**2 * np.cos(np.radians(latitudes)), rtol=0.005)
    assert hl.validate(on_car, count=1000).failures == []
    assert hl.validate(on_car, count=1000, noise_scale=1.1).failures
