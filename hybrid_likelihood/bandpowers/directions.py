"""The changes of a spectrum that parameters make: those whose error bars a chain reports."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, resized
from ..model.sky import SkyModel
from ..spectra.channels import Spectrum, common_kind
from ..spectra.layout import Layout
from ..spectra.theory import key_of

_RANGES = 3


class Direction(NamedTuple):
    """A change of the band powers of one kind of spectrum, in every pair of channels."""

    name: str  # "amplitude", "tilt" or "range"
    kind: str
    lmin: int
    lmax: int
    template: Array  # (rows,)


def rows_of_kinds(layout: Layout) -> dict[str, Array]:
    """Which rows hold each kind of spectrum, with ET as TE."""
    kinds = np.array([common_kind(name[-2:]) for name in layout.spans])[layout.spectrum]
    return {kind: kinds == kind for kind in dict.fromkeys(kinds.tolist())}


def split_in_ranges(layout: Layout, rows: Array) -> list[Array]:
    """Some rows, divided among a few ranges of multipoles of equal width in sqrt(l)."""
    root = np.sqrt(layout.bands.centres[layout.band])
    number = np.searchsorted(np.linspace(root[rows].min(), root[rows].max(), _RANGES + 1)[1:-1], root)
    return [own for k in range(_RANGES) if (own := rows & (number == k)).any()]


def span_of(layout: Layout, rows: Array) -> tuple[int, int]:
    """The lowest and the highest multipole in some rows."""
    return int(layout.bands.first[layout.band[rows].min()]), int(layout.bands.last[layout.band[rows].max()])


def shapes_of(sky: SkyModel, spectra: Iterable[Spectrum]) -> list[Array | None]:
    """The C_l that parameters scale in each spectrum: the common one of the CMB, and each other pair's own."""
    keys = (one.common_kind if one.is_cmb else key_of(sky.theory, one) for one in spectra)
    return [sky.theory.get(key or "") for key in keys]


def directions(
    layout: Layout, shapes: Sequence[Array | None], variance: Array, first: int | Array = 0
) -> list[Direction]:
    """For each kind that has `shapes_of`: its amplitude and tilt, and its amplitude in a few ranges from a band on,
    which each row may have for itself.

    The tilt pivots where it is nearly independent of the amplitude. A spectrum that is zero is taken as flat in D_l.
    """
    bands, out = layout.bands, []
    log_ell = np.log(bands.centres[layout.band])
    spectra = np.array([resized(np.zeros(1) if cl is None else cl, bands.lmax + 1) for cl in shapes])
    powers = (bands.total(spectra, axis=1) / np.diff(bands.edges))[layout.spectrum, layout.band]
    is_given = np.array([cl is not None for cl in shapes])[layout.spectrum]
    for kind, rows in rows_of_kinds(layout).items():
        if not (rows & is_given).any():
            continue
        if not (template := rows * powers).any():
            template = rows * np.exp(-2 * log_ell)
        out.append(Direction("amplitude", kind, *span_of(layout, rows), template))
        if np.ptp(log_ell[template != 0]):
            tilt = template * (log_ell - np.average(log_ell, weights=template**2 / variance))
            out.append(Direction("tilt", kind, *span_of(layout, rows), tilt))
        if (above := (template != 0) & (layout.band >= first)).any():
            ranges = split_in_ranges(layout, above)
            out += [Direction("range", kind, *span_of(layout, own), template * own) for own in ranges]
    return out
