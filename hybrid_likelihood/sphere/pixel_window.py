"""The HEALPix pixel window, computed rather than downloaded."""

from functools import lru_cache

import ducc0
import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array
from .coupling import wigner_d
from .pixels import nside_of, sample_step

_SAMPLED = 48  # pixels along each side of a base pixel that enter the mean


def _face_points(x: Array, y: Array, polar: bool) -> Array:
    """Unit vectors at the equal-area coordinates (x, y) in [0, 1] of a base pixel."""
    height = x + y - (0 if polar else 1)
    width = np.minimum(1, 2 - height)
    z = np.where(height > 1, 1 - width**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / width
    return np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=-1)


def _squared_separations(nside: int, order: int) -> tuple[Array, Array]:
    """Squared chords between the quadrature points within each pixel, and their weights.

    Both run over a polar and an equatorial base pixel, the sampled pixels of each, and the pairs of points.
    """
    nodes, weights = legendre.leggauss(order)
    count = min(nside, _SAMPLED)
    corners = (np.arange(count) + 0.5) / count - 0.5 / nside
    along = corners[:, None] + (nodes + 1) / (2 * nside)
    x, y = np.broadcast_arrays(along[:, None, :, None], along[None, :, None, :])
    within = np.outer(weights, weights).ravel() / 4
    first, second = np.triu_indices(order**2)
    pair = within[first] * within[second] * np.where(first == second, 1, 2) / count**2
    chords, shares = [], []
    for polar, share in ((True, 2 / 3), (False, 1 / 3)):
        points = _face_points(x, y, polar).reshape(count**2, order**2, 3)
        chords.append(((points[:, first] - points[:, second]) ** 2).sum(axis=-1).ravel())
        shares.append(np.tile(share * pair, count**2))
    return np.concatenate(chords), np.concatenate(shares)


@lru_cache(maxsize=4)
def _node_weights(nside: int, lmax: int) -> tuple[Array, Array]:
    """Cosines of a few separations, and each sampled pixel's weights on them, (pixels, nodes).

    The kernel is a smooth function of the squared chord, so the mean over pairs reduces to a
    weighted sum over a few Chebyshev nodes.
    """
    fineness = lmax / nside
    chords, shares = _squared_separations(nside, 12 if nside <= 8 else 4 if fineness <= 3 else 3 + int(fineness / 1.5))
    degree, shape = 12 + int(1.5 * fineness), (2 * min(nside, _SAMPLED) ** 2, -1)
    nodes, polynomials = chebyshev.chebpts1(degree + 1), chebyshev.chebvander(2 * chords / chords.max() - 1, degree)
    moments = np.einsum("pk,dpk->dp", shares.reshape(shape), polynomials.T.reshape(degree + 1, shape[0], -1))
    return 1 - chords.max() * (nodes + 1) / 4, np.linalg.solve(chebyshev.chebvander(nodes, degree).T, moments).T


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
