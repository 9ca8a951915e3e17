import tracemalloc

import healpy
import numpy as np
import pytest
from astropy.io import fits

from hybrid_likelihood.sphere.pixels.window import pixel_window


@pytest.mark.parametrize("nside", 2 ** np.arange(1, 12))
@pytest.mark.parametrize(("spin", "column"), [(0, "TEMPERATURE"), (2, "POLARIZATION")])
def test_the_healpix_tables_are_matched(data, nside, spin, column):
    table = fits.getdata(data / f"pixel_windows/pixel_window_n{nside:04d}.fits")[column][: 2 * nside + 1]
    for lmax in (2 * nside, 4 * nside):
        np.testing.assert_allclose(pixel_window(int(nside), int(lmax), spin)[: len(table)], table, rtol=3e-4)


def test_it_is_the_mean_of_legendre_polynomials_over_pairs_of_sub_pixels():
    def mean_over_pairs(count):
        points = np.transpose(healpy.pix2vec(2 * count, np.arange(48 * count**2), nest=True)).reshape(48, -1, 3)
        return np.polynomial.legendre.legvander((points @ points.swapaxes(1, 2)).ravel(), 6).mean(axis=0)

    converged = (4 * mean_over_pairs(16) - mean_over_pairs(8)) / 3
    np.testing.assert_allclose(pixel_window(2, 6), np.sqrt(converged), rtol=1e-4)


def test_small_pixels_tend_to_one_shape_for_both_spins():
    coarse, fine = pixel_window(100, 300), pixel_window(300, 901)
    np.testing.assert_allclose(fine[1::3], coarse, rtol=1e-4)  # at equal (l + 1/2) / nside
    np.testing.assert_allclose(pixel_window(300, 901, 2)[2:], fine[2:], rtol=1e-4)


def test_far_above_the_pixel_scale_it_is_as_right_and_needs_little_memory():
    """Maps that were averaged from four times finer pixels need it to l = 12 nside."""
    tracemalloc.start()
    window = pixel_window(64, 767)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6

    rng = np.random.default_rng(0)
    count = 50_000
    pairs = 4**10 * rng.integers(12 * 64**2, size=count) + rng.integers(4**10, size=(2, count))
    cosines = np.prod(healpy.pix2vec(64 * 2**10, pairs, nest=True), axis=1).sum(axis=0)
    for ell in (200, 400, 767):
        values = np.polynomial.Legendre.basis(ell)(cosines)
        assert window[ell] ** 2 == pytest.approx(values.mean(), abs=4 * values.std() / np.sqrt(count))
