"""Small-scale power as white noise at the edges of two weights.

It reaches low multipoles only through those edges, where it acts as noise of variance w (C * w'), the star being a
convolution.
"""

import numpy as np

from ..arrays import Array, complex_type
from ..sphere import alm as harmonic
from ..sphere.grid import gauss_legendre
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts

TAIL_LMAX = {"T": 768, "QU": 2048, "TQU": 2048}  # the edges pass too little from higher up to matter


def edge_variance(
    weights: tuple[PixelMap, PixelMap], spectrum: Array, spin: int, lmax: int, products: PixelProducts
) -> Array:
    """The a_lm of (w (C * w') + w' (C * w)) / 2 up to `lmax`, as (1, nalm); with spin 4, its anisotropy, (2, nalm)."""
    top = len(spectrum) - 1
    grid = gauss_legendre(2 * (top + lmax))
    orders = [weights] if weights[0] == weights[1] else [weights, weights[::-1]]
    total = np.zeros((2 if spin else 1, grid.npix), products.dtype)
    for outer, inner in orders:
        smoothed = np.zeros((len(total), harmonic.size(top)), complex_type(products.dtype))
        smoothed[0] = harmonic.scale(products.alm([inner], top), spectrum)
        total += grid.synthesis(smoothed, spin, None, [products.on_quadrature(outer, top + lmax)])
    return grid.adjoint(total, spin, max(lmax, spin)).astype(complex) / len(orders)
