"""The covariance C of one field's data on a patch, which are its pseudo-a_lm summed at some points.

C only sets the QML's weights. The response and the covariance of the result are measured by simulations, so an
approximation here can cost precision, but never accuracy. C leaves out the correlation of T with E, and any processing
that the map has been through.

Maps are multiplied by weights on a *strip*: the rings of an exact quadrature that cross the patch.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, resized
from ..filters.edges import TAIL_LMAX, edge_variance
from ..filters.patch import PatchBasis
from ..model.field import ObservedMap
from ..parallel.runtime import track
from ..sphere import alm as harmonic
from ..sphere.grid import Grid, multiply
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.points import Patch, rings_and_longitudes, rolled_lmax, rolled_off, strip, strip_rings
from ..sphere.pixels.products import PixelProducts, variance_on
from ..sphere.stokes import STOKES

# The sky enters mode by mode up to a multiple of the last pseudo-a_lm, plus a margin. Above that it enters only as
# white noise at the edges. The multiple is by spin, and is larger for polarisation, whose spectra fall more slowly.
_SKY_RANGE = {0: 1.5, 2: 1.75}
_SKY_RANGE_MARGIN = 8
_PATTERNED_NOISE_RANGE = 1.25  # the multiple for coloured noise that has a pattern, which is left out above it
_POINTS_AT_ONCE = 2  # enough to give each of a few threads a transform


class _IsotropicSource(NamedTuple):
    """An isotropic random field that enters the data times a map: the sky, or coloured noise."""

    weight: Array  # on the strip: the points' areas, times the weight, times any envelope of the noise
    spectra: Array  # (rows of the field, lmax + 1)


@dataclass(frozen=True, eq=False)
class PatchCovariance:
    """The covariance of one field's pseudo-a_lm, B = sum_s K_s C_s K_s^T + N (Efstathiou 2004, equation 19).

    Attributes
    ----------
    basis
        The points that the data are summed at, and the strip.
    sources
        The weight that gives K_s, and the spectra C_s, of each isotropic source.
    variance : (npoints in the strip,) array
        The map that gives N: the points' areas, times the weighted spectrum of the white noise and of the small scales
        that the edges let in.
    anisotropy : (2, npoints in the strip) array, optional
        The part of N that differs between Q and U, as ((QQ - UU) / 2, QU).
    """

    basis: PatchBasis
    sources: list[_IsotropicSource]
    variance: Array
    anisotropy: Array | None

    def apply(self, alm: Array) -> Array:
        """Multiply a stack of pseudo-a_lm, (n, rows of the field, nalm), by B."""
        grid = self.basis.strip
        spin = self.basis.spin
        maps = grid.synthesis(alm, spin)
        product = multiply(maps, STOKES["QU" if spin else "T"], [self.variance], self.anisotropy)
        for source in self.sources:
            source_alm = grid.adjoint(maps * source.weight, spin, source.spectra.shape[1] - 1)
            product += grid.synthesis(harmonic.scale(source_alm, source.spectra), spin) * source.weight
        return grid.adjoint(product, spin, self.basis.lmax)

    def between_points(self) -> Array:
        """Write out C = Y B Y^T, where Y sums pseudo-a_lm at the points. It runs over rows, and then over points."""
        basis = self.basis
        nrows = 2 if basis.spin else 1
        ring_of_point, longitudes = rings_and_longitudes(basis.points)
        npoints = len(longitudes)
        orders = harmonic.orders(basis.lmax)

        covariance = np.empty((nrows, npoints, nrows * npoints))
        for ring, colatitude in enumerate(track(list(basis.points.rings["theta"]), "The QML's covariance")):
            # The harmonics at the points of a ring differ only by the phase exp(-i m phi).
            harmonics = _harmonics_at(colatitude, basis.spin, basis.lmax)
            ring_points = np.flatnonzero(ring_of_point == ring)
            for points in np.array_split(ring_points, math.ceil(len(ring_points) / _POINTS_AT_ONCE)):
                phases = np.exp(-1j * np.outer(longitudes[points], np.arange(basis.lmax + 1)))[:, orders]
                point_harmonics = harmonics[:, None] * phases[:, None]  # (row of the map, point, row of a_lm, nalm)
                columns = self.apply(point_harmonics.reshape(-1, nrows, len(orders)))
                covariance[:, points] = basis.points.synthesis(columns, basis.spin).reshape(nrows, len(points), -1)
        return covariance.reshape(nrows * npoints, -1)


def _harmonics_at(colatitude: float, spin: int, lmax: int) -> Array:
    """Evaluate Y*_lm at one point with a longitude of 0, as (row of the map, row of a_lm, nalm)."""
    ring = {
        "theta": np.array([colatitude]),
        "nphi": np.ones(1, np.uint64),
        "phi0": np.zeros(1),
        "ringstart": np.zeros(1, np.uint64),
    }
    unit_maps = np.eye(2 if spin else 1)[:, :, None]
    return Grid(ring, 1, 0.0).adjoint(unit_maps, spin, lmax)


def _white_alm(
    observed: ObservedMap, field: int, weight: PixelMap, tail: Array, lmax: int, products: PixelProducts
) -> tuple[Array, Array]:
    """Transform the weighted variance of one field's white noise, and of the small scales that the edges let in.

    `tail`, (rows of the field, l), holds the spectra of those small scales. The results are the a_lm of the variance,
    (nalm,), and the spin-4 coefficients of its Q-U anisotropy, (2, nalm).
    """
    grid = observed.grid
    noise = observed.fields[field].noise
    spin, _ = observed.stokes.spins[field]
    weights = (weight, weight)
    variance = products.alm_with_variance(weights, variance_on(grid, noise.variance), lmax) * grid.area
    anisotropy = np.zeros((2, harmonic.size(lmax)), complex)
    if noise.anisotropy is not None:
        anisotropy += products.anisotropy_alm(weights, noise.anisotropy, grid, lmax) * grid.area
    if tail.any():
        variance += edge_variance(weights, tail.mean(axis=0), 0, lmax, products)[0]
        if spin:
            anisotropy += edge_variance(weights, (tail[1] - tail[0]) / 2, 4, lmax, products)
    return variance, anisotropy


def patch_covariance(
    observed: ObservedMap, field: int, weight: Array, signal: Array, lmax: int, products: PixelProducts
) -> PatchCovariance:
    """Model the covariance of one field's pseudo-a_lm on a patch.

    Parameters
    ----------
    observed : ObservedMap
    field : int
        A position in the map's fields.
    weight : (npix,) array
    signal : (signal_lmax + 1, nrows) array
        b_l^2 C_l in each row of the map.
    lmax : int
        The last multipole of the pseudo-a_lm.
    products : PixelProducts

    Returns
    -------
    PatchCovariance
    """
    spin, rows = observed.stokes.spins[field]
    signal_lmax = len(signal) - 1
    sky_lmax = min(int(_SKY_RANGE[spin] * lmax) + _SKY_RANGE_MARGIN, signal_lmax)
    weight_map = PixelMap(observed.grid, weight)

    # A weight couples the multipoles l and L through its own multipoles up to l + L.
    strip_lmax = lmax + sky_lmax
    weight_alm = products.alm([weight_map], rolled_lmax(strip_lmax))
    rings = strip_rings(weight_alm, strip_lmax)
    strip_grid = strip(strip_lmax, rings)

    def on_strip(alm: Array, map_spin: int, needed_lmax: int) -> Array:
        """Synthesise a map on the strip, times the points' areas. It falls smoothly to zero above `needed_lmax`."""
        smooth_alm = rolled_off(alm, min(needed_lmax, strip_lmax))
        return np.asarray(strip_grid.synthesis(smooth_alm, map_spin) * strip_grid.area)

    strip_weight = on_strip(weight_alm[None], 0, strip_lmax)[0]
    even_spectra = (signal[:, rows] + observed.noise.even_spectrum(field, signal_lmax)).T
    sources = [_IsotropicSource(strip_weight, even_spectra[:, : sky_lmax + 1])]
    noise_lmax = min(int(_PATTERNED_NOISE_RANGE * lmax), sky_lmax)
    for part in observed.fields[field].noise.coloured:
        if part.envelope is not None:
            product_alm = products.alm([weight_map, PixelMap(observed.grid, part.envelope)], rolled_lmax(strip_lmax))
            part_weight = on_strip(product_alm[None], 0, strip_lmax)[0]
            sources.append(_IsotropicSource(part_weight, resized(part.spectrum, noise_lmax + 1)))

    tail = even_spectra[:, : TAIL_LMAX[observed.stokes.name] + 1].copy()
    tail[:, : sky_lmax + 1] = 0
    variance_alm, anisotropy_alm = _white_alm(observed, field, weight_map, tail, rolled_lmax(2 * lmax), products)
    variance = on_strip(variance_alm[None], 0, 2 * lmax)[0]
    anisotropy = on_strip(anisotropy_alm, 4, 2 * lmax) if anisotropy_alm.any() else None

    points = Patch(observed.grid, observed.masks[field]).points(lmax)
    basis = PatchBasis(spin, lmax, points, strip_lmax, rings, strip_weight)
    return PatchCovariance(basis, sources, variance, anisotropy)
