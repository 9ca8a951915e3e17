"""Maps with their own pixels, coordinates and fields, against skies that healpy and ducc make."""

import healpy as hp
import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.frames import LETTERS
from tests.experiments import car_maps, mixed_grids

SIMULATIONS = 300

pytestmark = pytest.mark.filterwarnings("ignore:The covariance is analytic and unchecked")


def true_sky(experiment, rng):
    """T, E and B of the fiducial, (3, nalm), in the coordinates of the analysis."""
    lmax = experiment.analysis.survey.signal_lmax
    spectra = [experiment.fiducial.get(kind, np.zeros(lmax + 1))[: lmax + 1] for kind in ("tt", "ee", "bb", "te")]
    np.random.seed(rng.integers(2**32))  # noqa: NPY002  (healpy draws from the global generator)
    return hp.synalm(spectra, lmax, new=True)


def observe(experiment, number, alm, rng, turn=True):
    """One map of a sky, made without the package's transforms or rotations."""
    observed = experiment.analysis.survey[number]
    frame = list(experiment._entries.values())[number].grid.frame
    if turn and frame != experiment.coordinates:
        alm = hp.Rotator(coord=[LETTERS[experiment.coordinates], LETTERS[frame]]).rotate_alm(alm)
    beams = [observed.fields[0].transfer, observed.fields[-1].transfer, observed.fields[-1].transfer]
    smoothed = np.array([hp.almxfl(row, beam) for row, beam in zip(alm, beams, strict=True)])
    if len(observed.grid.shape) == 2:
        values = car_maps.sampled(smoothed, *car_maps.angles(mixed_grids.CAR_HEADER, mixed_grids.CAR_SHAPE))
    else:
        values = hp.alm2map(smoothed, observed.nside)
    values = values[: len(observed.stokes)]
    return values + observed.noise.draw(rng).reshape(values.shape)


def pulls(name, count, turn=True):
    """(estimate - expected) / error of each simulation and band power, and the mean chi^2 for each band power."""
    experiment = mixed_grids.experiment(name)
    operators = mixed_grids.operators(name)
    rng = np.random.default_rng(5)
    residuals = []
    for _ in range(count):
        alm = true_sky(experiment, rng)
        maps = [observe(experiment, number, alm, rng, turn) for number in range(len(experiment.analysis.survey))]
        residuals.append(operators.estimate(maps, check=False).vector - operators.expected.vector)
    covariance = operators.expected.covariance
    chi2 = np.sum(residuals * np.linalg.solve(covariance, np.transpose(residuals)).T, axis=1) / len(covariance)
    return np.array(residuals) / np.sqrt(covariance.diagonal()), chi2


@pytest.mark.long
@pytest.mark.parametrize("name", mixed_grids.SETTINGS)
def test_the_estimate_is_unbiased_and_its_covariance_is_right(name):
    band_pulls, chi2 = pulls(name, SIMULATIONS)
    assert np.abs(band_pulls.mean(axis=0)).max() < 4.5 / np.sqrt(SIMULATIONS)
    assert abs(chi2.mean() - 1) < 4 * chi2.std() / np.sqrt(SIMULATIONS) < 0.2


@pytest.mark.parametrize("name", ["car", "frames"])
def test_maps_that_are_taken_to_be_in_the_wrong_frame_fail_that_test(name):
    band_pulls, _ = pulls(name, 30, turn=False)
    assert np.abs(band_pulls.mean(axis=0)).max() > 4.5 / np.sqrt(30)


def test_a_coarse_channel_ends_at_twice_its_nside_and_does_not_hold_the_fine_one_back():
    expected = mixed_grids.operators("resolutions").expected
    assert {name: pair.edges[-1] - 1 for name, pair in expected.pairs.items()} == {
        ("coarse", "coarse"): 16,
        ("coarse", "fine"): 16,
        ("fine", "fine"): 30,
    }
    fine_alone = mixed_grids.experiment("resolutions").replace(maps=mixed_grids.SETTINGS["resolutions"]["maps"][1:])
    errors_alone = hl.precompute(fine_alone).expected.errors["tt"]
    np.testing.assert_allclose(expected.pair("fine", "fine").errors["tt"], errors_alone, rtol=0.01)


def test_each_pair_has_the_spectra_of_its_own_fields():
    pairs = mixed_grids.operators("fields").expected.pairs
    assert {name: set(pair.cl) for name, pair in pairs.items()} == {
        ("t", "t"): {"tt"},
        ("t", "tqu"): {"tt", "te", "tb"},
        ("tqu", "tqu"): {"tt", "te", "ee", "bb", "tb", "eb"},
    }


@pytest.mark.parametrize("name", ["car", "frames", "fields"])
def test_stored_operators_give_the_same_estimate(name, tmp_path):
    experiment = mixed_grids.experiment(name)
    operators = mixed_grids.operators(name)
    operators.save(tmp_path / "operators.h5")
    stored = hl.Operators.load(tmp_path / "operators.h5")
    stored.check(experiment)
    sky = hl.simulate(experiment, seed=1)
    np.testing.assert_array_equal(stored.estimate(sky, check=False).vector, operators.estimate(sky, check=False).vector)


def test_simulations_give_each_map_in_its_own_frame():
    galactic, equatorial = hl.simulate(mixed_grids.experiment("frames"), seed=1, noise_scale=0)
    turned = hp.Rotator(coord=["G", "C"]).rotate_alm(hp.map2alm(galactic, lmax=23, iter=10))
    expected = hp.alm2map(turned, 8)
    assert (np.std(equatorial - expected, axis=1) < 0.1 * np.std(expected, axis=1)).all()
    assert (np.std(equatorial - galactic, axis=1) > np.std(expected, axis=1)).all()


def test_operators_refuse_an_experiment_whose_map_has_another_frame():
    maps = [{**entry, "coordinates": "galactic"} for entry in mixed_grids.SETTINGS["frames"]["maps"]]
    with pytest.raises(hl.InputError, match=r"maps\[1\]\.coordinates"):
        mixed_grids.operators("frames").check(mixed_grids.experiment("frames").replace(maps=maps))
