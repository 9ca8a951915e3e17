"""The noise of each channel's T, E and B in each band, as far as an estimate shows it."""

import numpy as np

from ...arrays import Array, safe_ratio
from ...bandpowers.estimate import Estimate
from ...model.sky import SkyModel
from ...spectra.bands import Bands
from .change import in_bands


def _from_auto_spectra(sky: SkyModel, pairs: list[Estimate], bands: Bands) -> Array:
    """The offset of each axis, (nbands, naxes), from the channels' own spectra. It is NaN where there is none."""
    offsets = np.full((len(bands), len(sky.ends)), np.nan)
    for pair in pairs:
        for kind, offset in pair.offset.items():
            spectrum = pair.spectra[kind]
            if spectrum.is_auto and kind in pair.layout.held:
                numbers = np.searchsorted(bands.last, pair.layout.bands_of(kind).last)
                offsets[numbers, sky.ends.index(spectrum.ends[0])] = offset[pair.layout.spans[kind]]
    return offsets


def _from_cross_spectra(sky: SkyModel, pair: Estimate, bands: Bands, known: Array) -> Array:
    """The offsets, (nbands, naxes), that the variances of one pair's spectra imply, or 0 where they say nothing.

    The spectrum of the axes a and b has a variance that goes as P_a P_b + C_ab^2, where P is the signal C plus the
    offset. Its signal term is the same with C for P. So their ratio gives P_a P_b. If neither offset is `known`, the
    two axes are given the same ratio of signal to noise.
    """
    offsets = np.zeros(known.shape)
    if pair.signal_covariance is None:
        return offsets
    total_over_signal = safe_ratio(pair.covariance.diagonal(), pair.signal_covariance.diagonal(), otherwise=1.0)
    matrices = in_bands(sky, bands)
    for kind, rows in pair.layout.rows.items():
        spectrum = pair.spectra[kind]
        if spectrum.is_null:
            continue
        numbers = np.searchsorted(bands.last, pair.layout.bands_of(kind).last)
        axes = [sky.ends.index(end) for end in spectrum.ends]
        signal = matrices[numbers]
        cross_squared = signal[:, axes[0], axes[1]] ** 2
        for a, b in axes, axes[::-1]:
            signal_a = signal[:, a, a]
            signal_b = signal[:, b, b]
            product = total_over_signal[rows] * (signal_a * signal_b + cross_squared) - cross_squared
            with_equal_ratios = np.sqrt(safe_ratio(product * signal_a, signal_b).clip(0))
            with_known_b = safe_ratio(product, signal_b + np.nan_to_num(known[numbers, b]))
            total = np.where(np.isnan(known[numbers, b]), with_equal_ratios, with_known_b)
            offsets[numbers, a] = np.maximum(offsets[numbers, a], total - signal_a)
    return offsets


def axis_offsets(sky: SkyModel, pairs: list[Estimate], bands: Bands) -> Array:
    """The offset of each of the sky's `ends`, (nbands, naxes): from its auto-spectrum, or else from its others."""
    known = _from_auto_spectra(sky, pairs, bands)
    is_missing = np.isnan(known)
    channels = {channel for (channel, _), column in zip(sky.ends, is_missing.T, strict=True) if column.any()}
    implied = np.zeros(known.shape)
    for pair in pairs:
        if channels.intersection(pair.channels):
            implied = np.maximum(implied, _from_cross_spectra(sky, pair, bands, known))
    return np.where(is_missing, implied, known)
