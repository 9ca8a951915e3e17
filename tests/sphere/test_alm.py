"""The layouts of a_lm and the operations on them, against healpy and sums over pixels."""

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere import alm as harmonic
from tests.oracles.harmonics import spin_harmonic

LMAX = st.integers(0, 12)
SEEDS = st.integers(0, 2**16)
LONG_LMAX = 820  # above the switch to a loop over m


def random_alm(lmax, seed, *leading_shape):
    vectors = np.random.default_rng(seed).standard_normal((*leading_shape, (lmax + 1) ** 2))
    return harmonic.from_real(vectors)


@given(LMAX)
def test_the_order_is_that_of_healpy(lmax):
    ell, m = healpy.Alm.getlm(lmax)
    assert harmonic.size(lmax) == len(ell)
    assert harmonic.lmax_of(ell) == lmax
    np.testing.assert_array_equal(harmonic.degrees(lmax), ell)
    np.testing.assert_array_equal(harmonic.orders(lmax), m)
    np.testing.assert_array_equal(harmonic.index(ell, m, lmax), np.arange(len(ell)))


@given(LMAX, LMAX, SEEDS)
def test_resizing_agrees_with_healpy(old_lmax, new_lmax, seed):
    alm = random_alm(old_lmax, seed)
    expected = healpy.resize_alm(alm, old_lmax, old_lmax, new_lmax, new_lmax)
    np.testing.assert_array_equal(harmonic.resize(alm, new_lmax), expected)


@given(LMAX, LMAX, SEEDS)
def test_cross_spectra_agree_with_healpy(first_lmax, second_lmax, seed):
    first = random_alm(first_lmax, seed)
    second = random_alm(second_lmax, seed + 1)
    lmax = min(first_lmax, second_lmax)
    expected = healpy.alm2cl(harmonic.resize(first, lmax), harmonic.resize(second, lmax))
    np.testing.assert_allclose(harmonic.cross_spectrum(first, second), expected, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_cross_spectra_agree_with_healpy_in_double_precision(dtype):
    first, second = harmonic.draw_unit(2, LONG_LMAX, np.random.default_rng(0), dtype)
    expected = healpy.alm2cl(first.astype(complex), second.astype(complex))
    np.testing.assert_allclose(harmonic.cross_spectrum(first, second), expected, atol=1e-13)


@given(LMAX, SEEDS)
def test_the_real_basis_is_orthonormal_and_ordered_by_multipole(lmax, seed):
    vectors = np.random.default_rng(seed).standard_normal((4, 3, (lmax + 1) ** 2))
    alm = harmonic.from_real(vectors)
    np.testing.assert_allclose(harmonic.to_real(alm), vectors)
    np.testing.assert_allclose(harmonic.to_real(alm, lmax // 2), vectors[..., : (lmax // 2 + 1) ** 2])
    np.testing.assert_allclose(harmonic.inner(alm, alm[:2]), np.einsum("nxm,kxm->nk", vectors, vectors[:2]))
    power = np.bincount(harmonic.real_degrees(lmax), vectors[0, 0] ** 2) / (2 * np.arange(lmax + 1) + 1)
    np.testing.assert_allclose(healpy.alm2cl(alm[0, 0]), power)


@given(LMAX, SEEDS)
def test_mixing_applies_the_matrix_of_each_multipole(lmax, seed):
    alm = random_alm(lmax, seed, 2, 3)
    matrices = np.triu(np.random.default_rng(seed).random((lmax + 1, 3, 3)))
    ell, _ = healpy.Alm.getlm(lmax)
    expected = np.einsum("axy,nya->nxa", matrices[ell], alm)
    np.testing.assert_allclose(harmonic.mix(alm, matrices), expected, atol=1e-13)


@given(st.integers(1, 4), SEEDS)
def test_fields_can_be_mixed_to_exactly_unit_power(n_rows, seed):
    alm = random_alm(9, seed, n_rows)
    mixed_alm = harmonic.mix(alm, harmonic.whitening_matrices(alm))
    spectra = np.array([[healpy.alm2cl(first, second) for second in mixed_alm] for first in mixed_alm])
    for ell in range(n_rows // 2 + 1, 10):
        np.testing.assert_allclose(spectra[..., ell], np.eye(n_rows), atol=1e-9)


@pytest.mark.parametrize("lmax", [1, 2, 7])
def test_products_with_the_monopole_and_dipoles_equal_pixel_sums(lmax):
    theta, phi = healpy.pix2ang(2, np.arange(48))
    weight = np.random.default_rng(1).random(48)

    def pixel_sums(values, last_ell):
        modes = np.transpose(healpy.Alm.getlm(last_ell)).tolist()
        return np.array([values @ spin_harmonic(0, ell, m, theta, phi).conj() for ell, m in modes])

    lowest_modes = [healpy.alm2map(alm, 2) for alm in harmonic.from_real(np.eye(4))]
    expected = [pixel_sums(weight * mode, lmax) for mode in lowest_modes]
    np.testing.assert_allclose(
        harmonic.times_monopole_and_dipoles(pixel_sums(weight, lmax + 1), lmax), expected, atol=1e-12
    )


@pytest.mark.parametrize("lmax", [5, LONG_LMAX])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scaling_agrees_with_healpy_and_keeps_the_precision(lmax, dtype):
    rng = np.random.default_rng(0)
    alm = harmonic.draw_unit(2, lmax, rng, dtype)
    factors = rng.random((2, lmax + 3))
    scaled_alm = harmonic.scale(alm, factors)
    assert alm.real.dtype == dtype
    assert scaled_alm.dtype == alm.dtype
    for row in range(2):
        expected = healpy.almxfl(alm[row].astype(complex), factors[row])
        np.testing.assert_allclose(scaled_alm[row], expected, rtol=3 * np.finfo(dtype).eps)
