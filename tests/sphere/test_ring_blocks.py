"""Transforms by blocks of rings, against sums over pixels and against ducc0's whole ones."""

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

ERRORS = {np.float32: 1e-6, np.float64: 1e-12}
GRIDS = {
    "healpix": healpix(40),
    "quadrature": gauss_legendre(300),
    "with poles": car(Lattice(91, 180, -90.0, 2.0, 7.0, 2.0)),
    "strip": car(Lattice(30, 180, 40.0, -2.0, 0.0, 2.0)),
}


def by_blocks(grid):
    class Forced(Grid):
        def goes_by_blocks(self, lmax):
            return True

    return Forced(grid.rings, grid.npix, grid.area)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def errors(grid, ours, spin, lmax, dtype, seed=0):
    """Of both transforms, through two factors of which one masks whole rings."""
    rng, options = np.random.default_rng(seed), {"spin": spin, "lmax": lmax, **grid.rings}
    maps, first, second = np.split(rng.standard_normal((3 + (spin > 0), grid.npix), np.float32), [-2, -1])
    second[0, : 2 * grid.npix // 3] = 0
    factors, both = [first[0], second[0]], first.astype(float) * second
    alm = ducc0.sht.adjoint_synthesis(map=maps * both, **options)
    found = ours.adjoint(maps.astype(dtype), spin, lmax, factors=factors)
    assert found.real.dtype == dtype
    back = ours.synthesis(alm, spin, np.full(maps.shape, np.nan, dtype), factors)
    return error(found, alm), error(back, ducc0.sht.synthesis(alm=alm, **options) * both)


@pytest.mark.parametrize(("nside", "lmax"), [(1, 7), (4, 5), (4, 11)])
def test_they_are_plain_sums_over_pixels(nside, lmax):
    fields, rng, grid = STOKES["TQU"], np.random.default_rng(1), by_blocks(healpix(nside))
    y = synthesis_matrix(fields, nside, lmax)
    vectors, maps = rng.standard_normal((2, *y.shape[2:])), rng.standard_normal((2, *y.shape[:2]))
    assert error(grid.to_maps(harmonic.from_real(vectors), fields), np.einsum("spxm,nxm->nsp", y, vectors)) < 1e-12
    assert error(harmonic.to_real(grid.to_alm(maps, fields, lmax)), np.tensordot(maps, y)) < 1e-12


@given(st.sampled_from(list(GRIDS)), st.sampled_from([0, 1, 2, 4]), st.integers(4, 150), st.sampled_from(list(ERRORS)))
def test_they_are_ducc_s_on_any_grid(name, spin, lmax, dtype):
    assert max(errors(GRIDS[name], by_blocks(GRIDS[name]), spin, lmax, dtype)) < ERRORS[dtype]


def test_a_narrower_kernel_would_fail(monkeypatch):
    monkeypatch.setitem(even_rings._KERNEL_WIDTHS, "float64", 10)
    assert min(errors(healpix(40), by_blocks(healpix(40)), 0, 71, np.float64)) > 100 * ERRORS[np.float64]


@pytest.mark.parametrize(("spin", "dtype"), [(0, np.float32), (2, np.float64)])
def test_large_maps_take_them_and_threads_change_no_digit(spin, dtype, monkeypatch):
    grid, found = healpix(512), []
    assert grid.goes_by_blocks(1000) and not healpix(64).goes_by_blocks(100)
    for count in (1, 3):
        monkeypatch.setattr(runtime, "_threads", count)
        found.append(errors(grid, grid, spin, 1000, dtype))
    assert found[0] == found[1] and max(found[0]) < ERRORS[dtype]
