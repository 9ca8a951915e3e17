"""Dense matrices of direct sums over the pixels of three small grids, from harmonics that use no transform library.

A map is flattened one row after another. A_lm are in the real basis, with the row (T, E or B) varying fastest.
"""

from functools import cache

import healpy as hp
import numpy as np
import scipy.linalg

from hybrid_likelihood.filters.weighted import WeightedTransform
from hybrid_likelihood.model.field import Field, ObservedMap
from hybrid_likelihood.noise.forms import ColouredNoise, Noise
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.frames import FrameChange
from hybrid_likelihood.sphere.pixels.car import Lattice, car
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.pixels.products import PixelProducts
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import spin_harmonic

LMAX = 5
SIGNAL_LMAX = 8
LATTICE = Lattice(ny=9, nx=16, lat=-50.0, dlat=12.0, lon=20.0, dlon=15.0)
GRIDS = {
    "HEALPix": healpix(4),
    "rotated": healpix(4).rotated(FrameChange("equatorial", "galactic")),
    "CAR": car(LATTICE),
}


def local_angles(grid):
    """The colatitude and longitude of each pixel, in its own coordinates."""
    if grid != GRIDS["CAR"]:
        return hp.pix2ang(grid.nside, np.arange(grid.npix))
    row, column = np.indices((LATTICE.ny, LATTICE.nx)).reshape(2, -1)
    return np.radians(90 - LATTICE.lat - row * LATTICE.dlat), np.radians(LATTICE.lon + column * LATTICE.dlon)


@cache
def _real_harmonics(grid, spin, lmax):
    """sY of each real mode of the analysis's coordinates, as (npix, n_modes)."""
    theta, phi = local_angles(grid)
    columns = []
    for ell in range(lmax + 1):
        columns.append(spin_harmonic(spin, ell, 0, theta, phi))
        for m in range(1, ell + 1):
            positive = spin_harmonic(spin, ell, m, theta, phi)
            negative = (-1) ** m * spin_harmonic(spin, ell, -m, theta, phi)
            columns += [(positive + negative) / np.sqrt(2), 1j * (positive - negative) / np.sqrt(2)]
    harmonics = np.array(columns).T
    if grid.frame_change is None:
        return harmonics
    to_equatorial = hp.Rotator(coord=["G", "C"])
    unit_alm = harmonic.from_real(np.eye(len(columns)))
    local_modes = harmonic.to_real(np.array([to_equatorial.rotate_alm(alm) for alm in unit_alm]))
    return harmonics @ local_modes.T


def synthesis_matrix(grid, stokes, lmax):
    """Y, from a_lm to a map, with Q + iU = -sum (E + iB) 2Y."""
    matrix = np.zeros((len(stokes), grid.npix, (lmax + 1) ** 2, len(stokes)))
    for spin, rows in stokes.spins:
        harmonics = _real_harmonics(grid, spin, lmax)
        if spin == 0:
            matrix[0, :, :, 0] = harmonics.real
        else:
            matrix[rows, :, :, rows.start] = -harmonics.real, -harmonics.imag
            matrix[rows, :, :, rows.start + 1] = harmonics.imag, -harmonics.real
    return matrix.reshape(len(stokes) * grid.npix, -1)


def flat_alm(alm):
    """Complex a_lm, (nrows, nalm), as one real vector."""
    return harmonic.to_real(alm).T.ravel()


def _for_each_row(stokes, field_maps):
    return np.concatenate([field_maps[stokes.field_of(row)] for row in range(len(stokes))])


def transform_matrix(observed):
    """The pseudo-a_lm up to LMAX, with the masks as weights, of a map less its weighted least-squares fit."""
    grid = observed.grid
    stokes = observed.stokes
    weights = _for_each_row(stokes, [mask.astype(float) * grid.areas for mask in observed.masks])
    removed_maps = [template.ravel() for template in observed.templates]
    if "T" in stokes.name:
        theta, phi = local_angles(grid)
        for lowest_mode in np.ones(grid.npix), *hp.ang2vec(theta, phi).T:
            removed_maps.append(np.pad(lowest_mode, (0, len(weights) - grid.npix)))
    modes = np.reshape(removed_maps, (-1, len(weights))).T
    fit = modes @ np.linalg.solve(modes.T * weights @ modes, modes.T * weights)
    return synthesis_matrix(grid, stokes, LMAX).T * weights @ (np.eye(len(weights)) - fit)


def isotropic_covariance(left, spectra, right):
    """Y S Y'^T between the pixels of two maps, for spectra (SIGNAL_LMAX + 1, nrows, nrows')."""
    by_mode = scipy.linalg.block_diag(*spectra[harmonic.real_degrees(SIGNAL_LMAX)])
    left_synthesis = synthesis_matrix(left.grid, left.stokes, SIGNAL_LMAX)
    return left_synthesis @ by_mode @ synthesis_matrix(right.grid, right.stokes, SIGNAL_LMAX).T


def noise_covariance(observed):
    """N, between all the values of a map."""
    grid = observed.grid
    stokes = observed.stokes
    noises = [field.noise for field in observed.fields]
    to_own_area = grid.area / grid.areas
    covariance = np.diag(_for_each_row(stokes, [noise.variance * to_own_area for noise in noises]))
    if noises[-1].anisotropy is not None:
        half_difference, qu = (np.diag(part * to_own_area) for part in noises[-1].anisotropy)
        covariance[-2 * grid.npix :, -2 * grid.npix :] += np.block([[half_difference, qu], [qu, -half_difference]])
    for parts in zip(*(noise.coloured for noise in noises), strict=True):
        spectra = np.concatenate([part.spectrum for part in parts]).T[:, :, None] * np.eye(len(stokes))
        patterns = [np.ones(grid.npix) if part.pattern is None else part.pattern for part in parts]
        envelope = np.sqrt(_for_each_row(stokes, patterns))
        covariance += np.outer(envelope, envelope) * isotropic_covariance(observed, spectra, observed)
    if observed.noise_covariance is not None:
        covariance += observed.noise_covariance
    return covariance


def random_map(grid_name, fields, n_templates=0, channel=0, seed=0):
    """A map with a soft and ragged mask for each field, and white, even coloured and two uneven coloured noises."""
    grid = GRIDS[grid_name]
    stokes = STOKES[fields]
    rng = np.random.default_rng(seed)
    map_fields = []
    for spin, rows in stokes.spins:
        mask = rng.uniform(-0.3, 1, grid.npix).clip(min=0).astype(np.float32)
        transfer = np.exp(-rng.uniform(0.01, 0.02) * np.arange(SIGNAL_LMAX + 1) ** 2)
        variance = rng.uniform(1, 3, grid.npix)
        anisotropy = variance * rng.uniform(-0.5, 0.5, (2, grid.npix)) if spin else None
        patterns = None, rng.uniform(0.3, 2, grid.npix), rng.uniform(0.3, 2, grid.npix)
        spectra = rng.uniform(0, 0.2, (len(patterns), rows.stop - rows.start, SIGNAL_LMAX + 1))
        coloured = tuple(map(ColouredNoise, spectra, patterns))
        map_fields.append(Field(mask, transfer, Noise(variance, anisotropy, coloured)))
    templates = rng.standard_normal((n_templates, len(stokes), grid.npix))
    return ObservedMap(channel, stokes, grid, tuple(map_fields), templates)


def transform_of(observed):
    """The package's transform for `transform_matrix`."""
    return WeightedTransform.build(
        observed.grid, observed.stokes, observed.masks, observed.templates, LMAX, SIGNAL_LMAX, PixelProducts()
    )


def assert_close(actual, expected, share=1e-6):
    """Require every entry to be right to a share of the largest. The default allows for float32 weights."""
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())
