"""Transforms by blocks of rings, against sums over pixels and against ducc0's transforms of whole maps."""

import ducc0
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.parallel import runtime
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere import even_rings
from hybrid_likelihood.sphere.grid import Grid, gauss_legendre
from hybrid_likelihood.sphere.pixels.car import Lattice, car
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import synthesis_matrix

TOLERANCES = {np.float32: 1e-6, np.float64: 1e-12}
GRIDS = {
    "healpix": healpix(40),
    "quadrature": gauss_legendre(300),
    "with poles": car(Lattice(91, 180, -90.0, 2.0, 7.0, 2.0)),
    "strip": car(Lattice(30, 180, 40.0, -2.0, 0.0, 2.0)),
}


class GridByBlocks(Grid):
    """A grid that transforms by blocks of rings, however small it is."""

    def goes_by_blocks(self, lmax):
        return True


def by_blocks(grid):
    return GridByBlocks(grid.rings, grid.npix, grid.area)


def relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def errors_against_ducc(grid, spin, lmax, dtype):
    """Return the errors of the adjoint and of the synthesis, through two factors of which one masks whole rings."""
    rng = np.random.default_rng(0)
    maps = rng.standard_normal((2 if spin else 1, grid.npix), np.float32)
    weight, mask = rng.standard_normal((2, grid.npix), np.float32)
    mask[: 2 * grid.npix // 3] = 0
    factor = weight.astype(float) * mask

    expected_alm = ducc0.sht.adjoint_synthesis(map=maps * factor, spin=spin, lmax=lmax, **grid.rings)
    alm = grid.adjoint(maps.astype(dtype), spin, lmax, factors=[weight, mask])
    assert alm.real.dtype == dtype

    expected_maps = ducc0.sht.synthesis(alm=expected_alm, spin=spin, lmax=lmax, **grid.rings) * factor
    new_maps = grid.synthesis(expected_alm, spin, np.full(maps.shape, np.nan, dtype), [weight, mask])
    return relative_error(alm, expected_alm), relative_error(new_maps, expected_maps)


@pytest.mark.parametrize(("nside", "lmax"), [(1, 7), (4, 5), (4, 11)])
def test_the_transforms_are_plain_sums_over_pixels(nside, lmax):
    rng = np.random.default_rng(1)
    stokes = STOKES["TQU"]
    grid = by_blocks(healpix(nside))
    harmonics = synthesis_matrix(stokes, nside, lmax)

    vectors = rng.standard_normal((2, 3, (lmax + 1) ** 2))
    expected_maps = np.einsum("spxm,nxm->nsp", harmonics, vectors)
    assert relative_error(grid.to_maps(harmonic.from_real(vectors), stokes), expected_maps) < 1e-12

    maps = rng.standard_normal((2, 3, grid.npix))
    assert relative_error(harmonic.to_real(grid.to_alm(maps, stokes, lmax)), np.tensordot(maps, harmonics)) < 1e-12


@given(
    st.sampled_from(list(GRIDS)), st.sampled_from([0, 1, 2, 4]), st.integers(4, 150), st.sampled_from(list(TOLERANCES))
)
def test_the_transforms_agree_with_ducc_on_any_grid(grid_name, spin, lmax, dtype):
    errors = errors_against_ducc(by_blocks(GRIDS[grid_name]), spin, lmax, dtype)
    assert np.max(errors) < TOLERANCES[dtype]


def test_a_narrower_kernel_would_fail(monkeypatch):
    monkeypatch.setitem(even_rings._KERNEL_WIDTHS, "float64", 10)
    errors = errors_against_ducc(by_blocks(healpix(40)), 0, 71, np.float64)
    assert np.min(errors) > 100 * TOLERANCES[np.float64]


@pytest.mark.parametrize(("spin", "dtype"), [(0, np.float32), (2, np.float64)])
def test_large_maps_go_by_blocks_and_threads_change_no_digit(spin, dtype, monkeypatch):
    grid = healpix(512)
    assert grid.goes_by_blocks(1000)
    assert not healpix(64).goes_by_blocks(100)
    errors = {}
    for n_threads in (1, 3):
        monkeypatch.setattr(runtime, "_threads", n_threads)
        errors[n_threads] = errors_against_ducc(grid, spin, 1000, dtype)
    assert errors[1] == errors[3]
    assert np.max(errors[1]) < TOLERANCES[dtype]
