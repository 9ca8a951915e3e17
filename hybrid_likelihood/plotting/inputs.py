"""Pictures of what an experiment file names, as it was understood."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..model.field import ObservedMap
from ..spectra.theory import dl_factor
from ..sphere.pixels.grids import PixelGrid
from ..sphere.stokes import Stokes
from .figures import new_figure, plain
from .projection import View

_COLUMNS, _PANEL = 3, (4.6, 3.1)


def _panels(count: int, title: str) -> tuple[Figure, Iterator[Axes]]:
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = new_figure(_PANEL[0] * columns, _PANEL[1] * rows + 0.3)
    figure.suptitle(plain(title))
    return figure, (figure.add_subplot(rows, columns, k + 1) for k in range(count))


def _draw_map(axes: Axes, image: Array, title: str, *, is_signed: bool = False) -> None:
    shown = image[np.isfinite(image)]
    low, high = np.quantile(shown, [0.005, 0.995]) if shown.size else (0, 1)
    limits = (low, high) if is_signed else (0, high or 1)
    drawn = axes.imshow(image, cmap="coolwarm" if is_signed else "viridis", vmin=limits[0], vmax=limits[1])
    axes.set_title(plain(title))
    axes.set_axis_off()
    axes.figure.colorbar(drawn, ax=axes, orientation="horizontal", shrink=0.7, pad=0.03)


def _draw_spectra(transfers: Axes, levels: Axes, one: ObservedMap, signal: Array) -> None:
    lmax = len(signal) - 1
    ell, noise = np.arange(2, lmax + 1), one.noise_level(lmax)
    for field, (_, rows) in zip(one.fields, one.stokes.spins, strict=True):
        transfers.plot(ell, field.transfer[ell], label=one.tracer.field_name(one.stokes, rows))
    for x, letter in enumerate(one.stokes.harmonics.upper().replace("T", "T" if one.tracer.is_cmb else "0")):
        for values, style, name in ((signal, "-", "fiducial"), (noise, "--", "noise")):
            if values[ell, x].any():
                levels.loglog(ell, dl_factor(ell) * values[ell, x], f"C{x}{style}", label=f"{2 * letter} {name}")
    transfers.set(title="Beam times pixel window", xlabel=r"$\ell$", ylabel=r"$b_\ell$", ylim=(0, None))
    levels.set(title="Spectra in the map", xlabel=r"$\ell$", ylabel=r"$D_\ell$" + r" [$\mu$K$^2$]" * one.tracer.is_cmb)
    levels.tick_params("x", which="minor", labelbottom=False)
    for axes in (transfers, levels):
        axes.legend(fontsize="small")


def map_figure(title: str, one: ObservedMap, values: Array | None, signal: Array) -> Figure:
    """A map under its mask, with that mask, its noise and its beam. `signal` is its sky's b_l^2 C_l, (l, nrows)."""
    stokes, view = one.stokes, View.of(one.grid, np.max(one.masks, axis=0))
    variances = {f: one.uneven_variance(f, len(signal) - 1) for f in range(len(one.fields))}
    if one.noise_covariance is not None:
        variances = {f: one.pixel_variance(f) for f in variances}
    variances = {f: variance for f, variance in variances.items() if np.any(variance)}
    figure, panels = _panels(
        (values is not None) * len(stokes) + len(one.fields) + len(variances) + 2, title + view.caption
    )
    for x, row in enumerate(() if values is None else values):
        image = view(row, one.masks[stokes.field_of(x)])
        _draw_map(next(panels), image, one.tracer.row_names(stokes)[x] + " [uK]" * one.tracer.is_cmb, is_signed=True)
    for f, (mask, (_, rows)) in enumerate(zip(one.masks, stokes.spins, strict=True)):
        _draw_map(next(panels), view(mask), f"Mask of {(name := one.tracer.field_name(stokes, rows))}")
        if f in variances:
            image = np.sqrt(view(np.broadcast_to(variances[f] * one.grid.area / one.grid.areas, mask.shape), mask))
            _draw_map(
                next(panels), image, f"Noise rms of {name}" + (" [uK a pixel]" if one.tracer.is_cmb else " in a pixel")
            )
    _draw_spectra(next(panels), next(panels), one, signal)
    return figure


def weight_figure(title: str, weights: Mapping[str, Sequence[Array]], stokes: Stokes, grid: PixelGrid) -> Figure:
    """Each PCL weight of one map, for each field."""
    view = View.of(grid, np.any([weight != 0 for maps in weights.values() for weight in maps], axis=0))
    figure, panels = _panels(len(weights) * len(stokes.spins), title + view.caption)
    for name, maps in weights.items():
        for weight, (_, rows) in zip(maps, stokes.spins, strict=True):
            _draw_map(next(panels), view(weight), f"{name}, {stokes.name[rows]}" if len(stokes.spins) > 1 else name)
    return figure
