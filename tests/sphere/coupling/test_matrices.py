"""Coupling matrices, against exact 3j symbols, sums over pixels and NaMaster."""

import ducc0
import healpy
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.coupling.matrices import (
    coupling_matrix,
    from_angles,
    to_angles,
    wigner_d,
    xi_by_quadrature,
    xi_matrix,
)
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import small_d, synthesis_matrix, three_j

KINDS = ["00", "02", "++", "--"]


def product_of_3j_symbols(kind, a, b, c):
    if kind == "00":
        return three_j(a, b, c, 0) ** 2
    if kind == "02":
        return three_j(a, b, c, 0) * three_j(a, b, c, 2)
    wanted_parity = 0 if kind == "++" else 1
    return three_j(a, b, c, 2) ** 2 if (a + b + c) % 2 == wanted_parity else 0.0


@pytest.mark.parametrize("method", [xi_matrix, xi_by_quadrature])
@pytest.mark.parametrize("kind", KINDS)
@given(st.integers(0, 10), st.integers(0, 10), st.integers(1, 25))
def test_xi_equals_the_sum_over_3j_symbols(method, kind, lmax_row, lmax_column, length):
    spectrum = np.random.default_rng(length).standard_normal(length)
    coefficients = (2 * np.arange(length) + 1) / (4 * np.pi) * spectrum
    expected = np.empty((lmax_row + 1, lmax_column + 1))
    for row, column in np.ndindex(expected.shape):
        expected[row, column] = coefficients @ [product_of_3j_symbols(kind, row, column, ell) for ell in range(length)]
    np.testing.assert_allclose(method(spectrum, lmax_row, lmax_column, kind), expected, atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_the_fallback_agrees_with_ducc_at_high_multipoles(kind, monkeypatch):
    spectrum = np.random.default_rng(1).random(701) / np.arange(1, 702) ** 2
    from_ducc = xi_matrix(spectrum, 300, 400, kind)
    monkeypatch.delattr(ducc0.misc, "experimental")
    np.testing.assert_allclose(xi_matrix(spectrum, 300, 400, kind), from_ducc, atol=1e-12)


@pytest.mark.parametrize(("m", "n"), [(0, 0), (2, 0), (2, 2), (2, -2), (1, 0), (2, -1), (0, 1)])
def test_wigner_functions_equal_their_factorial_sums(m, n):
    theta = np.linspace(0, np.pi, 17)
    expected = np.zeros((13, len(theta)))
    for ell in range(max(abs(m), abs(n)), 13):
        expected[ell] = small_d(ell, m, n, theta)
    np.testing.assert_allclose(wigner_d(m, n, np.cos(theta), 12), expected, atol=1e-11)


@given(st.integers(0, 40))
def test_sums_without_a_table_are_legendre_series_and_their_transpose(lmax):
    rng = np.random.default_rng(lmax)
    cosines = rng.uniform(-1, 1, 7)
    polynomials = np.polynomial.legendre.legvander(cosines, lmax)
    coefficients = rng.standard_normal(lmax + 1)
    values = rng.standard_normal(7)
    np.testing.assert_allclose(to_angles(coefficients, 0, 0, cosines), polynomials @ coefficients, atol=1e-12)
    np.testing.assert_allclose(from_angles(values, cosines, lmax), values @ polynomials, atol=1e-12)


def test_every_coupling_matrix_equals_a_brute_force_sum_over_pixels():
    grid = healpix(4)
    lmax_row = 8
    lmax_column = 11
    mask = np.arange(grid.npix) % 70 > 15
    t_weight, p_weight = np.random.default_rng(2).random((2, grid.npix)) * mask * grid.area
    t_alm = grid.adjoint(t_weight[None], 0, lmax_row + lmax_column)[0]
    p_alm = grid.adjoint(p_weight[None], 0, lmax_row + lmax_column)[0]

    # K of equation 6, between each of T, E and B and each other.
    row_harmonics = synthesis_matrix(STOKES["TQU"], 4, lmax_row)
    column_harmonics = synthesis_matrix(STOKES["TQU"], 4, lmax_column)
    row_weights = np.array([t_weight, p_weight, p_weight])
    k = np.einsum("spxa,sp,spyb->xyab", row_harmonics, row_weights, column_harmonics, optimize=True)

    cases = [
        ("00", t_alm, t_alm, k[0, 0] ** 2),
        ("02", t_alm, p_alm, k[0, 0] * k[1, 1]),
        ("++", p_alm, p_alm, k[1, 1] ** 2),
        ("++", p_alm, p_alm, k[2, 2] ** 2),
        ("--", p_alm, p_alm, k[2, 1] ** 2),
    ]
    ell = np.arange(lmax_row + 1)
    for kind, first_alm, second_alm, products in cases:
        sums_over_m = np.add.reduceat(products, ell**2, axis=0)
        sums_over_m_and_m_prime = np.add.reduceat(sums_over_m, np.arange(lmax_column + 1) ** 2, axis=1)
        expected = sums_over_m_and_m_prime / (2 * ell + 1)[:, None]
        actual = coupling_matrix(harmonic.cross_spectrum(first_alm, second_alm), lmax_row, lmax_column, kind)
        np.testing.assert_allclose(actual, expected, atol=1e-12, err_msg=kind)


@pytest.mark.parametrize(("kind", "stride"), [("00", 1), ("02", 2)])
def test_the_reference_matrices_of_namaster_are_matched(data, kind, stride):
    mask = healpy.read_map(data / "namaster/msk.fits", dtype=float)
    spectrum = healpy.anafast(mask, lmax=191, iter=3)
    reference = fits.getdata(data / f"namaster/bm_nc_np_w{kind}.fits", 0)[::stride, ::stride]
    assert np.abs(coupling_matrix(spectrum, 191, 191, kind) - reference).max() < 1e-8 * reference.max()
