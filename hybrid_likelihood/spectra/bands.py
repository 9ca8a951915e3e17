"""Bands of multipoles, and how wide they must be for a mask."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sphere.coupling.matrices import correlation_function
from .theory import dl_factor

# Deconvolution divides by the mask's correlation function, which counts the pairs of pixels at each separation. Below
# the first share of its peak, too few pairs are left for a well-conditioned estimate. Below the second, none are.
_FEW_PAIRS = 0.1
_NO_PAIRS = 1e-3
# The default bands are this many times wider than the resolution at which pairs become few.
_WIDTH_MARGIN = 1.5
# The mask's spectrum is tapered by exp(-6 (l / lmax)^2), so that its sharp end does not make the function ring.
_TAPER_EXPONENT = 6
# Keeps a width that is a whole number but for rounding from being rounded up.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Bands:
    """Adjoining bands of multipoles, within each of which D_l = l (l + 1) C_l / 2 pi is taken to be flat.

    Attributes
    ----------
    edges : (n_bands + 1,) integer array
        Band b holds the multipoles edges[b] <= l < edges[b + 1].
    """

    edges: Array

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def first(self) -> Array:
        """The lowest multipole of each band."""
        return self.edges[:-1]

    @property
    def last(self) -> Array:
        """The highest multipole of each band."""
        return self.edges[1:] - 1

    @property
    def lmax(self) -> int:
        """The highest multipole of the last band."""
        return int(self.edges[-1] - 1)

    @property
    def centres(self) -> Array:
        """The middle of each band. If every band is one multipole they are integers, which can index a spectrum."""
        if (self.first == self.last).all():
            return self.first
        return (self.first + self.last) / 2

    @property
    def modes(self) -> Array:
        """The sum of 2l + 1 over each band."""
        return np.diff(self.edges**2)

    @property
    def shape(self) -> Array:
        """C_l over the C_l at the centre of its band, for a flat D_l. It is (lmax + 1,), and zero below the bands."""
        ell = np.arange(self.edges[0], self.edges[-1])
        ratios = self.spread(dl_factor(self.centres))
        ratios[ell] /= dl_factor(ell)
        return ratios

    def spread(self, values: Array) -> Array:
        """Give each multipole its band's value, from (n_bands,) to (lmax + 1,), with zeros below the first band."""
        return np.concatenate([np.zeros(self.edges[0]), np.repeat(values, np.diff(self.edges))])

    def total(self, values: Array, axis: int = 0) -> Array:
        """Sum over each band, along an axis that is indexed by l from 0. The result may be a view of `values`."""
        index = [slice(None)] * values.ndim
        index[axis] = slice(self.edges[0], self.edges[-1])
        in_bands = values[tuple(index)]
        if in_bands.shape[axis] == len(self):
            return in_bands
        return np.add.reduceat(in_bands, self.first - self.edges[0], axis=axis)

    def within(self, lmin: int | None, lmax: int | None) -> Array:
        """Return the indices of the bands that lie wholly in lmin <= l <= lmax. None is no limit."""
        lowest = 0 if lmin is None else lmin
        highest = self.lmax if lmax is None else lmax
        return np.flatnonzero((self.first >= lowest) & (self.last <= highest))

    def select(self, numbers: Array | range) -> "Bands":
        """Return the bands with these indices, which must be consecutive."""
        return Bands(self.edges[numbers[0] : numbers[-1] + 2])

    def extended(self, lmax: int, width: int) -> "Bands":
        """Add bands of about `width` multipoles up to `lmax`, which absorb the power that leaks from above.

        No band is added if there is room for less than half of one.
        """
        room = lmax - self.lmax
        if room <= 0 or room < width / 2:
            return self
        return Bands(np.concatenate([self.edges[:-1], even_edges(self.lmax + 1, lmax, width)]))


def even_edges(lmin: int, lmax: int, width: int) -> Array:
    """Return the edges of bands of one width from `lmin` to `lmax`. A remainder under half a band joins the last."""
    n_bands = max(1, int((lmax + 1 - lmin) / width + 0.5))
    return np.append(lmin + width * np.arange(n_bands), lmax + 1)


def resolvable_width(mask_spectrum: Array) -> tuple[int, int]:
    """Find how wide the bands must be for a mask's coupling matrix to be inverted.

    Single multipoles need pairs of pixels at every separation. If the pairs reach only the separation theta, the
    resolution in l is about pi / theta.

    Parameters
    ----------
    mask_spectrum : (n_ell,) array
        The power spectrum of the mask, from l = 0.

    Returns
    -------
    default_width : int
        The narrowest bands that are well conditioned.
    least_width : int
        The narrowest bands that can be estimated at all.
    """
    theta = np.linspace(0, np.pi, 181)
    ell = np.arange(mask_spectrum.size)
    taper = np.exp(-_TAPER_EXPONENT * (ell / ell.size) ** 2)
    pair_counts = correlation_function(mask_spectrum * taper, np.cos(theta))

    def reach(share: float) -> float:
        """Return the first separation at which the pairs fall below a share of their peak, or infinity."""
        scarce = np.flatnonzero(pair_counts < share * pair_counts[0])
        if scarce.size == 0:
            return np.inf
        return float(theta[max(scarce[0], 1)])

    default_width = int(np.ceil(_WIDTH_MARGIN * np.pi / reach(_FEW_PAIRS)))
    least_width = int(np.ceil(np.pi / reach(_NO_PAIRS) - _ROUNDING))
    return max(1, default_width), max(1, least_width)
