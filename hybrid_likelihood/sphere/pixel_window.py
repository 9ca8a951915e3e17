"""The HEALPix pixel window, computed rather than downloaded."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array
from .coupling import wigner_d

_SAMPLED = 48  # pixels along each side of a base pixel that enter the mean


def _face_points(x: Array, y: Array, polar: bool) -> Array:
    """Unit vectors at the equal-area coordinates (x, y) in [0, 1] of a base pixel."""
    height = x + y - (0 if polar else 1)
    width = np.minimum(1, 2 - height)
    z = np.where(height > 1, 1 - width**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / width
    return np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=-1)


def _squared_separations(nside: int, order: int) -> tuple[Array, Array]:
    """Squared chords between the quadrature points within each pixel, and their weights."""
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


@lru_cache(maxsize=8)
def pixel_window(nside: int, lmax: int, spin: int = 0) -> Array:
    """p_l, where p_l^2 is the mean of d^l_ss over all pairs of points in a pixel and over pixels.

    The kernel is a smooth function of the squared chord, so the mean over pairs reduces to a
    weighted sum over a few Chebyshev nodes. Shape (lmax + 1,); zero below l = spin.
    """
    fineness = lmax / nside
    chords, shares = _squared_separations(nside, 12 if nside <= 8 else 4 if fineness <= 3 else 3 + int(fineness / 1.5))
    degree = 12 + int(1.5 * fineness)
    nodes = chebyshev.chebpts1(degree + 1)
    moments = shares @ chebyshev.chebvander(2 * chords / chords.max() - 1, degree)
    node_weights = np.linalg.solve(chebyshev.chebvander(nodes, degree).T, moments)
    kernel = wigner_d(spin, spin, 1 - chords.max() * (nodes + 1) / 4, lmax)
    window = np.sqrt(np.maximum(kernel @ node_weights, 0))
    window.flags.writeable = False
    return window
