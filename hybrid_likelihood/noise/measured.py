"""`noise: auto`: a smooth noise model from the differences between maps of one sky."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..sphere import alm as harmonic
from ..sphere.pixels.apodise import apodise
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.values import is_uneven, sample
from .forms import ColouredNoise, Noise, variance_by_hits

_SIGNIFICANT = 4.0  # standard errors, below which the noise is taken as white, or as even
_SECOND_PASS = 1.5  # the peak of 2 K - K * K over that of a Gaussian kernel K


@dataclass(frozen=True, eq=False)
class _Bands:
    """Wide bands of multipoles, in which spectra of weighted maps are averaged over rows."""

    edges: Array
    modes: Array  # independent ones in each band
    norm: float

    def power(self, first: Array, second: Array) -> Array:
        products = sum(harmonic.dot_by_degree(a, b) for a, b in zip(first, second, strict=True))
        return np.asarray(np.add.reduceat(products, self.edges[:-1]) / np.diff(self.edges**2) / len(first) / self.norm)

    def mean(self, values: Array) -> Array:
        modes = 2 * np.arange(len(values)) + 1
        return np.asarray(np.add.reduceat(values * modes, self.edges[:-1]) / np.diff(self.edges**2))


def _bands(weight: Array, grid: PixelGrid, lmax: int, nrows: int) -> _Bands:
    edges = [2, 12]
    while edges[-1] * 1.2 + 8 < lmax:
        edges.append(min(int(edges[-1] * 1.5), edges[-1] + max(12, lmax // 16)))
    rising = np.array([e for e in edges if e < lmax - 3 or e == 2] + [lmax + 1])
    second, fourth = grid.mean(weight**2), grid.mean(weight**4)
    return _Bands(rising, nrows * np.diff(rising**2) * second**2 / fourth, float(second))


def _noise_ratio(bands: _Bands, own: Array, difference: Array, factors: tuple[Array, Array]) -> float:
    """N_i / N_j, from <own x difference>, in which only map i's noise survives. The prior is a factor of e."""
    total = bands.power(difference, difference)
    variance = (bands.power(own, own) * total + total**2) / bands.modes
    ratios = np.exp(np.linspace(-8, 8, 3201))[:, None]
    model = total * safe_ratio(factors[0] * ratios, factors[0] * ratios + factors[1])
    cost = safe_ratio((bands.power(own, difference) - model) ** 2, variance).sum(axis=1) + np.log(ratios[:, 0]) ** 2
    return float(ratios[np.argmin(cost), 0])


def _pattern(difference: Array, weight: Array, modes: float, grid: PixelGrid) -> Array | None:
    """The smoothed variance of a weighted difference map over its mean, or None if it is even.

    Weights that followed the noise's own scatter would bias the cross-spectra. So the pattern has
    about sqrt(modes) / 4 degrees of freedom, which keeps that bias well below the error of all modes together.

    Smoothing fills in the deepest regions, on which an inverse-variance weight leans, and so overstates its noise. A
    second pass smooths the variance over the first pattern. Both are wider, so that a pixel counts no more than in one.
    """
    width = np.sqrt(_SECOND_PASS * 4 / np.sqrt(modes) * grid.sky_fraction(weight))
    lmax = int(5 / width)
    kernel = np.exp(-0.5 * (width * np.arange(lmax + 1)) ** 2)

    def smooth(values: Array) -> Array:
        alm = grid.adjoint(values[None] * (grid.areas / grid.area), 0, lmax)
        return np.asarray(grid.synthesis(harmonic.scale(alm, kernel), 0)[0].clip(0))

    def over_mean(variance: Array) -> Array:
        top, floor = smooth(variance), 1e-3 * bottom.max()
        return np.asarray((top * (bottom.sum() / top.sum()) + floor) / (bottom + floor), np.float32)

    squares, bottom = np.mean(difference**2, axis=0), smooth(weight.astype(float) ** 2)
    pattern = over_mean(squares)
    scatter = np.sqrt(np.average((pattern - 1) ** 2, weights=weight**2))
    if scatter <= _SIGNIFICANT / 2 * np.sqrt(2 * grid.sky_fraction(weight) / width**2 / modes):
        return None
    return np.asarray(pattern * over_mean(squares / pattern))


def _uneven_share(filtered: Array, weight: Array, pattern: Array, coloured: float, modes: float) -> float:
    """How far the coloured noise follows the white noise's pattern, from 0 to 1. It does unless the data say otherwise.

    `filtered` is a weighted difference map, with this share of coloured noise in its variance and this many modes.
    """
    emphasis = weight.astype(float) ** 2 / pattern**2
    design = np.array([weight**2, weight**2 * (pattern - 1)], float)
    normal = design * emphasis @ design.T
    level, slope = np.linalg.solve(normal, design * emphasis @ np.mean(filtered**2, axis=0))
    error = np.sqrt(2 / modes * np.linalg.inv(normal)[1, 1] * np.sum(weight**6, dtype=float)) / coloured
    share = 1 - (1 - slope / level) / coloured
    return 1.0 if share > 1 - 2 * error else 0.0 if share < 2 * error else float(share)


def rough_noise(maps: Sequence[Array], mask: Array, hits: Sequence[Array | None]) -> list[Noise]:
    """White noise with half the variance of each map's difference from the next. It needs no transform."""
    out = []
    for values, other, counts in zip(maps, [*maps[1:], maps[0]], hits, strict=True):
        variance = np.mean([np.var(sample(a, mask) - sample(b, mask)) for a, b in zip(values, other, strict=True)]) / 2
        mean = 1 if counts is None else np.mean(1 / sample(counts, mask))
        out.append(Noise(variance_by_hits(float(variance / mean), counts)))
    return out


def measure_noise(
    maps: Sequence[Array], transfers: Array, mask: Array, spin: int, grid: PixelGrid, hits: Mapping[str, Array | None]
) -> list[Noise]:
    """The noise of each map of one field.

    The maps are brought to a common beam, so that the sky drops out of their differences.
    `transfers` is (nmaps, l). `hits` is keyed by the maps' names; a map that has some takes its pattern from them.
    """
    lmax, density = transfers.shape[1] - 1, grid.areas / grid.area
    ell, weight = np.arange(lmax + 1), apodise(mask, min(20, 400 / grid.nside), grid)
    matching = safe_ratio(np.abs(transfers).min(axis=0), transfers, 1.0)
    alm = []
    for values, factor in zip(maps, matching, strict=True):
        weighted = values * weight.astype(float)
        if not spin:  # each map may have its own monopole and dipole
            lowest = grid.synthesis(harmonic.from_real(np.eye(4))[:, None], 0)[:, 0] * weight
            weighted -= np.linalg.solve(lowest @ lowest.T, lowest @ weighted[0]) @ lowest
        alm.append(harmonic.scale(grid.adjoint(weighted * density, spin, lmax), factor * grid.area))
    bands, names, out = _bands(weight, grid, lmax, len(maps[0])), list(hits), []
    for i, counts in enumerate(hits.values()):
        j, k = (i + 1) % len(maps), (i + 2) % len(maps)
        difference, factors = alm[i] - alm[j], (bands.mean(matching[i] ** 2), bands.mean(matching[j] ** 2))
        total = bands.power(difference, difference)
        if not (total > 1e-20 * bands.power(alm[i], alm[i])).all():
            raise InputError(f"{names[i]} and {names[j]} are the same, so their difference holds no noise. Check them.")
        ratio = _noise_ratio(bands, alm[i] - (alm[k] if k != i else 0), difference, factors)
        level = total * ratio / (factors[0] * ratio + factors[1])
        white, excess = float(np.average(level, weights=bands.modes)), np.zeros(lmax + 1)
        chi2 = np.sum((level / white - 1) ** 2 * bands.modes / 2)
        if len(level) > 1 and chi2 > len(level) + _SIGNIFICANT * np.sqrt(2 * len(level)):
            centres = bands.mean(ell.astype(float))
            smooth = np.exp(PchipInterpolator(centres, np.log(level))(ell.clip(centres[0], centres[-1])))
            white = float(np.min(level * (1 + np.sqrt(2 / bands.modes))))
            excess = (smooth - white).clip(0)
        if counts is None:
            modes = total @ bands.modes * (total @ bands.modes) / (total**2 @ bands.modes)
            pattern = _pattern(grid.synthesis(difference, spin), weight, modes, grid)
            counts = None if pattern is None else 1 / pattern
        mean = np.average(np.broadcast_to(variance_by_hits(1.0, counts), weight.shape), weights=weight**2 * density)
        noise = Noise(variance_by_hits(float(white / grid.area / mean), counts))
        if excess.any():
            noise = replace(noise, coloured=(ColouredNoise(np.tile(excess, (len(maps[0]), 1))),))
        if excess.any() and counts is not None and is_uneven(sample(counts, mask)):
            pattern, part = np.asarray(variance_by_hits(float(1 / mean), counts)), excess / (excess + white)
            power = (2 * ell + 1) * part**2 * (ell >= 2)  # of the difference, whitened and then weighted by `part`
            factor = safe_ratio(part * (ell >= 2), np.sqrt(excess + white) * matching[i])
            filtered = grid.synthesis(harmonic.scale(difference, factor), spin)
            modes = power.sum() ** 2 / (power @ part**2) * bands.modes.sum() / lmax**2
            if share := _uneven_share(filtered, weight, pattern, power @ part / power.sum(), modes):
                pattern = pattern if share == 1 else 1 + np.float32(share) * (pattern - 1)
                noise = replace(noise, coloured=(replace(noise.coloured[0], pattern=pattern),))
        out.append(noise)
    return out
