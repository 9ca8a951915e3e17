"""The pixel likelihood of maps that each have their own pixels and coordinates, against a dense Gaussian.

The oracle turns each mode of the sky with healpy, and evaluates it at the pixels' positions with ducc's general
transform. So it uses none of the package's grids.
"""

from typing import NamedTuple

import healpy
import numpy as np
import pytest
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.stokes import STOKES
from tests.experiments import car_maps
from tests.experiments.small_surveys import spectra

pytestmark = pytest.mark.filterwarnings("ignore::hybrid_likelihood.AnalysisWarning")

LMAX = 5
MODE_DEGREES = harmonic.real_degrees(LMAX)
FIDUCIAL = spectra(LMAX)
CAR_HEADER = car_maps.header(20.0, lon=20.0, lat=-30.0)
CAR_SHAPE = (4, 7)
NOISE_UK_ARCMIN = 5000.0


class Pixels(NamedTuple):
    """Where the pixels of one map lie, and how large they are."""

    frame: str  # healpy's letter
    lon: np.ndarray
    lat: np.ndarray
    areas: np.ndarray  # in steradians


def healpix_pixels(frame, nside):
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    return Pixels(frame, lon, lat, np.full(lon.shape, healpy.nside2pixarea(nside)))


def car_pixels():
    lon, lat = car_maps.angles(CAR_HEADER, CAR_SHAPE)
    areas = np.radians(20) * (np.sin(np.radians(lat + 10)) - np.sin(np.radians(lat - 10)))
    return Pixels("C", lon, lat, areas)


def car_map(n_rows):
    """Make a map that gives an experiment its CAR pixels. Its values are not used."""
    return car_maps.enmap(np.random.default_rng(0).standard_normal((n_rows, *CAR_SHAPE)), CAR_HEADER)


def map_settings(**geometry):
    noise = {"temperature": {"uK_arcmin": NOISE_UK_ARCMIN}, "polarisation": {"uK_arcmin": NOISE_UK_ARCMIN}}
    return {"noise": noise, "beam": "none", "pixel_window": False, "signal_lmax": LMAX, **geometry}


def response(pixels):
    """Return the T, Q and U at the pixels of each Galactic mode of T, E and B, as (3 npix, 3, n_modes)."""
    rotator = healpy.Rotator(coord=["G", pixels.frame])
    columns = []
    for unit_sky in np.eye(3 * len(MODE_DEGREES)):
        alm = [rotator.rotate_alm(row) for row in harmonic.from_real(unit_sky.reshape(3, -1))]
        columns.append(car_maps.sampled(np.array(alm), pixels.lon, pixels.lat).ravel())
    return np.transpose(columns).reshape(-1, 3, len(MODE_DEGREES))


def free_of_monopole_and_dipole(pixels):
    """Return orthonormal rows over a map's T, Q and U that are blind to a monopole or dipole in T."""
    npix = pixels.lon.size
    lowest_modes = np.zeros((4, 3 * npix))
    lowest_modes[0, :npix] = 1
    lowest_modes[1:, :npix] = healpy.ang2vec(pixels.lon.ravel(), pixels.lat.ravel(), lonlat=True).T
    return scipy.linalg.null_space(lowest_modes).T


def dense_log_likelihood_ratio(pixels_by_map, sky, theory):
    """Compute ln L of a theory less that of the fiducial."""
    projection = scipy.linalg.block_diag(*[free_of_monopole_and_dipole(pixels) for pixels in pixels_by_map])
    harmonics = np.concatenate([response(pixels) for pixels in pixels_by_map])
    areas = np.concatenate([np.tile(pixels.areas.ravel(), 3) for pixels in pixels_by_map])
    noise = np.diag(np.radians(NOISE_UK_ARCMIN / 60) ** 2 / areas)
    data = projection @ np.concatenate([np.ravel(values) for values in sky])

    def log_likelihood(cl):
        matrices = STOKES["TQU"].matrix(cl, LMAX + 1)[MODE_DEGREES]
        signal = np.einsum("ixm,mxy,jym->ij", harmonics, matrices, harmonics, optimize=True)
        covariance = projection @ (signal + noise) @ projection.T
        return -(data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance).logabsdet) / 2

    return log_likelihood(theory) - log_likelihood(FIDUCIAL)


def test_maps_of_any_nside_grid_and_frame_are_combined_exactly():
    galactic = healpix_pixels("G", 2)
    ecliptic = healpix_pixels("E", 4)
    patch = car_pixels()
    maps = [
        map_settings(nside=2, coordinates="galactic"),
        map_settings(nside=4, coordinates="ecliptic"),
        map_settings(file=car_map(n_rows=3)),
    ]
    settings = {"fields": "TQU", "lmax": LMAX, "mask": "none", "coordinates": "galactic", "fiducial": FIDUCIAL}
    experiment = hl.Experiment.from_dict(settings | {"maps": maps})
    sky = hl.simulate(experiment, seed=1)
    theory = spectra(LMAX, 1.4, 0.3)
    theory["eb"] = 0.2 * theory["bb"]

    value = hl.PixelLikelihood(experiment, sky)(theory)
    assert value == pytest.approx(dense_log_likelihood_ratio([galactic, ecliptic, patch], sky, theory), abs=1e-4)
    wrong_frame = ecliptic._replace(frame="G")
    assert abs(value - dense_log_likelihood_ratio([galactic, wrong_frame, patch], sky, theory)) > 0.1


def test_nrml_on_a_car_patch_reports_its_share_of_the_whole_sky():
    settings = {"fields": "T", "lmax": LMAX, "mask": "none", "fiducial": {"tt": FIDUCIAL["tt"]}}
    temperature_map = map_settings(file=car_map(n_rows=1)) | {"noise": {"uK_arcmin": NOISE_UK_ARCMIN}}
    experiment = hl.Experiment.from_dict(settings | {"maps": [temperature_map]})
    estimate = hl.nrml(experiment, hl.simulate(experiment, seed=1), bins=4)
    # The patch spans 140 degrees in longitude, and latitudes from -40 to 40 degrees.
    assert estimate.metadata["fsky"] == pytest.approx(140 / 360 * np.sin(np.radians(40)))
