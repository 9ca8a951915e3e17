"""Typical ways in which parameters change a spectrum: its amplitude, its tilt, and its amplitude in a range of l.

A chain reports the errors of such changes, so these are the directions in which the covariance is tested.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, resized
from ..model.sky import SkyModel
from ..spectra.channels import Spectrum, common_kind
from ..spectra.layout import Layout
from ..spectra.theory import key_of

_RANGE_COUNT = 3  # low, middle and high multipoles


class Direction(NamedTuple):
    """A change of the band powers of one kind of spectrum, made in every pair of channels at once."""

    name: str  # "amplitude", "tilt", "range" or "calibration"
    kind: str  # such as "te". A calibration changes "all".
    lmin: int
    lmax: int
    template: Array  # the change of each band power, with the shape (n_rows,)


def rows_of_kinds(layout: Layout) -> dict[str, Array]:
    """For each kind of spectrum, a boolean array (n_rows,) that marks its rows in all pairs. ET counts as TE."""
    kind_of_spectrum = np.array([common_kind(name[-2:]) for name in layout.spans])
    kind_of_row = kind_of_spectrum[layout.spectrum]
    return {kind: kind_of_row == kind for kind in dict.fromkeys(kind_of_row.tolist())}


def split_in_ranges(layout: Layout, rows: Array) -> list[Array]:
    """Divide the rows that a boolean array marks among ranges of equal width in sqrt(l). No range is empty."""
    root_ell = np.sqrt(layout.bands.centres[layout.band])
    edges = np.linspace(root_ell[rows].min(), root_ell[rows].max(), _RANGE_COUNT + 1)
    range_of_row = np.searchsorted(edges[1:-1], root_ell)
    ranges = [rows & (range_of_row == number) for number in range(_RANGE_COUNT)]
    return [in_range for in_range in ranges if in_range.any()]


def span_of(layout: Layout, rows: Array) -> tuple[int, int]:
    """The lowest and the highest multipole in some rows."""
    bands = layout.band[rows]
    return int(layout.bands.first[bands.min()]), int(layout.bands.last[bands.max()])


def shapes_of(sky: SkyModel, spectra: Iterable[Spectrum]) -> list[Array | None]:
    """The C_l that parameters scale in each spectrum, or None where the sky has none.

    For the CMB that is the spectrum common to all channels, without foregrounds. Other tracers have each pair's own.
    """
    shapes = []
    for spectrum in spectra:
        key = spectrum.common_kind if spectrum.is_cmb else key_of(sky.theory, spectrum)
        shapes.append(None if key is None else sky.theory.get(key))
    return shapes


def _band_means(layout: Layout, shapes: Sequence[Array | None]) -> Array:
    """The mean of each row's shape over the row's band, and 0 for a spectrum with no shape."""
    bands = layout.bands
    spectra = np.zeros((len(shapes), bands.lmax + 1))
    for index, cl in enumerate(shapes):
        if cl is not None:
            spectra[index] = resized(cl, bands.lmax + 1)
    means = bands.total(spectra, axis=1) / np.diff(bands.edges)
    return np.asarray(means[layout.spectrum, layout.band])


def directions(
    layout: Layout, shapes: Sequence[Array | None], variance: Array, is_covered: Array | bool = True
) -> list[Direction]:
    """The amplitude, the tilt and the amplitudes in a few ranges, for each kind of spectrum that has a shape.

    The tilt is C_l ln(l / l_pivot), with the pivot at which it is nearly independent of the amplitude.

    Parameters
    ----------
    layout
        The rows of the band powers.
    shapes
        `shapes_of` the layout's spectra. A shape that is zero is taken as flat in D_l.
    variance : (n_rows,) array
        The variance of each band power, which sets the pivot.
    is_covered : (n_rows,) boolean array, optional
        The rows that the ranges cover.
    """
    log_ell = np.log(layout.bands.centres[layout.band])
    band_means = _band_means(layout, shapes)
    has_shape = np.array([cl is not None for cl in shapes])[layout.spectrum]

    changes = []
    for kind, rows in rows_of_kinds(layout).items():
        if not has_shape[rows].any():
            continue
        amplitude = np.where(rows, band_means, 0)
        if not amplitude.any():
            amplitude = np.where(rows, np.exp(-2 * log_ell), 0)
        changes.append(Direction("amplitude", kind, *span_of(layout, rows), amplitude))

        has_power = amplitude != 0
        if np.ptp(log_ell[has_power]) > 0:
            log_pivot = np.average(log_ell, weights=amplitude**2 / variance)
            changes.append(Direction("tilt", kind, *span_of(layout, rows), amplitude * (log_ell - log_pivot)))

        covered = has_power & is_covered
        if covered.any():
            for in_range in split_in_ranges(layout, covered):
                template = np.where(in_range, amplitude, 0)
                changes.append(Direction("range", kind, *span_of(layout, in_range), template))
    return changes


def calibration_directions(
    layout: Layout, spectra: Sequence[Spectrum], shapes: Sequence[Array | None]
) -> list[Direction]:
    """The change that a calibration of each channel of the CMB makes, if the layout's `spectra` can tell them apart."""
    pairs = {spectrum.pair for spectrum in spectra if spectrum.is_cmb}
    if len(pairs) < 2:
        return []
    band_means = _band_means(layout, shapes)
    changes = []
    for channel in sorted({channel for pair in pairs for channel in pair}):
        counts = np.array([spectrum.pair.count(channel) if spectrum.is_cmb else 0 for spectrum in spectra])
        template = counts[layout.spectrum] * band_means
        if template.any():
            changes.append(Direction("calibration", "all", *span_of(layout, template != 0), template))
    return changes
