"""Small-scale power, treated as white noise at the edges of two weights.

Power at multipoles far above l reaches the pseudo-a_lm at l only where a weight has structure on those small scales,
which is at its edges. It is correlated over so short a distance that it acts there as white noise. Between the weights
w and w', that noise has the variance w (C * w'), where * is a convolution with the power's correlation function C.
"""

import numpy as np

from ..arrays import Array
from ..sphere.grid import gauss_legendre
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts

#: The last multipole of the small-scale power, by a map's rows. The edges pass too little from higher up to matter.
TAIL_LMAX = {"T": 768, "QU": 2048, "TQU": 2048}


def edge_variance(
    weights: tuple[PixelMap, PixelMap], spectrum: Array, spin: int, lmax: int, products: PixelProducts
) -> Array:
    """Compute the a_lm of the variance (w (C * w') + w' (C * w)) / 2 that stands for some small-scale power.

    Parameters
    ----------
    weights
        w and w'. They may lie on different grids.
    spectrum : (n_ell,) array
        C_l from l = 0, with zeros at the low multipoles that are treated exactly. For Q and U it is (EE + BB) / 2 with
        a spin of 0, and (BB - EE) / 2 with a spin of 4.
    spin
        0 for the variance itself, or 4 for its anisotropy between Q and U.
    lmax
        The highest multipole of the result.
    products
        The cache of the weights' transforms.

    Returns
    -------
    (1, nalm) or (2, nalm) complex array
        One row for spin 0 and two for spin 4, in the unit of `spectrum`. They reach l = `spin` even if `lmax` is less.
    """
    tail_lmax = len(spectrum) - 1
    quadrature = gauss_legendre(2 * (tail_lmax + lmax))
    nrows = 2 if spin else 1
    orders = [weights] if weights[0] == weights[1] else [weights, weights[::-1]]
    variance = np.zeros((nrows, quadrature.npix), products.dtype)
    for outer_weight, convolved_weight in orders:
        convolved = products.convolved(convolved_weight, spectrum, spin, tail_lmax + lmax)
        variance += convolved * products.on_quadrature(outer_weight, tail_lmax + lmax)
    return quadrature.adjoint(variance, spin, max(lmax, spin)).astype(complex) / len(orders)
