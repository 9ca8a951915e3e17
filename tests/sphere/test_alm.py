import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import spin_harmonic

limits, seeds = st.integers(0, 12), st.integers(0, 2**16)


def random_alm(lmax, seed, *leading):
    return harmonic.from_real(np.random.default_rng(seed).standard_normal((*leading, (lmax + 1) ** 2)))


@given(limits)
def test_the_order_is_healpy_s(lmax):
    ell, m = healpy.Alm.getlm(lmax)
    assert harmonic.size(lmax) == len(ell)
    assert harmonic.lmax_of(ell) == lmax
    np.testing.assert_array_equal([harmonic.degrees(lmax), harmonic.orders(lmax)], [ell, m])
    np.testing.assert_array_equal(harmonic.index(ell, m, lmax), np.arange(len(ell)))


@given(limits, limits, seeds)
def test_resizing_equals_healpy_s(old, new, seed):
    alm = random_alm(old, seed)
    np.testing.assert_array_equal(harmonic.resize(alm, new), healpy.resize_alm(alm, old, old, new, new))


@given(limits, limits, seeds)
def test_cross_spectra_equal_healpy_s(first, second, seed):
    a, b, lmax = random_alm(first, seed), random_alm(second, seed + 1), min(first, second)
    expected = healpy.alm2cl(harmonic.resize(a, lmax), harmonic.resize(b, lmax))
    np.testing.assert_allclose(harmonic.cross_spectrum(a, b), expected, atol=1e-13)


@given(limits, seeds)
def test_the_real_basis_is_orthonormal_and_ordered_by_multipole(lmax, seed):
    vectors = np.random.default_rng(seed).standard_normal((4, 3, (lmax + 1) ** 2))
    alm = harmonic.from_real(vectors)
    np.testing.assert_allclose(harmonic.to_real(alm), vectors)
    np.testing.assert_allclose(harmonic.to_real(alm, lmax // 2), vectors[..., : (lmax // 2 + 1) ** 2])
    np.testing.assert_allclose(harmonic.inner(alm, alm[:2]), np.einsum("nxm,kxm->nk", vectors, vectors[:2]))
    power = np.bincount(harmonic.real_degrees(lmax), vectors[0, 0] ** 2) / (2 * np.arange(lmax + 1) + 1)
    np.testing.assert_allclose(healpy.alm2cl(alm[0, 0]), power)


@given(limits, seeds)
def test_mixing_applies_each_multipole_s_matrix(lmax, seed):
    alm, matrices = random_alm(lmax, seed, 2, 3), np.triu(np.random.default_rng(seed).random((lmax + 1, 3, 3)))
    expected = np.einsum("axy,nya->nxa", matrices[healpy.Alm.getlm(lmax)[0]], alm)
    np.testing.assert_allclose(harmonic.mix(alm, matrices), expected, atol=1e-13)


@pytest.mark.parametrize("lmax", [1, 2, 7])
def test_products_with_the_monopole_and_dipoles_equal_pixel_sums(lmax):
    theta, phi = healpy.pix2ang(2, np.arange(48))
    weight = np.random.default_rng(1).random(48)

    def sums(values, top):
        pairs = zip(*(index.tolist() for index in healpy.Alm.getlm(top)), strict=True)
        return np.array([values @ spin_harmonic(0, ell, m, theta, phi).conj() for ell, m in pairs])

    lowest = [healpy.alm2map(alm, 2) for alm in harmonic.from_real(np.eye(4))]
    expected = [sums(weight * mode, lmax) for mode in lowest]
    np.testing.assert_allclose(harmonic.times_lowest_modes(sums(weight, lmax + 1), lmax), expected, atol=1e-12)


def test_spectra_fill_symmetric_matrices_and_absent_ones_are_zero():
    matrices = STOKES["TQU"].matrix({"tt": np.array([1.0]), "te": np.array([2.0, 5]), "eb": np.array([3.0, 0, 9])}, 2)
    np.testing.assert_array_equal(matrices, [[[1, 2, 0], [2, 0, 3], [0, 3, 0]], [[0, 5, 0], [5, 0, 0], [0, 0, 0]]])


@pytest.mark.parametrize("lmax", [5, 820])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scaling_is_healpy_s_and_keeps_the_precision(lmax, dtype):
    rng = np.random.default_rng(0)
    alm, factors = harmonic.draw_unit(2, lmax, rng, dtype), rng.random((2, lmax + 3))
    found = harmonic.scale(alm, factors)
    assert found.dtype == alm.dtype and alm.real.dtype == dtype
    for own, before, factor in zip(found, alm, factors, strict=True):
        np.testing.assert_allclose(own, healpy.almxfl(before.astype(complex), factor), rtol=3 * np.finfo(dtype).eps)
