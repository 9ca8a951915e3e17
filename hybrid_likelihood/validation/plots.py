"""Plots of a validation."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..model.sky import SkyModel
from ..plotting.figures import file_labels, multipole_axis, new_figure, plain
from ..spectra.channels import common_kind, title
from .checks import MINUS
from .rows import Row


def _draw_rows(axes: Axes, rows: Sequence[Row], colour: str, label: str) -> None:
    for row in rows:
        span = (row.lmin - 0.4, row.lmax + 0.4)
        if row.low is not None and row.high is not None and row.check == "scatter":
            axes.fill_between(span, row.low, row.high, color="0.92", linewidth=0, zorder=0)
        shown = "#d1452c" if row.passed is False else colour
        axes.plot(span, [row.value] * 2, color=shown, label=label if row is rows[0] else None)
        axes.errorbar(np.mean(span), row.value, row.error, color=shown)


def _draw_spectrum(panels: Sequence[Axes], rows: Sequence[Row], ell: Array, z: Array, lmax: int) -> None:
    """One spectrum's bias, its scatter and its errors against Knox's, from residuals over errors (nskies, nbands)."""
    bias, scatter, knox = panels

    def select(check: str) -> list[Row]:
        return [row for row in rows if row.check == check]

    bias.axhspan(-1 / np.sqrt(len(z)), 1 / np.sqrt(len(z)), color="0.92", label="Monte Carlo error")
    bias.plot(ell, z.mean(axis=0), ".", color="#1f4e9c", markersize=3, label="each band")
    scatter.plot(ell, z.std(axis=0, ddof=1), ".", color="0.6", markersize=3, label="each band")
    _draw_rows(scatter, select("scatter"), "#1f4e9c", "ranges, with their limits")
    _draw_rows(scatter, select("sum"), "#2c9c5a", "sums over 50 multipoles")
    _draw_rows(knox, select("knox"), "#1f4e9c", "ranges")
    labels = ("bias / claimed error", "scatter / claimed error", "error / Knox formula")
    for axes, level, label in zip(panels, (0, 1, 1), labels, strict=True):
        axes.axhline(level, color="0.3", linewidth=0.7)
        axes.set_ylabel(label)
        multipole_axis(axes, lmax)


def _spectra_figure(names: Sequence[str], rows: Sequence[Row], expected: Estimate, z: Array) -> Figure:
    """Three panels for each spectrum: in a column if there is one, and else in a row."""
    layout, alone = expected.layout, len(names) == 1
    figure = new_figure(8.5, 8) if alone else new_figure(16, 2.6 * len(names))
    grid = figure.subplots(*((3, 1) if alone else (len(names), 3)), sharex=True).reshape(-1, 3)
    for name, panels in zip(names, grid, strict=True):
        own = [row for row in rows if row.spectrum == name]
        _draw_spectrum(panels, own, layout.bands_of(name).centres, z[:, layout.rows[name]], layout.bands.lmax)
        panels[0].set_title(f"{plain(title(name))}, {len(z)} skies")
    for axes in grid[0]:
        axes.legend(frameon=False, ncols=3, fontsize="small")
    figure.supxlabel(r"multipole $\ell$", fontsize="medium")
    return figure


def _differences_figure(rows: Sequence[Row], lmax: int) -> Figure:
    """The scatter of every difference of two pairs, in one panel a kind of spectrum. Those that fail are named."""
    curves: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        kind = common_kind(row.spectrum[-2:])
        curves.setdefault(kind, {}).setdefault(row.spectrum, []).append(row)
    figure = new_figure(8.5, 1 + 2.4 * len(curves))
    for (kind, named), axes in zip(curves.items(), figure.subplots(len(curves), squeeze=False).flat, strict=True):
        for name, own in named.items():
            ell, values = [(row.lmin + row.lmax) / 2 for row in own], [row.value for row in own]
            failed = any(row.passed is False for row in own)
            label = plain(MINUS.join(map(title, name.split(MINUS)))) if failed else None
            axes.plot(ell, values, ".-", color=None if failed else "0.6", linewidth=0.8, label=label)
        if labels := axes.get_legend_handles_labels()[1]:
            axes.legend(frameon=False, fontsize="x-small", ncols=1 + len(labels) // 8, title="failed")
        axes.axhline(1, color="0.3", linewidth=0.7)
        axes.set(ylabel="scatter / claimed error", title=f"{kind.upper()}: differences of two pairs")
        multipole_axis(axes, lmax)
    figure.supxlabel(r"multipole $\ell$", fontsize="medium")
    return figure


def figure_names(sky: SkyModel) -> list[str]:
    """Every name that `figures` may give for an experiment with this sky."""
    kinds = dict.fromkeys(spectrum.kind for spectrum in sky.spectra.values())
    if len(sky.channels) == 1:
        return list(kinds)
    pairs = dict.fromkeys(spectrum.pair for spectrum in sky.spectra.values())
    return [*kinds, *file_labels(list(pairs)).values(), "differences"]


def figures(rows: Sequence[Row], expected: Estimate, residuals: Array) -> Iterator[tuple[str, Figure]]:
    """Each figure with its part of a file name: one a spectrum, or with channels one a pair and one of differences."""
    z, held = residuals / np.sqrt(expected.covariance.diagonal()), expected.layout.held
    if not expected.is_joint:
        yield from ((name, _spectra_figure([name], rows, expected, z)) for name in held)
        return
    for pair, label in file_labels(list(expected.pair_rows)).items():
        yield label, _spectra_figure([name for name in held if expected.spectra[name].pair == pair], rows, expected, z)
    if differences := [row for row in rows if row.check == "difference"]:
        yield "differences", _differences_figure(differences, expected.layout.bands.lmax)
