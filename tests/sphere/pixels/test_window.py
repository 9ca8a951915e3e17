"""The computed pixel window, against the HEALPix tables and against means over pairs of points."""

import tracemalloc

import healpy
import numpy as np
import pytest
from astropy.io import fits

from hybrid_likelihood.sphere.pixels.window import pixel_window


@pytest.mark.parametrize("nside", [2**order for order in range(1, 12)])
@pytest.mark.parametrize(("spin", "column"), [(0, "TEMPERATURE"), (2, "POLARIZATION")])
def test_the_healpix_tables_are_matched(data, nside, spin, column):
    table = fits.getdata(data / f"pixel_windows/pixel_window_n{nside:04d}.fits")[column][: 2 * nside + 1]
    for lmax in (2 * nside, 4 * nside):
        np.testing.assert_allclose(pixel_window(nside, lmax, spin)[: len(table)], table, rtol=3e-4)


def test_the_window_is_the_mean_of_legendre_polynomials_over_pairs_of_sub_pixels():
    def mean_over_pairs(side):
        fine_pixels = np.arange(48 * side**2)
        points = np.transpose(healpy.pix2vec(2 * side, fine_pixels, nest=True)).reshape(48, side**2, 3)
        cosines = points @ points.swapaxes(1, 2)
        return np.polynomial.legendre.legvander(cosines.ravel(), 6).mean(axis=0)

    extrapolation = (4 * mean_over_pairs(16) - mean_over_pairs(8)) / 3
    np.testing.assert_allclose(pixel_window(2, 6), np.sqrt(extrapolation), rtol=1e-4)


def test_small_pixels_tend_to_one_shape_for_both_spins():
    coarse_window = pixel_window(100, 300)
    fine_window = pixel_window(300, 901)
    np.testing.assert_allclose(fine_window[1::3], coarse_window, rtol=1e-4)  # at equal (l + 1/2) / nside
    np.testing.assert_allclose(pixel_window(300, 901, 2)[2:], fine_window[2:], rtol=1e-4)


def test_far_above_the_pixel_scale_the_window_is_right_and_needs_little_memory():
    """Maps that were averaged from four times finer pixels need the window up to l = 12 nside."""
    tracemalloc.start()
    window = pixel_window(64, 767)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 50e6

    rng = np.random.default_rng(0)
    n_pairs = 50_000
    side = 2**10
    pixels = rng.integers(12 * 64**2, size=n_pairs)
    sub_pixel_pairs = side**2 * pixels + rng.integers(side**2, size=(2, n_pairs))
    vectors = np.array(healpy.pix2vec(64 * side, sub_pixel_pairs, nest=True))
    cosines = (vectors[:, 0] * vectors[:, 1]).sum(axis=0)
    for ell in (200, 400, 767):
        values = np.polynomial.Legendre.basis(ell)(cosines)
        assert window[ell] ** 2 == pytest.approx(values.mean(), abs=4 * values.std() / np.sqrt(n_pairs))
