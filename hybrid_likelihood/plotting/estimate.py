"""Plots of an estimate: its spectra against a theory, its components' shares and its correlations."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array, correlation, submatrix
from ..bandpowers.estimate import Estimate
from ..io import outputs
from ..spectra.channels import title
from ..spectra.layout import Layout
from ..spectra.theory import Theory, dl_factor, stacked
from .best_fit import Decomposition
from .figures import PLOT, file_labels, multipole_axis, new_figure, plain, save

_POINTS = 40  # about this many error bars above l = 20 stay apart on the page
_PIXELS = 500  # the correlation matrix is drawn in at most this many rows
_MOST_NAMES = 24  # along an axis of the correlation matrix
_DATA, _THEORY = "#1f4e9c", "#d1452c"


def display_bins(edges: Array, points: int = _POINTS) -> Array:
    """The matrix (shown, bands) that averages narrow bands above l = 20, weighting each by its width."""
    first, low = edges[:-1], int(np.sum(edges[:-1] <= 20))
    width = (edges[-1] - edges[low]) / points
    group = np.r_[np.arange(low), low + (first[low:] - edges[low]) // max(np.ceil(width), 1)]
    weights = (np.unique(group)[:, None] == group) * np.diff(edges)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def draw_spectrum(
    top: Axes, bottom: Axes, estimate: Estimate, name: str, theory: Theory, *, label: str, points: int = _POINTS
) -> None:
    """One spectrum with its errors, and below it the residuals from the theory in standard deviations.

    The CMB's is drawn as D_l. That would hide the large scales of other tracers, which get l C_l.
    """
    spectrum = estimate.spectra[name]
    factor = dl_factor if spectrum.is_cmb else np.asarray
    bands, rows = estimate.layout.bands_of(name), estimate.layout.rows[name]
    lmax, values, average = bands.lmax, estimate.vector[rows], display_bins(bands.edges, points)
    to_shown = average * factor(bands.centres)
    ell, shown = average @ bands.centres, to_shown @ values
    error = np.sqrt(np.sum(to_shown @ estimate.covariance[rows, rows] * to_shown, axis=1))
    residual = (shown - to_shown @ estimate.mean(theory)[rows]) / error

    every = np.arange(2, lmax + 1)
    curve = factor(every) * stacked(theory, [spectrum], lmax + 1)[0, 2:]
    top.plot(every, curve, color=_THEORY, linewidth=1.2, label=plain(label), zorder=3)
    top.errorbar(ell, shown, error, fmt="o", color=_DATA, markersize=2.8, linewidth=0.8, label="estimate", zorder=4)
    # Where the beam ends, the errors grow without bound. They must not flatten the rest.
    telling = error <= max(np.abs(curve).max(), 3 * np.median(error))
    low, high = min((shown - error)[telling].min(), curve.min(), 0), max((shown + error)[telling].max(), curve.max())
    top.set_ylim(low - 0.04 * (high - low), high + 0.06 * (high - low))
    if len(ell) < len(bands):
        unbinned = factor(bands.centres) * values
        top.plot(bands.centres, unbinned, ".", color="0.75", markersize=2, label="before averaging", zorder=1)
    power = sum(estimate.tracers[channel] == "cmb" for channel in spectrum.pair)
    unit = ("", r" [$\mu$K]", r" [$\mu$K$^2$]")[power]
    symbol = "D" if spectrum.is_cmb else r"\ell\,C"
    top.set_ylabel(rf"${symbol}_\ell^{{{spectrum.kind.upper()}}}${unit}")
    top.tick_params(labelbottom=False)

    bottom.axhspan(-1, 1, color="0.9", linewidth=0)
    bottom.axhline(0, color=_THEORY, linewidth=0.8)
    bottom.plot(ell, residual, "o", color=_DATA, markersize=2.5)
    limit = max(3.5, 1.15 * np.abs(residual).max())
    bottom.set(ylim=(-limit, limit), ylabel=r"$\Delta/\sigma$", xlabel=r"multipole $\ell$")
    for axes in (top, bottom):
        multipole_axis(axes, lmax)


def _grid(estimate: Estimate) -> tuple[int, int]:
    """Rows and columns of panels, one panel a spectrum."""
    count = len(estimate.layout.held)
    ncolumns = -(-count // 3)
    return -(-count // ncolumns), ncolumns


def spectrum_figure(
    estimate: Estimate, theory: Theory | None = None, *, label: str = "theory", parts: Decomposition | None = None
) -> Figure:
    """Every spectrum of one pair's estimate against a theory, by default its fiducial."""
    if theory is None:
        theory, label = estimate.fiducial, "fiducial"
    nrows, ncolumns = _grid(estimate)
    figure = new_figure(
        8.5 if ncolumns == 1 else 6.5 * ncolumns, (5 if nrows == 1 else 3.7 * nrows) * (1.6 if parts else 1)
    )
    for name, cell in zip(estimate.layout.held, figure.subfigures(nrows, ncolumns, squeeze=False).flat, strict=False):
        top, *middle, bottom = cell.subplots(3 if parts else 2, height_ratios=[3.2, 2.4, 1] if parts else [3.2, 1])
        draw_spectrum(top, bottom, estimate, name, theory, label=label)
        if parts:
            parts.draw(middle[0], estimate.spectra[name].label, lmax := estimate.layout.bands_of(name).lmax)
            multipole_axis(middle[0], lmax)
    figure.axes[0].legend(frameon=False)
    return figure


def shares_figure(estimate: Estimate) -> Figure:
    """Each component's share of the hybrid, by multipole. The shares sum to 1, and may be negative."""
    nrows, ncolumns = _grid(estimate)
    figure = new_figure(8.5 if ncolumns == 1 else 6.5 * ncolumns, 4 if nrows == 1 else 2.8 * nrows)
    for number, name in enumerate(estimate.layout.held, 1):
        axes = figure.add_subplot(nrows, ncolumns, number)
        for level in (0, 1):
            axes.axhline(level, color="0.85", linewidth=0.7)
        for component, share in estimate.shares.items():
            axes.plot(estimate.ell, estimate.layout.split(share)[name], linewidth=1.4, label=plain(component))
        multipole_axis(axes, estimate.edges[-1] - 1)
        axes.set(xlabel=r"multipole $\ell$", ylabel=f"share of the hybrid {name.upper()}")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4), frameon=False)
    return figure


def _strongest(matrix: Array, size: int) -> Array:
    """The element of largest magnitude in each block of size x size: averaging would erase a thin diagonal."""
    starts = np.arange(0, len(matrix), size)
    high, low = (f.reduceat(f.reduceat(matrix, starts, axis=0), starts, axis=1) for f in (np.maximum, np.minimum))
    return np.where(high > -low, high, low)


def _draw_matrix(axes: Axes, matrix: Array, heading: str) -> None:
    size = -(-len(matrix) // _PIXELS)
    cells = _strongest(matrix, size)
    end = len(cells) * size - 0.5
    norm = SymLogNorm(0.01, vmin=-1, vmax=1)
    axes.imshow(cells, cmap="RdBu_r", norm=norm, origin="lower", extent=(-0.5, end, -0.5, end))
    axes.set_title(heading, fontsize="medium")


def _label_multipoles(axes: Axes, ell: Array) -> None:
    """Ticks at round multipoles, on axes that count bands."""
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(0, ell[-1]))
    ticks = np.r_[ell[0], ticks[(ticks > ell[0] + 0.05 * ell[-1]) & (ticks <= ell[-1])]]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(np.interp(ticks, ell, np.arange(len(ell))), [f"{tick:g}" for tick in ticks])
        axis.set_label_text(r"multipole $\ell$")


def _label_blocks(axes: Axes, sizes: dict[str, int]) -> None:
    """Name each block of rows, and rule lines between them."""
    ends = np.cumsum(list(sizes.values())) - 0.5
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ends - np.array(list(sizes.values())) / 2, [plain(name) for name in sizes])
        axis.set_ticks(ends[:-1], minor=True)
    axes.grid(which="minor", color="0.4", linewidth=0.5)
    axes.tick_params(which="both", length=0, labelsize="medium" if len(sizes) <= 6 else "x-small")
    axes.tick_params("x", labelrotation=90 if max(map(len, sizes)) > 2 else 0)


def _block_sizes(estimate: Estimate, shown: Layout) -> dict[str, int]:
    """The rows of each spectrum; or of each pair, if there are too many spectra to name."""
    sizes: dict[str, int] = {}
    for name in shown.held:
        label = title(name) if len(shown.held) <= _MOST_NAMES else " x ".join(estimate.spectra[name].pair)
        sizes[label] = sizes.get(label, 0) + len(shown.spans[name])
    return sizes


def correlation_figure(estimate: Estimate) -> Figure:
    """The correlation matrix of all pairs without its diagonal: all of it, and its first bands enlarged."""
    matrix, layout = correlation(estimate.covariance), estimate.layout
    np.fill_diagonal(matrix, 0)
    nbands, alone = len(layout.bands), len(layout.held) == 1
    counts, size = [nbands] if nbands <= 60 else [nbands, 60 if alone else 30], 8 if estimate.is_joint else 5.6
    figure = new_figure(1.2 + size * len(counts), size + 0.2)
    for count, axes in zip(counts, figure.subplots(1, len(counts), squeeze=False)[0], strict=True):
        shown = layout.narrowed(dict.fromkeys(layout.held, range(count)))
        heading = rf"$\ell$ = {estimate.edges[0]} to {estimate.edges[count] - 1}"
        _draw_matrix(axes, submatrix(matrix, layout.locate(shown)), heading)
        if alone:
            _label_multipoles(axes, estimate.ell[shown.band])
        else:
            _label_blocks(axes, _block_sizes(estimate, shown))
    bar = figure.colorbar(figure.axes[0].images[0], ax=figure.axes, shrink=0.85, label="correlation between bands")
    bar.set_ticks([-1, -0.1, -0.01, 0, 0.01, 0.1, 1], labels=["-1", "-0.1", "-0.01", "0", "0.01", "0.1", "1"])
    return figure


def _plot_name(estimate: Estimate, channels: tuple[str, str], subject: str) -> str:
    """A pair's plot, as its part of a file name."""
    return f"{file_labels(list(estimate.pair_rows))[channels]}_{subject}" if estimate.is_joint else subject


def plot_paths(estimate: Estimate, folder: Path, stem: str, suffix: str = "png") -> dict[str, Path]:
    """The files that `write_plots` writes, by their parts of the name."""
    names = []
    for channels, pair in estimate.pairs.items():
        subjects = ("spectrum", "shares") if pair.shares else ("spectrum",)
        names += [_plot_name(estimate, channels, subject) for subject in subjects]
    return {name: folder / f"{stem}_{name}.{suffix}" for name in (*names, "correlation")}


def _figures(
    estimate: Estimate, theory: Theory | None, label: str, parts: Decomposition | None
) -> Iterator[tuple[str, Figure]]:
    """Each figure with its part of a file name."""
    for channels, pair in estimate.pairs.items():
        figures = {"spectrum": spectrum_figure(pair, theory, label=label, parts=parts)}
        if pair.shares:
            figures["shares"] = shares_figure(pair)
        for subject, figure in figures.items():
            if estimate.is_joint:
                figure.suptitle(plain(" x ".join(channels)))
            yield _plot_name(estimate, channels, subject), figure
    yield "correlation", correlation_figure(estimate)


def write_plots(
    estimate: Estimate,
    folder: Path,
    stem: str,
    *,
    theory: Theory | None = None,
    label: str = "theory",
    suffix: str = "png",
    parts: Decomposition | None = None,
) -> list[Path]:
    """Write STEM_spectrum, STEM_shares (if there are components) and STEM_correlation, and return their paths.

    With channels, each pair has its own STEM_AxB_spectrum and STEM_AxB_shares.
    """
    paths = plot_paths(estimate, folder, stem, suffix)
    outputs.check_outputs(dict.fromkeys(paths.values(), PLOT))
    return [save(figure, paths[name]) for name, figure in _figures(estimate, theory, label, parts)]
