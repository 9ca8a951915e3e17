"""Plots of a validation."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..hybrid.estimate import Estimate
from ..plotting.figures import multipole_axis, new_figure
from .checks import Row


def _draw_rows(axes: Axes, rows: Sequence[Row], colour: str, label: str) -> None:
    for row in rows:
        span = (row.lmin - 0.4, row.lmax + 0.4)
        if row.low is not None and row.high is not None and row.check == "scatter":
            axes.fill_between(span, row.low, row.high, color="0.92", linewidth=0, zorder=0)
        shown = "#d1452c" if row.passed is False else colour
        axes.plot(span, [row.value] * 2, color=shown, label=label if row is rows[0] else None)
        axes.errorbar(np.mean(span), row.value, row.error, color=shown)


def draw(rows: Sequence[Row], expected: Estimate, values: Array, truth: Array, name: str) -> Figure:
    """One spectrum's bias, its scatter and its errors against Knox's, from band powers (nskies, nbands)."""
    figure = new_figure(8.5, 8)
    bias, scatter, knox = figure.subplots(3, sharex=True)
    z = (values - truth) / expected.errors[name]

    def select(check: str) -> list[Row]:
        return [row for row in rows if (row.check, row.spectrum) == (check, name)]

    bias.axhspan(-1 / np.sqrt(len(z)), 1 / np.sqrt(len(z)), color="0.92", label="Monte Carlo error")
    bias.plot(expected.ell, z.mean(axis=0), ".", color="#1f4e9c", markersize=3, label="each band")
    scatter.plot(expected.ell, z.std(axis=0, ddof=1), ".", color="0.6", markersize=3, label="each band")
    _draw_rows(scatter, select("scatter"), "#1f4e9c", "ranges, with their limits")
    _draw_rows(scatter, select("sum"), "#2c9c5a", "sums over 50 multipoles")
    _draw_rows(knox, select("knox"), "#1f4e9c", "ranges")
    labels = ("bias / claimed error", "scatter / claimed error", "error / Knox formula")
    for axes, level, label in zip((bias, scatter, knox), (0, 1, 1), labels, strict=True):
        axes.axhline(level, color="0.3", linewidth=0.7)
        axes.set_ylabel(label)
        axes.legend(frameon=False, ncols=3, fontsize="small")
        multipole_axis(axes, expected.edges[-1] - 1)
    knox.set_xlabel(r"multipole $\ell$")
    bias.set_title(f"{name.upper()}, {len(z)} skies")
    return figure
