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
seeds = st.integers(0, 2**16)


def random_modes(lmax, rng):
    vectors = rng.standard_normal((3, (lmax + 1) ** 2))
    vectors[1:, :4] = 0
    return vectors


@pytest.mark.parametrize("fields", STOKES.values(), ids=STOKES)
@pytest.mark.parametrize(("nside", "lmax"), [(1, 7), (3, 2), (4, 11)])
def test_transforms_are_plain_sums_over_pixels(fields, nside, lmax):
    rng, y, grid = np.random.default_rng(1), synthesis_matrix(fields, nside, lmax), healpix(nside)
    vectors, maps = rng.standard_normal((2, *y.shape[2:])), rng.standard_normal((2, *y.shape[:2]))
    found = grid.to_maps(harmonic.from_real(vectors), fields)
    np.testing.assert_allclose(found, np.einsum("spxm,nxm->nsp", y, vectors), atol=1e-10)
    np.testing.assert_allclose(harmonic.to_real(grid.to_alm(maps, fields, lmax)), np.tensordot(maps, y), atol=1e-10)


def test_the_polarisation_sign_is_healpy_s():
    alm = harmonic.from_real(random_modes(9, np.random.default_rng(2)))
    np.testing.assert_allclose(healpix(4).to_maps(alm, TQU), healpy.alm2map(alm, 4), atol=1e-12)


@given(st.integers(1, 9), st.integers(2, 30), seeds)
def test_analysis_is_the_transpose_of_synthesis(nside, lmax, seed):
    rng, grid = np.random.default_rng(seed), healpix(nside)
    vectors, maps = random_modes(lmax, rng), rng.standard_normal((3, grid.npix))
    forward = np.vdot(maps, grid.to_maps(harmonic.from_real(vectors), TQU))
    assert forward == pytest.approx(np.vdot(vectors, harmonic.to_real(grid.to_alm(maps, TQU, lmax))), abs=1e-9)


@given(st.integers(2, 30), seeds)
def test_the_quadrature_is_exact_to_its_degree_and_no_further(lmax, seed):
    alm = harmonic.from_real(random_modes(lmax, np.random.default_rng(seed)))

    def error(grid):
        return np.abs(grid.to_alm(grid.to_maps(alm, TQU) * grid.area, TQU, lmax) - alm).max()

    assert error(gauss_legendre(2 * lmax)) < 1e-12 < 1e-3 < error(gauss_legendre(2 * lmax - 1))


@given(st.integers(2, 12), st.integers(2, 12), seeds)
def test_the_small_grid_reproduces_multiplication_on_the_pixels(left, right, seed):
    rng, pixels = np.random.default_rng(seed), healpix(4)
    weight, alm = rng.random(pixels.npix) * pixels.area, harmonic.from_real(random_modes(right, rng))
    grid, sampled = band_limited(pixels.adjoint(weight[None], 0, left + right), left + right)
    expected = pixels.to_alm(pixels.to_maps(alm, TQU) * weight, TQU, left)
    np.testing.assert_allclose(grid.to_alm(grid.to_maps(alm, TQU) * sampled, TQU, left), expected, atol=1e-12)


def test_multiplication_applies_each_pixel_s_matrix():
    maps, anisotropy = np.array([[1.0], [10], [100]]), np.array([[1.0], [5]])
    np.testing.assert_array_equal(multiply(maps, TQU, [2.0, np.array([3.0])], anisotropy), [[2], [540], [250]])
