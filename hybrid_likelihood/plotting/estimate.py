"""Plots of an estimate: its spectra against a theory, its components' shares and its correlations."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array, correlation
from ..hybrid.estimate import Estimate
from ..model.survey import Theory
from .figures import multipole_axis, new_figure, plain, save

_POINTS = 40  # about this many error bars above l = 20 stay apart on the page
_PIXELS = 500  # the correlation matrix is drawn in at most this many cells a side
_DATA, _THEORY = "#1f4e9c", "#d1452c"


def _to_dl(ell: Array) -> Array:
    return np.asarray(ell * (ell + 1.0) / (2 * np.pi))


def display_bins(edges: Array, points: int = _POINTS) -> Array:
    """The matrix (shown, bands) that averages narrow bands above l = 20, weighting each by its width."""
    first, low = edges[:-1], int(np.sum(edges[:-1] <= 20))
    width = (edges[-1] - edges[low]) / points
    group = np.r_[np.arange(low), low + (first[low:] - edges[low]) // max(np.ceil(width), 1)]
    members = (np.unique(group)[:, None] == group) * np.diff(edges)
    return np.asarray(members / members.sum(axis=1, keepdims=True))


def _rows(estimate: Estimate, name: str) -> slice:
    start = list(estimate.cl).index(name) * len(estimate.ell)
    return slice(start, start + len(estimate.ell))


def draw_spectrum(
    top: Axes, bottom: Axes, estimate: Estimate, name: str, theory: Theory, *, label: str, points: int = _POINTS
) -> None:
    """One spectrum as D_l with its errors, and below it the residuals from the theory in standard deviations."""
    lmax, rows = int(estimate.edges[-1] - 1), _rows(estimate, name)
    average = display_bins(estimate.edges, points)
    to_shown = average * _to_dl(estimate.ell)
    ell, shown = average @ estimate.ell, to_shown @ estimate.cl[name]
    error = np.sqrt(np.sum(to_shown @ estimate.covariance[rows, rows] * to_shown, axis=1))
    residual = (shown - to_shown @ estimate.predict(theory)[name]) / error

    every = np.arange(2, lmax + 1)
    curve = _to_dl(every) * (np.asarray(theory[name])[every] if name in theory else 0)
    top.plot(every, curve, color=_THEORY, linewidth=1.2, label=plain(label), zorder=3)
    top.errorbar(ell, shown, error, fmt="o", color=_DATA, markersize=2.8, linewidth=0.8, label="estimate", zorder=4)
    # Where the beam ends, the errors grow without bound. They must not flatten the rest.
    telling = error <= max(np.abs(curve).max(), 3 * np.median(error))
    low, high = min((shown - error)[telling].min(), curve.min(), 0), max((shown + error)[telling].max(), curve.max())
    top.set_ylim(low - 0.04 * (high - low), high + 0.06 * (high - low))
    if len(ell) < len(estimate.ell):
        unbinned = _to_dl(estimate.ell) * estimate.cl[name]
        top.plot(estimate.ell, unbinned, ".", color="0.75", markersize=2, label="before averaging", zorder=1)
    top.set_ylabel(rf"$D_\ell^{{{name.upper()}}}$ [$\mu$K$^2$]")
    top.tick_params(labelbottom=False)

    bottom.axhspan(-1, 1, color="0.9", linewidth=0)
    bottom.axhline(0, color=_THEORY, linewidth=0.8)
    bottom.plot(ell, residual, "o", color=_DATA, markersize=2.5)
    reach = max(3.5, 1.15 * np.abs(residual).max())
    bottom.set(ylim=(-reach, reach), ylabel=r"$\Delta/\sigma$", xlabel=r"multipole $\ell$")
    for axes in (top, bottom):
        multipole_axis(axes, lmax)


def _grid(estimate: Estimate) -> tuple[int, int]:
    """Rows and columns of panels, one panel a spectrum."""
    return (len(estimate.cl) // 2, 2) if len(estimate.cl) > 3 else (len(estimate.cl), 1)


def spectrum_figure(estimate: Estimate, theory: Theory | None = None, *, label: str = "theory") -> Figure:
    """Every spectrum of the estimate against a theory, by default its fiducial."""
    if theory is None:
        theory, label = estimate.fiducial, "fiducial"
    nrows, ncolumns = _grid(estimate)
    figure = new_figure(8.5 if ncolumns == 1 else 13, 5 if nrows == 1 else 3.7 * nrows)
    for name, cell in zip(estimate.cl, figure.subfigures(nrows, ncolumns, squeeze=False).flat, strict=True):
        top, bottom = cell.subplots(2, height_ratios=[3.2, 1])
        draw_spectrum(top, bottom, estimate, name, theory, label=label)
    figure.axes[0].legend(frameon=False)
    return figure


def shares_figure(estimate: Estimate) -> Figure:
    """Each component's share of the hybrid, by multipole. The shares sum to 1, and may be negative."""
    nrows, ncolumns = _grid(estimate)
    figure = new_figure(8.5 if ncolumns == 1 else 13, 4 if nrows == 1 else 2.8 * nrows)
    for name, axes in zip(estimate.cl, figure.subplots(nrows, ncolumns, squeeze=False).flat, strict=True):
        for level in (0, 1):
            axes.axhline(level, color="0.85", linewidth=0.7)
        for component, share in estimate.shares.items():
            axes.plot(estimate.ell, share[_rows(estimate, name)], linewidth=1.4, label=plain(component))
        multipole_axis(axes, estimate.edges[-1] - 1)
        axes.set(xlabel=r"multipole $\ell$", ylabel=f"share of the hybrid {name.upper()}")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=min(len(labels), 4), frameon=False)
    return figure


def _strongest(matrix: Array, size: int) -> Array:
    """The element of largest magnitude in each block of size x size: averaging would erase a thin diagonal."""
    starts = np.arange(0, len(matrix), size)
    high, low = (f.reduceat(f.reduceat(matrix, starts, axis=0), starts, axis=1) for f in (np.maximum, np.minimum))
    return np.where(high > -low, high, low)


def _draw_matrix(axes: Axes, matrix: Array, title: str) -> None:
    size = -(-len(matrix) // _PIXELS)
    cells = _strongest(matrix, size)
    end = len(cells) * size - 0.5
    norm = SymLogNorm(0.01, vmin=-1, vmax=1)
    axes.imshow(cells, cmap="RdBu_r", norm=norm, origin="lower", extent=(-0.5, end, -0.5, end))
    axes.set_title(title, fontsize="medium")


def _label_multipoles(axes: Axes, ell: Array) -> None:
    """Ticks at round multipoles, on axes that count bands."""
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(0, ell[-1]))
    ticks = np.r_[ell[0], ticks[(ticks > ell[0] + 0.05 * ell[-1]) & (ticks <= ell[-1])]]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(np.interp(ticks, ell, np.arange(len(ell))), [f"{tick:g}" for tick in ticks])
        axis.set_label_text(r"multipole $\ell$")


def correlation_figure(estimate: Estimate) -> Figure:
    """The correlation matrix without its diagonal: all of it, and its first bands enlarged."""
    matrix = correlation(estimate.covariance)
    np.fill_diagonal(matrix, 0)
    nbands, names = len(estimate.ell), [name.upper() for name in estimate.cl]
    counts = [nbands] if nbands <= 60 else [nbands, 60 if len(names) == 1 else 30]
    figure = new_figure(1.2 + 5.6 * len(counts), 5.8)
    for count, axes in zip(counts, figure.subplots(1, len(counts), squeeze=False)[0], strict=True):
        rows = (nbands * np.arange(len(names))[:, None] + np.arange(count)).ravel()
        title = rf"$\ell$ = {estimate.edges[0]} to {estimate.edges[count] - 1}"
        _draw_matrix(axes, matrix if count == nbands else matrix[np.ix_(rows, rows)], title)
        if len(names) == 1:
            _label_multipoles(axes, estimate.ell[:count])
            continue
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks(count * (np.arange(len(names)) + 0.5) - 0.5, names)
            axis.set_ticks(count * np.arange(1, len(names)) - 0.5, minor=True)
        axes.grid(which="minor", color="0.4", linewidth=0.5)
        axes.tick_params(which="both", length=0)
    bar = figure.colorbar(figure.axes[0].images[0], ax=figure.axes, shrink=0.85, label="correlation between bands")
    bar.set_ticks([-1, -0.1, -0.01, 0, 0.01, 0.1, 1], labels=["-1", "-0.1", "-0.01", "0", "0.01", "0.1", "1"])
    return figure


def write_plots(
    estimate: Estimate,
    folder: Path,
    stem: str,
    *,
    theory: Theory | None = None,
    label: str = "theory",
    suffix: str = "png",
) -> list[Path]:
    """Write STEM_spectrum, STEM_shares (if there are components) and STEM_correlation, and return their paths."""
    figures = {"spectrum": spectrum_figure(estimate, theory, label=label)}
    if estimate.shares:
        figures["shares"] = shares_figure(estimate)
    figures["correlation"] = correlation_figure(estimate)
    return [save(figure, folder / f"{stem}_{name}.{suffix}") for name, figure in figures.items()]
