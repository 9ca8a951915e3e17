import ducc0
import healpy
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.coupling.bands import AngleIntegrals
from hybrid_likelihood.sphere.coupling.matrices import coupling_matrix, wigner_d, xi_by_quadrature, xi_matrix
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import small_d, synthesis_matrix, three_j

KINDS = ["00", "02", "++", "--"]


def symbols(kind, a, b, c):
    if kind in ("00", "02"):
        return three_j(a, b, c, 0) * three_j(a, b, c, int(kind[1]))
    return three_j(a, b, c, 2) ** 2 * ((a + b + c) % 2 == (kind == "--"))


@pytest.mark.parametrize("method", [xi_matrix, xi_by_quadrature])
@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 10), st.integers(0, 10), st.integers(1, 25))
def test_xi_equals_the_sum_over_3j_symbols(method, kind, rows, columns, length):
    spectrum = np.random.default_rng(length).standard_normal(length)
    terms = (2 * np.arange(length) + 1) / (4 * np.pi) * spectrum
    expected = [
        [terms @ [symbols(kind, a, b, c) for c in range(length)] for b in range(columns + 1)] for a in range(rows + 1)
    ]
    np.testing.assert_allclose(method(spectrum, rows, columns, kind), expected, atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_the_fallback_agrees_at_high_multipoles(kind, monkeypatch):
    spectrum = np.random.default_rng(1).random(701) / np.arange(1, 702) ** 2
    fast = xi_matrix(spectrum, 300, 400, kind)
    monkeypatch.delattr(ducc0.misc, "experimental")
    np.testing.assert_allclose(xi_matrix(spectrum, 300, 400, kind), fast, atol=1e-12)


@pytest.mark.parametrize(("m", "n"), [(0, 0), (2, 0), (2, 2), (2, -2)])
def test_wigner_functions_equal_their_factorial_sums(m, n):
    theta = np.linspace(0, np.pi, 17)
    expected = [small_d(ell, m, n, theta) if ell >= m else 0 * theta for ell in range(13)]
    np.testing.assert_allclose(wigner_d(m, n, np.cos(theta), 12), expected, atol=1e-11)


def test_every_coupling_matrix_equals_a_brute_force_sum_over_pixels():
    grid, rows, columns = healpix(4), 8, 11
    weights = np.random.default_rng(2).random((2, grid.npix)) * (np.arange(grid.npix) % 70 > 15) * grid.area
    left, right = (synthesis_matrix(STOKES["TQU"], 4, lmax) for lmax in (rows, columns))
    k = np.einsum("spxa,sp,spyb->xyab", left, weights[[0, 1, 1]], right, optimize=True)
    t, p = (grid.adjoint(w[None], 0, rows + columns)[0] for w in weights)
    for kind, (first, second), products in [
        ("00", (t, t), k[0, 0] ** 2),
        ("02", (t, p), k[0, 0] * k[1, 1]),
        ("++", (p, p), k[1, 1] ** 2),
        ("++", (p, p), k[2, 2] ** 2),
        ("--", (p, p), k[2, 1] ** 2),
    ]:
        sums = np.add.reduceat(np.add.reduceat(products, np.arange(rows + 1) ** 2), np.arange(columns + 1) ** 2, 1)
        found = coupling_matrix(harmonic.cross_spectrum(first, second), rows, columns, kind)
        np.testing.assert_allclose(found, sums / (2 * np.arange(rows + 1) + 1)[:, None], atol=1e-12, err_msg=kind)


@pytest.mark.parametrize(("kind", "stride"), [("00", 1), ("02", 2)])
def test_namaster_s_reference_matrices_are_matched(data, kind, stride):
    spectrum = healpy.anafast(healpy.read_map(data / "namaster/msk.fits", dtype=float), lmax=191, iter=3)
    reference = fits.getdata(data / f"namaster/bm_nc_np_w{kind}.fits", 0)[::stride, ::stride]
    assert np.abs(coupling_matrix(spectrum, 191, 191, kind) - reference).max() < 1e-8 * reference.max()


@pytest.mark.parametrize("kind", ["00", "02", "++", "--"])
def test_integrals_over_bands_are_sums_of_3j_symbols(kind):
    rng, rows, columns = np.random.default_rng(0), 40, 57
    spectrum, edges = rng.standard_normal(70) / np.arange(1, 71) ** 2, (np.array([2, 3, 9, 41]), np.array([5, 30, 50]))
    xi, integrals = xi_matrix(spectrum, rows, columns, kind), AngleIntegrals(rows, columns, 69)
    alphas, betas, measure = rng.random((3, rows + 1)), rng.random((3, columns + 1)), integrals.measure(spectrum)
    down, across = (
        1.0 * (np.digitize(np.arange(n + 1), e) == np.c_[1 : len(e)])
        for n, e in zip((rows, columns), edges, strict=True)
    )
    for found, expected in (
        (integrals.times(measure, kind, betas[0]), xi @ betas[0]),
        (integrals.rows(measure, kind, alphas, edges[0]), (down[:, None] * alphas) @ xi),
        (integrals.between(measure, kind, (alphas, betas), edges), down @ (alphas.T @ betas * xi) @ across.T),
    ):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())
