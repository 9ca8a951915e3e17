"""A tracer's dN / dz as a function of redshift, and the version of it that CAMB can integrate.

CAMB integrates the redshift-space distortions by parts, so that its source holds the second derivative of dN / dz. It
samples that source on a few hundred time steps, and squares it in Limber's approximation. An edge, a step or a spike
therefore gives it spurious power. It also takes the first zero of dN / dz for the end of the window.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array

_NEGLIGIBLE = 1e-6  # of the peak of dN / dz; CAMB is slow on wide windows
_CAMB_THRESHOLD = 1e-8  # of the peak; CAMB ends a window where it first falls below this
_LEAST_POINTS = 200  # CAMB's cubic spline would ring between fewer

# Widths in ln z. Structure is looked for on the scale of CAMB's time steps, which are about 1% of the distance.
_STRUCTURE_WIDTH = 0.01
# Narrower smoothing slows CAMB. This moves the one spectrum that is not corrected, with the CMB's T or E, by under 1%.
_SMOOTHING_WIDTH = 0.05
_CELL_WIDTH = _STRUCTURE_WIDTH / 4
_CELL_EDGES = np.exp(np.arange(np.log(1e-3), np.log(50), _CELL_WIDTH))
# Of the peak. A step of twice this height changes CAMB's C_l by about 0.1%, and the change goes as its square.
_MOST_STRUCTURE = 0.003
# CAMB's range of k leaves out sources below z = 0.02, and a peak there takes it many minutes. So a smoothed
# distribution is tapered below this redshift: to a tenth at z = 0.02, and by under 2% from z = 0.05.
_TAPER_REDSHIFT = 0.035
# Of the peak. A dN / dz that is flat down to z = 0 loses 30% of its C_l in CAMB, and the loss goes as this squared.
_MOST_AT_OBSERVER = 0.05

EDGE_ROUNDING = 0.05  # of a bin's width: how far a printed edge may miss that of the next bin
# Points stand for a histogram if they keep the integrals of dN / dz and of its square this well. C_l is then within 1%.
_HISTOGRAM_TOLERANCE = 0.003
_MOST_POINTS_PER_BIN = 512  # a single bin, which is the hardest case, meets the tolerance with this many


def _smoothed(values: Array, width: float) -> Array:
    """Values in the cells, convolved with a Gaussian of this standard deviation in ln z."""
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(gaussian_filter1d(values, width / _CELL_WIDTH, mode="nearest", truncate=6))


def _without_tails(z: Array, n: Array) -> tuple[Array, Array]:
    """The table between its first and last values that matter, with a peak of 1."""
    n = n / n.max()
    first, last = np.flatnonzero(n > _NEGLIGIBLE)[[0, -1]]
    kept = slice(max(first - 1, 0), last + 2)
    return z[kept], n[kept]


@dataclass(frozen=True, eq=False)
class RedshiftDistribution:
    """dN / dz, up to a factor. It is a monotone cubic between the points of its table, and zero outside them."""

    z: Array
    n: Array

    @cached_property
    def curve(self) -> Any:
        """dN / dz as a function of z, within the table."""
        from scipy.interpolate import PchipInterpolator

        with np.errstate(over="ignore"):  # in the slopes between the vanishing values of a tail
            return PchipInterpolator(self.z, self.n)

    def fractions(self, edges: Array) -> Array:
        """The fraction of all objects between each two of these rising redshifts, (len(edges) - 1,)."""
        cumulative = self.curve.antiderivative()
        return np.asarray(np.diff(cumulative(edges.clip(self.z[0], self.z[-1]))) / cumulative(self.z[-1]))

    @property
    def relative_width(self) -> float:
        """dz / z of the top hat that has the same mean and the same integral of its square."""
        area = np.trapezoid(self.n, self.z)
        mean = np.trapezoid(self.z * self.n, self.z) / area
        return float(area**2 / np.trapezoid(self.n**2, self.z) / mean)

    @cached_property
    def _in_cells(self) -> Array:
        """The mean of dN / dz in each cell of ln z."""
        return np.asarray(self.fractions(_CELL_EDGES) / np.diff(_CELL_EDGES))

    @cached_property
    def _resampled(self) -> tuple[Array, Array]:
        """An even table without the tails, with a peak of 1."""
        table = RedshiftDistribution(*_without_tails(self.z, self.n))
        z = np.linspace(table.z[0], table.z[-1], max(len(table.z), _LEAST_POINTS))
        return z, table.curve(z)

    @property
    def _has_gap(self) -> bool:
        """Whether CAMB, which splines the table and comes down from high z, would end the window too soon."""
        from scipy.interpolate import CubicSpline

        z, n = self._resampled
        values = CubicSpline(z, n)(np.linspace(z[-1], z[0], 8 * len(z)))
        is_inside = values > _CAMB_THRESHOLD
        has_begun = np.logical_or.accumulate(is_inside)
        has_ended = np.logical_or.accumulate(has_begun & ~is_inside)
        return bool((values[has_ended] > _NEGLIGIBLE).any())

    @property
    def _reaches_observer(self) -> bool:
        return bool(self._in_cells[0] > _MOST_AT_OBSERVER * self._in_cells.max())

    @cached_property
    def is_sharp(self) -> bool:
        """Whether the distribution has what CAMB cannot follow: fine structure, a gap, or an edge at z = 0."""
        n = self._in_cells
        # The first difference holds the curvature of a smooth peak too, which the second removes.
        structure = n - _smoothed(n, _STRUCTURE_WIDTH)
        structure -= _smoothed(structure, _STRUCTURE_WIDTH)
        has_structure = bool(np.abs(structure).max() > _MOST_STRUCTURE * n.max())
        return has_structure or self._has_gap or self._reaches_observer

    @cached_property
    def for_camb(self) -> "RedshiftDistribution":
        """A finely sampled table. If the distribution is sharp, the table is smoothed, and positive throughout."""
        if not self.is_sharp:
            return RedshiftDistribution(*self._resampled)
        # The first half of the smoothing averages negative noise away. The second rounds the corners of the clipping.
        half_width = _SMOOTHING_WIDTH / np.sqrt(2)
        positive = _smoothed(self._in_cells, half_width).clip(0)
        centres = np.sqrt(_CELL_EDGES[:-1] * _CELL_EDGES[1:])
        positive *= -np.expm1(-((centres / _TAPER_REDSHIFT) ** 4))
        z, n = _without_tails(centres, _smoothed(positive, half_width))
        return RedshiftDistribution(z, n + 10 * _CAMB_THRESHOLD)


def edges_around(middles: Array) -> tuple[Array, Array]:
    """The lower and upper edges of bins that touch, from two or more rising middles."""
    inner_edges = (middles[:-1] + middles[1:]) / 2
    lower = np.r_[2 * middles[0] - inner_edges[0], inner_edges]
    upper = np.r_[inner_edges, 2 * middles[-1] - inner_edges[-1]]
    return lower.clip(0), upper


def histogram_points(lower: Array, upper: Array, middles: Array, heights: Array) -> tuple[Array, Array]:
    """The points z and dN / dz that stand for a histogram.

    The middles of the bins serve for a fine histogram of a smooth distribution. Otherwise the bins are halved until
    interpolation between the points keeps the edges.

    Parameters
    ----------
    lower, upper, middles : (bins,) arrays
        The redshifts of bins that rise and do not overlap. Gaps between them are empty.
    heights : (bins,) array
        dN / dz in each bin.
    """
    widths = upper - lower
    gaps = np.flatnonzero(lower[1:] - upper[:-1] > EDGE_ROUNDING * widths[:-1]) + 1
    if gaps.size:
        gap_lower = upper[gaps - 1]
        gap_upper = lower[gaps]
        return histogram_points(
            np.insert(lower, gaps, gap_lower),
            np.insert(upper, gaps, gap_upper),
            np.insert(middles, gaps, (gap_lower + gap_upper) / 2),
            np.insert(heights, gaps, 0),
        )
    edges = np.r_[lower, upper[-1]]
    integrals = [np.diff(edges) @ heights, np.diff(edges) @ heights**2]
    z = middles
    n = heights
    points_per_bin = 1
    while points_per_bin < _MOST_POINTS_PER_BIN and not _has_integrals(z, n, integrals):
        points_per_bin *= 2
        positions = (np.arange(points_per_bin * len(heights)) + 0.5) / points_per_bin  # in units of bins
        z = np.interp(positions, np.arange(len(edges)), edges)
        n = np.repeat(heights, points_per_bin)
    return z, n


def _has_integrals(z: Array, n: Array, integrals: list[float]) -> bool:
    """Whether the curve through these points has these integrals of dN / dz and of its square."""
    if len(z) < 2:
        return False
    fine = np.interp(np.arange(0, len(z) - 0.9, 0.125), np.arange(len(z)), z)  # eight steps between each two points
    values = RedshiftDistribution(z, n).curve(fine)
    of_curve = np.trapezoid([values, values**2], fine)
    return bool(np.allclose(of_curve, integrals, rtol=_HISTOGRAM_TOLERANCE, atol=0))
