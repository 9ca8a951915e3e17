"""Transforms on grids of rings, against explicit harmonics and healpy."""

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.grid import band_limited, gauss_legendre, multiply
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import synthesis_matrix

TQU = STOKES["TQU"]
SEEDS = st.integers(0, 2**16)


def random_modes(lmax, rng):
    """Draw T, E and B in the real basis. E and B start at l = 2."""
    vectors = rng.standard_normal((3, (lmax + 1) ** 2))
    vectors[1:, :4] = 0
    return vectors


@pytest.mark.parametrize("stokes", STOKES.values(), ids=STOKES)
@pytest.mark.parametrize(("nside", "lmax"), [(1, 7), (3, 2), (4, 11)])
def test_transforms_are_plain_sums_over_pixels(stokes, nside, lmax):
    rng = np.random.default_rng(1)
    grid = healpix(nside)
    harmonics = synthesis_matrix(stokes, nside, lmax)

    vectors = rng.standard_normal((2, len(stokes), (lmax + 1) ** 2))
    expected_maps = np.einsum("spxm,nxm->nsp", harmonics, vectors)
    np.testing.assert_allclose(grid.to_maps(harmonic.from_real(vectors), stokes), expected_maps, atol=1e-10)

    maps = rng.standard_normal((2, len(stokes), grid.npix))
    expected_vectors = np.tensordot(maps, harmonics)
    np.testing.assert_allclose(harmonic.to_real(grid.to_alm(maps, stokes, lmax)), expected_vectors, atol=1e-10)


def test_the_sign_of_polarisation_is_that_of_healpy():
    alm = harmonic.from_real(random_modes(9, np.random.default_rng(2)))
    np.testing.assert_allclose(healpix(4).to_maps(alm, TQU), healpy.alm2map(alm, 4), atol=1e-12)


@given(st.integers(1, 9), st.integers(2, 30), SEEDS)
def test_analysis_is_the_transpose_of_synthesis(nside, lmax, seed):
    rng = np.random.default_rng(seed)
    grid = healpix(nside)
    vectors = random_modes(lmax, rng)
    maps = rng.standard_normal((3, grid.npix))
    in_pixels = np.vdot(maps, grid.to_maps(harmonic.from_real(vectors), TQU))
    in_harmonics = np.vdot(vectors, harmonic.to_real(grid.to_alm(maps, TQU, lmax)))
    assert in_pixels == pytest.approx(in_harmonics, abs=1e-9)


@given(st.integers(2, 30), SEEDS)
def test_the_quadrature_is_exact_to_its_degree_and_no_further(lmax, seed):
    alm = harmonic.from_real(random_modes(lmax, np.random.default_rng(seed)))

    def round_trip_error(grid):
        maps = grid.to_maps(alm, TQU)
        return np.abs(grid.to_alm(maps * grid.area, TQU, lmax) - alm).max()

    assert round_trip_error(gauss_legendre(2 * lmax)) < 1e-12
    assert round_trip_error(gauss_legendre(2 * lmax - 1)) > 1e-3


@given(st.integers(2, 12), st.integers(2, 12), SEEDS)
def test_the_small_grid_reproduces_multiplication_on_the_pixels(lmax_out, lmax_in, seed):
    rng = np.random.default_rng(seed)
    pixels = healpix(4)
    weight = rng.random(pixels.npix) * pixels.area
    alm = harmonic.from_real(random_modes(lmax_in, rng))
    expected = pixels.to_alm(pixels.to_maps(alm, TQU) * weight, TQU, lmax_out)

    weight_lmax = lmax_out + lmax_in
    grid, weight_on_grid = band_limited(pixels.adjoint(weight[None], 0, weight_lmax), weight_lmax)
    actual = grid.to_alm(grid.to_maps(alm, TQU) * weight_on_grid, TQU, lmax_out)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_multiplication_applies_the_matrix_of_each_pixel():
    maps = np.array([[1.0], [10], [100]])
    anisotropy = np.array([[1.0], [5]])
    np.testing.assert_array_equal(multiply(maps, TQU, [2.0, np.array([3.0])], anisotropy), [[2], [540], [250]])
