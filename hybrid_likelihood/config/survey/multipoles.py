"""How far in l each channel is measured, and how far each map holds signal."""

from collections.abc import Sequence

from ...errors import InputError, under
from ...model.sky import SkyModel
from ...remarks import record_reading
from ...spectra.ranges import Ranges
from .. import schema
from ..grids.sky_grid import SkyGrid


def _capacity(grid: SkyGrid) -> int:
    """The last multipole that a grid's pixels hold."""
    return 3 * grid.nside - 1


def _too_high(what: str, grid: SkyGrid, remedy: str) -> InputError:
    return InputError(f"{what}, but maps of {grid.pixels.describe()} hold l up to {_capacity(grid)}. {remedy}")


def coarsest_grids(grids: Sequence[SkyGrid], channels: Sequence[int]) -> list[SkyGrid]:
    """For each channel, the grid of its coarsest split, which limits the multipoles that the channel can measure."""
    by_channel: dict[int, list[SkyGrid]] = {}
    for grid, channel in zip(grids, channels, strict=True):
        by_channel.setdefault(channel, []).append(grid)
    return [min(by_channel[channel], key=_capacity) for channel in sorted(by_channel)]


def require_reach(lmax: int, channel_grids: Sequence[SkyGrid]) -> None:
    """Refuse an lmax that no channel's pixels hold."""
    finest = max(channel_grids, key=_capacity)
    if lmax > _capacity(finest):
        raise _too_high(f"lmax is {lmax}", finest, "Lower it.")


def find_ranges(settings: schema.Settings, sky: SkyModel, channel_grids: Sequence[SkyGrid]) -> Ranges:
    """The multipoles that are wanted of each spectrum.

    A spectrum whose maps' pixels cannot hold `lmax` ends at 2 nside, where HEALPix's transforms are still accurate,
    unless `ranges` gives it an end.
    """
    kinds = list(dict.fromkeys(spectrum.kind for spectrum in sky.spectra.values()))
    stated = Ranges.parse(settings.ranges, sky.channels, kinds)
    grids = dict(zip(sky.channels, channel_grids, strict=True))
    further_limits = {}
    for spectrum in sky.spectra.values():
        coarser = min(spectrum.pair, key=lambda channel: _capacity(grids[channel]))
        grid = grids[coarser]
        _, last = stated.of(spectrum, settings.lmax)
        if last <= _capacity(grid):
            continue
        if last < settings.lmax:
            remedy = f"Add ranges: {{{coarser}: {{lmax: {2 * grid.nside}}}}}."
            raise _too_high(f"ranges: {spectrum.label} is to reach l = {last}", grid, remedy)
        further_limits[spectrum.label] = {"lmax": 2 * grid.nside}
        with under("ranges"):
            record_reading(f"the spectra of {coarser} end at l = {2 * grid.nside}, as suits {grid.pixels.describe()}")
    return Ranges((*stated.limits, *Ranges.parse(further_limits, sky.channels, kinds).limits))


def channel_lmaxes(ranges: Ranges, sky: SkyModel, lmax: int) -> list[int]:
    """The highest multipole that any spectrum wants of each channel."""
    lmaxes = []
    for name in sky.channels:
        limits = [ranges.of(spectrum, lmax) for spectrum in sky.spectra.values() if name in spectrum.pair]
        ends = [last for first, last in limits if first <= last]
        if not ends:
            whose = f" of the channel '{name}'" if len(sky.channels) > 1 else ""
            raise InputError(f"lmin, lmax and ranges leave no multipole{whose}. Widen them, or remove its maps.")
        lmaxes.append(max(ends))
    return lmaxes


def signal_lmax(stated: int | None, lmax: int, nside: int) -> int:
    """The last multipole of a map that is measured to `lmax`, and whose sky is sampled at the pixels of `nside`."""
    if stated is None:
        return 3 * nside - 1
    if not lmax <= stated <= 6 * nside:
        raise InputError(
            f"signal_lmax is {stated}. Give a value from lmax = {lmax} to 6 nside = {6 * nside}, at the top level or "
            "in the map's own entry."
        )
    return stated
