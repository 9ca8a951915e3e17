"""The pseudo-C_l statistic of one weight: its coupling to the theory and its noise bias."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..model.bands import Bands
from ..model.survey import Survey, Theory
from ..quadratic.statistic import Statistic, View, map_pairs
from ..sphere.coupling import coupling_matrix
from ..sphere.products import PixelProducts
from ..sphere.stokes import Stokes

# For each spectrum: the theory spectra that it responds to, the kind of 3j symbol, and the sign.
_COUPLINGS = {
    "tt": [("tt", "00", 1)],
    "te": [("te", "02", 1)],
    "tb": [("tb", "02", 1)],
    "ee": [("ee", "++", 1), ("bb", "--", 1)],
    "bb": [("bb", "++", 1), ("ee", "--", 1)],
    "eb": [("eb", "++", 1), ("eb", "--", -1)],
}


def pcl_statistic(
    name: str, survey: Survey, view: View, bands: Bands, fiducial: Theory, auto_spectra: bool
) -> Statistic:
    """Equation PCL6, averaged over pairs of maps and over bands with inverse-variance weights."""
    fields, lmax = survey.fields, bands.lmax
    beams = np.stack([survey.transfer(i, lmax) for i in range(len(survey))], axis=-1)
    power = [survey.signal_level(i, fiducial, lmax) + survey.noise_level(i, lmax) for i in range(len(survey))]
    gain = safe_ratio(beams, floored(np.stack(power, axis=-1)))
    modes = 2 * np.arange(lmax + 1) + 1
    pairs, band_weights = [], []
    for spectrum in fields.spectra:
        x, y = fields.pair(spectrum)
        each = gain[:, x, :, None] * gain[:, y, None, :] * map_pairs(len(survey), auto_spectra)
        total = each.sum(axis=(1, 2))
        pairs.append(safe_ratio(each, (total * modes)[:, None, None]))
        weights = total * modes * bands.shape
        band_weights.append(safe_ratio(weights, bands.spread(bands.total(weights))))
    views = (view,) * len(survey)
    return Statistic(name, fields.name, survey.nside, lmax, views, np.array(pairs), bands, np.array(band_weights))


def floored(power: Array) -> Array:
    """Spectra, (l, ...), with zeros raised to the least positive value, for use as weights."""
    return np.where(power > 0, power, power[power > 0].min())


@dataclass(frozen=True, eq=False)
class Coupling:
    """What one weight does to the mean spectra, before any template is projected out."""

    response: Array  # (rows, nspectra, signal lmax + 1)
    noise_bias: Array  # (rows,)
    signal: Array  # M b^2 C over the mean of w^2, (nmaps, l, nfields, nfields)
    noise: Array  # the same for the isotropic noise, (nmaps, l, nfields)


def with_power_law_tail(spectrum: Array, lmax: int) -> Array:
    """A weight's spectrum continued to `lmax` by the power law of its last fifth."""
    end = len(spectrum) - 1
    if end >= lmax:
        return spectrum
    width = 2 * max(end // 20, 1)  # even, since a symmetric mask has no odd multipoles
    near, far = spectrum[-2 * width : -width].mean(), spectrum[-width:].mean()
    centres = end + 0.5 - np.array([1.5, 0.5]) * width
    slope = np.log(far / near) / np.log(centres[1] / centres[0]) if near > 0 and far > 0 else -3.0
    return np.r_[spectrum, far * (np.arange(end + 1, lmax + 1) / centres[1]) ** np.clip(slope, -8, -1)]


def coupling_matrices(
    fields: Stokes, weights: tuple[Array, ...], lmax: int, signal_lmax: int, weight_lmax: int, products: PixelProducts
) -> dict[str, Array]:
    """M(l, l') of each kind that the fields need. It is exact wherever l + l' <= `weight_lmax`."""
    first, last = products.key(weights[:1]), products.key(weights[-1:])
    maps = {"00": (first, first), "02": (first, last), "++": (last, last), "--": (last, last)}
    kinds = {kind for name in fields.spectra for _, kind, _ in _COUPLINGS[name]}
    spectra = {kind: products.spectrum(*maps[kind], weight_lmax) for kind in sorted(kinds)}
    return {
        kind: coupling_matrix(with_power_law_tail(spectrum, lmax + signal_lmax), lmax, signal_lmax, kind)
        for kind, spectrum in spectra.items()
    }


def beam_factor(statistic: Statistic, survey: Survey, spectrum: int, signal_lmax: int) -> Array:
    """(2l + 1) sum_ij c_ij(l) b_i(l') b_j(l'), as (l, l')."""
    x, y = survey.fields.pair(survey.fields.spectra[spectrum])
    beams = np.stack([survey.transfer(i, signal_lmax) for i in range(len(survey))], axis=-1)
    both = (beams[:, x, :, None] * beams[:, y, None, :]).reshape(signal_lmax + 1, -1)
    pairs = statistic.pairs[spectrum].reshape(statistic.lmax + 1, -1)
    return np.asarray((pairs * (2 * np.arange(statistic.lmax + 1) + 1)[:, None]) @ both.T)


def white_noise_bias(survey: Survey, channel: int, weights: tuple[Array, ...], products: PixelProducts) -> Array:
    """sum_i sigma_i^2 w_i^2 Omega^2 / (4 pi) for each field, equation PCLN3."""
    levels = [
        variance * products.mean([w, w]) if isinstance(variance, float) else products.mean([w, w, variance])
        for w, variance in zip(weights, survey.channels[channel].noise.white, strict=True)
    ]
    return np.array([levels[survey.fields.group(x)] * survey.grid.area for x in range(len(survey.fields))])


def couple(
    statistic: Statistic, survey: Survey, fiducial: Theory, signal_lmax: int, weight_lmax: int, products: PixelProducts
) -> Coupling:
    """Equations PCL7 and PCLN1 for every spectrum."""
    fields, lmax, weights = survey.fields, statistic.lmax, statistic.views[0].weights
    matrices = coupling_matrices(fields, weights, lmax, signal_lmax, weight_lmax, products)
    response = np.zeros((statistic.size, len(fields.spectra), signal_lmax + 1))
    bias = np.zeros(statistic.size)
    signal = np.zeros((len(survey), lmax + 1, len(fields), len(fields)))
    noise = np.zeros((len(survey), lmax + 1, len(fields)))
    theory = fields.matrix(fiducial, signal_lmax + 1)
    for s, name in enumerate(fields.spectra):
        x, y = fields.pair(name)
        area = max(products.mean([weights[fields.group(x)], weights[fields.group(y)]]), 1e-30)
        factor = beam_factor(statistic, survey, s, signal_lmax)
        for source, kind, sign in _COUPLINGS[name]:
            add = np.add if sign > 0 else np.subtract
            target = response[statistic.block(s), fields.spectra.index(source)]
            add(target, statistic.bin(s, matrices[kind] * factor), out=target)
        for (source, kind, sign), (i, channel) in product(_COUPLINGS[name], enumerate(survey.channels)):
            p, q = fields.pair(source)
            beam = survey.transfer(i, signal_lmax)
            signal[i, :, x, y] += matrices[kind] @ (sign * beam[:, p] * beam[:, q] * theory[:, p, q]) / area
            signal[i, :, y, x] = signal[i, :, x, y]
            if x == y and channel.noise.spectrum is not None:
                noise[i, :, x] += matrices[kind] @ resized(channel.noise.spectrum[p], signal_lmax + 1) / area
        if x == y:
            for i in range(len(survey)):
                level = noise[i, :, x] * area + white_noise_bias(survey, i, weights, products)[x]
                bias[statistic.block(s)] += statistic.bin(
                    s, level * statistic.pairs[s, :, i, i] * (2 * np.arange(lmax + 1) + 1)
                )
    return Coupling(response, bias, signal, noise)
