"""What the removal of the monopole, dipole and templates does to the mean pseudo-spectra.

With the fitted amplitudes alpha, the cleaned coefficients are u - f alpha, so the mean product
changes by -f <alpha u> - <u alpha> f + f <alpha alpha> f. Each <u alpha> costs a pair of transforms,
so the theory is split into groups of multipoles, within which it keeps the fiducial's shape. The
exact low-l block replaces this wherever it reaches.
"""

from collections.abc import Callable
from itertools import pairwise, product

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..model.survey import Survey, Theory
from ..quadratic.statistic import Statistic
from ..sphere import alm as harmonic
from ..sphere.grid import band_limited, multiply
from ..sphere.products import PixelProducts
from .response import beam_factor

# On large maps the monopole and dipole are followed from l' <= 128 to l <= 256. Beyond that they
# change only the power leaked by the mask's edge, and that by about a percent.
_REACH = (256, 128)
_SMALL_NSIDE = 128


def projection_reach(survey: Survey, signal_lmax: int) -> int:
    """The highest multipole of the theory whose response the projection changes."""
    return signal_lmax if len(survey.templates) or survey.nside <= _SMALL_NSIDE else min(signal_lmax, _REACH[1])


def _multiplication(
    statistic: Statistic, survey: Survey, signal_lmax: int, products: PixelProducts
) -> tuple[Callable[[Array], Array], int, int]:
    """K as a function on stacks of a_lm, and the highest l and l' that it covers."""
    view, fields = statistic.views[0], survey.fields
    lmax, reach = statistic.lmax, signal_lmax
    if len(view.templates) or survey.nside <= _SMALL_NSIDE:
        grid, factors = survey.grid, [w * np.float64(survey.grid.area) for w in view.weights]
    else:
        lmax, reach = min(lmax, _REACH[0]), min(reach, _REACH[1])
        sampled = [band_limited(products.of([w], lmax + reach)[None], lmax + reach) for w in view.weights]
        grid, factors = sampled[0][0], [maps[0] for _, maps in sampled]

    def apply(alm: Array) -> Array:
        out = np.zeros((len(alm), len(fields), harmonic.size(lmax)), complex)
        for k, ((spin, rows), factor) in product(range(len(alm)), zip(fields.groups, factors, strict=True)):
            if alm[k, rows].any():
                out[k, rows] = grid.adjoint(grid.synthesis(alm[k, rows], spin) * factor, spin, lmax)
        return out

    return apply, lmax, reach


def _change(statistic: Statistic, modes: Array, cross: Array, variance: Array) -> Array:
    """The change of each pseudo-spectrum, (nspectra, l), from <u F^T w x> and <F^T w x x^T w F>."""
    fields, inverse = statistic.fields, statistic.views[0].inverse_gram
    partner = np.tensordot(inverse @ variance @ inverse / 2, modes, 1) - np.tensordot(inverse, cross, 1)
    out = np.zeros((len(fields.spectra), statistic.lmax + 1))
    for s, name in enumerate(fields.spectra):
        x, y = fields.pair(name)
        both = (modes[:, x] * partner[:, y].conj() + partner[:, x] * modes[:, y].conj()).real.sum(axis=0)
        out[s] = resized(harmonic.sum_over_orders(both), statistic.lmax + 1)
    return out / (2 * np.arange(statistic.lmax + 1) + 1)


def _white_noise_terms(
    statistic: Statistic, survey: Survey, channel: int, lmax: int, products: PixelProducts
) -> tuple[Array, Array]:
    """The two moments that `_change` takes, for one map's white noise."""
    view, fields, grid = statistic.views[0], survey.fields, survey.grid
    cross = np.zeros((len(view.modes), len(fields), harmonic.size(lmax)), complex)
    variance = np.zeros((len(cross), len(cross)))
    for k, template in enumerate(view.templates, view.lowest):
        once = multiply(template, fields, view.weights) * grid.area
        twice = multiply(survey.apply_pixel_noise(channel, once), fields, view.weights) * grid.area
        cross[k], variance[k, view.lowest :] = grid.to_alm(twice, fields, lmax), np.tensordot(view.templates, twice, 2)
    if view.lowest:
        weight, white = view.weights[0], survey.channels[channel].noise.white[0]
        if isinstance(white, float):
            alm = white * products.of([weight, weight], lmax + 1)
        else:
            alm = products.of([weight, weight, white], lmax + 1)
        cross[: view.lowest, 0] = harmonic.times_lowest_modes(alm * grid.area, lmax)
        variance[:, : view.lowest] = harmonic.to_real(cross[:, 0], 1)
        variance[: view.lowest] = variance[:, : view.lowest].T.copy()
    return cross, variance


def projection_terms(
    statistic: Statistic, survey: Survey, fiducial: Theory, signal_lmax: int, products: PixelProducts
) -> tuple[Array, Array]:
    """The changes to a PCL statistic's response, (rows, nspectra, l'), and to its noise bias."""
    fields, view = survey.fields, statistic.views[0]
    response = np.zeros((statistic.size, len(fields.spectra), projection_reach(survey, signal_lmax) + 1))
    bias = np.zeros(statistic.size)
    if not len(view.modes):
        return response, bias
    multiplied, lmax, reach = _multiplication(statistic, survey, signal_lmax, products)
    modes, sources = harmonic.resize(view.modes, lmax), harmonic.resize(view.modes, reach)

    def isotropic(spectra: Array) -> Array:
        coloured = harmonic.mix(sources, spectra)
        return _change(statistic, modes, multiplied(coloured), harmonic.inner(sources, coloured))

    power = np.array([sum(harmonic.dot_by_degree(f, f) for f in sources[:, x]) for x in range(len(fields))])
    beam = np.mean([survey.transfer(i, reach) for i in range(len(survey))], axis=0)
    autos = fields.matrix(fiducial, reach + 1).diagonal(0, 1, 2) * beam**2
    growth = 1.4 if len(view.templates) else 2.0
    edges = np.unique(np.minimum(np.ceil(2 * growth ** np.arange(-1, 32)), reach + 1).astype(int).clip(2))
    for t, name in enumerate(fields.spectra):
        x, y = fields.pair(name)
        if name not in fiducial or not (power[x].any() or power[y].any()):
            continue
        factors = [beam_factor(statistic, survey, s, reach) for s in range(len(fields.spectra))]
        for start, stop in pairwise(edges):
            shape = np.zeros(reach + 1)
            shape[start:stop] = np.sqrt(autos[start:stop, x] * autos[start:stop, y])
            share = (power[x] + power[y])[start:stop]
            if not share @ shape[start:stop]:
                continue
            change = isotropic(fields.matrix({name: shape}, reach + 1))
            for s in np.flatnonzero(change.any(axis=1)).tolist():
                spread = change[s][:, None] * safe_ratio(share, share @ shape[start:stop]) * factors[s][:, start:stop]
                response[statistic.block(s), t, start:stop] = statistic.bin(s, spread)
    for i, channel in enumerate(survey.channels):
        if channel.noise.is_zero or not statistic.pairs[:, :, i, i].any():
            continue
        change = _change(statistic, modes, *_white_noise_terms(statistic, survey, i, lmax, products))
        if channel.noise.spectrum is not None:
            change += isotropic(resized(channel.noise.spectrum, reach + 1).T[:, :, None] * np.eye(len(fields)))
        for s in range(len(fields.spectra)):
            bias[statistic.block(s)] += statistic.bin(
                s, change[s] * statistic.pairs[s, :, i, i] * (2 * np.arange(statistic.lmax + 1) + 1)
            )
    return response, bias
