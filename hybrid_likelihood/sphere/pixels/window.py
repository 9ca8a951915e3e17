"""The HEALPix pixel window, computed rather than downloaded."""

from functools import lru_cache

import ducc0
import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...arrays import Array
from ..coupling.matrices import wigner_d
from .values import nside_of, sample_step

_SAMPLED = 48  # pixels along each side of a base pixel that enter the mean


def _face_points(x: Array, y: Array, polar: bool) -> Array:
    """Unit vectors at the equal-area coordinates (x, y) in [0, 1] of a base pixel."""
    height = x + y - (0 if polar else 1)
    width = np.minimum(1, 2 - height)
    z = np.where(height > 1, 1 - width**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / width
    return np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=-1)


def _distinct_pixels(count: int) -> tuple[Array, Array]:
    """One sampled pixel of each shape, as rows of (is_polar, x, y), and the row that stands for each sampled pixel.

    The sampled pixels are count x count of a polar base pixel, and then as many of an equatorial one. Mirror images
    have one shape, and so have the pixels on one ring outside the polar caps.
    """
    is_equatorial, x, y = np.indices((2, count, count)).reshape(3, -1)
    ring = x + y
    is_in_belt = (is_equatorial == 1) | (ring < count - 1)
    lesser = np.where(is_in_belt, ring // 2, np.minimum(x, y))
    pixels, rows = np.unique(np.c_[1 - is_equatorial, lesser, ring - lesser], axis=0, return_inverse=True)
    return pixels, rows.ravel()


@lru_cache(maxsize=4)
def _node_weights(nside: int, lmax: int) -> tuple[Array, Array]:
    """Cosines of a few separations, and each sampled pixel's weights on them, (pixels, nodes).

    The kernel is a smooth function of the squared chord, so the mean over pairs of quadrature points in a pixel
    reduces to a weighted sum over a few Chebyshev nodes. The pairs are held for one pixel at a time.
    """
    fineness = lmax / nside
    order = 4 if fineness <= 3 else 3 + int(fineness / 1.5)
    if nside <= 8:
        order = 12
    degree = 12 + int(1.5 * fineness)
    count = min(nside, _SAMPLED)

    roots, root_weights = legendre.leggauss(order)
    point_weights = np.outer(root_weights, root_weights).ravel() / 4
    first, second = np.triu_indices(order**2)
    pair_weights = point_weights[first] * point_weights[second] * np.where(first == second, 1, 2)
    coordinates = (np.arange(count)[:, None] + 0.5) / count + roots / (2 * nside)

    def squared_chords(is_polar: bool, x: int, y: int) -> Array:
        x_points, y_points = np.meshgrid(coordinates[x], coordinates[y])
        points = _face_points(x_points, y_points, is_polar).reshape(-1, 3)
        return np.asarray(sum((axis[first] - axis[second]) ** 2 for axis in points.T))

    pixels, rows = _distinct_pixels(count)
    longest = max(squared_chords(*pixel).max() for pixel in pixels)
    moments = np.array(
        [pair_weights @ chebyshev.chebvander(2 * squared_chords(*pixel) / longest - 1, degree) for pixel in pixels]
    )
    nodes = chebyshev.chebpts1(degree + 1)
    weights = np.linalg.solve(chebyshev.chebvander(nodes, degree).T, moments.T).T
    sky_shares = np.repeat([2 / 3, 1 / 3], count**2) / count**2  # 8 of the 12 base pixels are polar
    return 1 - longest * (nodes + 1) / 4, weights[rows] * sky_shares[:, None]


@lru_cache(maxsize=8)
def pixel_window(nside: int, lmax: int, spin: int = 0) -> Array:
    """p_l, where p_l^2 is the mean of d^l_ss over all pairs of points in a pixel and over pixels.

    Shape (lmax + 1,); zero below l = spin.
    """
    cosines, weights = _node_weights(nside, lmax)
    window = np.sqrt(np.maximum(wigner_d(spin, spin, cosines, lmax) @ weights.sum(axis=0), 0))
    window.flags.writeable = False
    return window


def window_change(first: Array, second: Array, fine_nside: int, lmax: int) -> Array:
    """p_l^2 under the product of two weight maps over p_l^2 on the full sky, for averages of finer pixels.

    Pixels are more drawn out in the polar caps, so they smooth more there: by about 15% in ln p_l.
    """
    nside, step = nside_of(first.size), sample_step(first.size)
    count, base = min(nside, _SAMPLED), ducc0.healpix.Healpix_Base(nside, "RING")
    x, y, face = base.pix2xyf(np.arange(0, first.size, step)).T
    x, y = (((np.where(face > 7, nside - 1 - own, own) + 0.5) * count / nside).astype(int) for own in (x, y))
    cells = ((face // 4 == 1) * count + x) * count + y
    cosines, weights = _node_weights(nside, lmax)
    sums = np.bincount(cells, first[::step] * second[::step], len(weights)), np.bincount(cells, None, len(weights))
    own, everywhere = (n @ (weights / weights.sum(axis=1, keepdims=True)) / n.sum() for n in sums)
    kernel = wigner_d(0, 0, cosines, lmax)
    return np.asarray((kernel @ own / (kernel @ everywhere)) ** (1 - (nside / fine_nside) ** 2))
