"""The plots of an estimate: its spectra against a theory and its components' shares, and the files that hold them."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..io import outputs
from ..spectra.channels import Spectrum
from ..spectra.theory import Theory, dl_factor, stack_spectra
from ..spectra.tracers import CMB
from .best_fit import BestFitParts
from .correlations import correlation_figure
from .figures import (
    BLUE,
    LAST_LOGARITHMIC_ELL,
    MULTIPOLE_LABEL,
    PLOT,
    RED,
    escape_label,
    file_labels,
    multipole_axis,
    new_figure,
    save_figure,
)

_MOST_ERROR_BARS = 40  # about this many stay apart on the linear part of the multipole axis
_MOST_PANEL_ROWS = 3
_UNITS = ("", r" [$\mu$K]", r" [$\mu$K$^2$]")  # of a spectrum, by how many of its two channels are the CMB


def _averaging_matrix(edges: Array) -> Array:
    """The matrix (n_points, n_bands) that averages narrow bands into the points that are drawn.

    Each band on the logarithmic part of the axis is its own point. Above that, bands are weighted by their widths.
    """
    first_multipoles = edges[:-1]
    low_count = int(np.sum(first_multipoles <= LAST_LOGARITHMIC_ELL))
    linear_start = edges[low_count]
    point_width = max(math.ceil((edges[-1] - linear_start) / _MOST_ERROR_BARS), 1)
    high_points = low_count + (first_multipoles[low_count:] - linear_start) // point_width
    point_of_band = np.concatenate([np.arange(low_count), high_points])
    is_in_point = np.unique(point_of_band)[:, None] == point_of_band
    weights = np.where(is_in_point, np.diff(edges), 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _drawn_over_cl(spectrum: Spectrum, ell: Array) -> Array:
    """The factor on C_l in a plot. The CMB is drawn as D_l, which would hide other tracers' large scales."""
    return dl_factor(ell) if spectrum.is_cmb else ell


def _spectrum_label(estimate: Estimate, spectrum: Spectrum) -> str:
    cmb_count = sum(estimate.tracers[channel] == CMB for channel in spectrum.pair)
    symbol = "D" if spectrum.is_cmb else r"\ell\,C"
    return rf"${symbol}_\ell^{{{spectrum.kind.upper()}}}${_UNITS[cmb_count]}"


def _vertical_limits(points: Array, errors: Array, curve: Array) -> tuple[float, float]:
    """Limits that hold zero, the curve and the error bars, but for those that grow without bound as the beam ends."""
    is_informative = errors <= max(np.abs(curve).max(), 3 * np.median(errors))
    low = min((points - errors)[is_informative].min(), curve.min(), 0)
    high = max((points + errors)[is_informative].max(), curve.max())
    return low - 0.04 * (high - low), high + 0.06 * (high - low)


def _draw_pulls(axes: Axes, ell: Array, pulls: Array) -> None:
    axes.axhspan(-1, 1, color="0.9", linewidth=0)
    axes.axhline(0, color=RED, linewidth=0.8)
    axes.plot(ell, pulls, "o", color=BLUE, markersize=2.5)
    limit = max(3.5, 1.15 * np.abs(pulls).max())
    axes.set(ylim=(-limit, limit), ylabel=r"$\Delta/\sigma$", xlabel=MULTIPOLE_LABEL)


def draw_spectrum(top: Axes, bottom: Axes, estimate: Estimate, name: str, theory: Theory, *, label: str) -> None:
    """Draw the spectrum with the key `name` against a theory, and below it the residuals in standard deviations."""
    spectrum = estimate.spectra[name]
    bands = estimate.layout.bands_of(name)
    rows = estimate.layout.rows[name]
    band_powers = estimate.vector[rows]

    averaging = _averaging_matrix(bands.edges)
    band_factors = _drawn_over_cl(spectrum, bands.centres)
    to_points = averaging * band_factors
    point_ell = averaging @ bands.centres
    points = to_points @ band_powers
    errors = np.sqrt(np.sum((to_points @ estimate.covariance[rows, rows]) * to_points, axis=1))
    expected_points = to_points @ estimate.mean(theory)[rows]

    ell = np.arange(2, bands.lmax + 1)
    (theory_cl,) = stack_spectra(theory, [spectrum], bands.lmax + 1)
    curve = _drawn_over_cl(spectrum, ell) * theory_cl[ell]

    top.plot(ell, curve, color=RED, linewidth=1.2, label=escape_label(label), zorder=3)
    top.errorbar(
        point_ell, points, errors, fmt="o", color=BLUE, markersize=2.8, linewidth=0.8, label="estimate", zorder=4
    )
    top.set_ylim(_vertical_limits(points, errors, curve))
    if len(points) < len(bands):
        band_points = band_factors * band_powers
        top.plot(bands.centres, band_points, ".", color="0.75", markersize=2, label="before averaging", zorder=1)
    top.set_ylabel(_spectrum_label(estimate, spectrum))
    top.tick_params(labelbottom=False)
    _draw_pulls(bottom, point_ell, (points - expected_points) / errors)
    multipole_axis(top, bands.lmax)
    multipole_axis(bottom, bands.lmax)


def _panel_grid(estimate: Estimate) -> tuple[int, int]:
    """The numbers of rows and of columns that give each spectrum a panel."""
    spectrum_count = len(estimate.layout.held)
    column_count = math.ceil(spectrum_count / _MOST_PANEL_ROWS)
    return math.ceil(spectrum_count / column_count), column_count


def _figure_width(column_count: int) -> float:
    return 8.5 if column_count == 1 else 6.5 * column_count


def spectrum_figure(
    estimate: Estimate, theory: Theory | None = None, *, label: str = "theory", parts: BestFitParts | None = None
) -> Figure:
    """Every spectrum of one pair of channels against a theory, by default the fiducial.

    With `parts`, each spectrum gets a further panel of the best-fit CMB and foregrounds.
    """
    if theory is None:
        theory = estimate.fiducial
        label = "fiducial"
    row_count, column_count = _panel_grid(estimate)
    height = 5 if row_count == 1 else 3.7 * row_count
    if parts is not None:
        height *= 1.6
    figure = new_figure(_figure_width(column_count), height)
    cells = figure.subfigures(row_count, column_count, squeeze=False).flat
    for name, cell in zip(estimate.layout.held, cells, strict=False):
        if parts is None:
            top, bottom = cell.subplots(2, height_ratios=[3.2, 1])
        else:
            top, middle, bottom = cell.subplots(3, height_ratios=[3.2, 2.4, 1])
            parts.draw(middle, estimate.spectra[name].label, estimate.layout.bands_of(name).lmax)
        draw_spectrum(top, bottom, estimate, name, theory, label=label)
    figure.axes[0].legend(frameon=False)
    return figure


def shares_figure(estimate: Estimate) -> Figure:
    """Each component's share of the hybrid, by multipole. The shares sum to 1, and may be negative."""
    row_count, column_count = _panel_grid(estimate)
    figure = new_figure(_figure_width(column_count), 4 if row_count == 1 else 2.8 * row_count)
    for number, name in enumerate(estimate.layout.held, start=1):
        axes = figure.add_subplot(row_count, column_count, number)
        for level in (0, 1):
            axes.axhline(level, color="0.85", linewidth=0.7)
        for component, shares in estimate.shares.items():
            axes.plot(estimate.ell, estimate.layout.split(shares)[name], linewidth=1.4, label=escape_label(component))
        multipole_axis(axes, estimate.layout.bands.lmax)
        axes.set(xlabel=MULTIPOLE_LABEL, ylabel=f"share of the hybrid {name.upper()}")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4), frameon=False)
    return figure


def _plot_name(estimate: Estimate, channels: tuple[str, str], subject: str) -> str:
    """The part of a file name for one pair's plot: "spectrum", or among several pairs "100x143_spectrum"."""
    if not estimate.is_joint:
        return subject
    pair_label = file_labels(list(estimate.pair_rows))[channels]
    return f"{pair_label}_{subject}"


def plot_paths(estimate: Estimate, folder: Path, stem: str, suffix: str = "png") -> dict[str, Path]:
    """The files that `write_plots` writes, each under the part of its name that follows the stem."""
    names = []
    for channels, pair in estimate.pairs.items():
        names.append(_plot_name(estimate, channels, "spectrum"))
        if pair.shares:
            names.append(_plot_name(estimate, channels, "shares"))
    names.append("correlation")
    return {name: folder / f"{stem}_{name}.{suffix}" for name in names}


def _named_figures(
    estimate: Estimate, theory: Theory | None, label: str, parts: BestFitParts | None
) -> Iterator[tuple[str, Figure]]:
    """Each figure with its key in `plot_paths`. They are made one pair at a time, to save memory."""
    for channels, pair in estimate.pairs.items():
        figures = {"spectrum": spectrum_figure(pair, theory, label=label, parts=parts)}
        if pair.shares:
            figures["shares"] = shares_figure(pair)
        for subject, figure in figures.items():
            if estimate.is_joint:
                figure.suptitle(escape_label(" x ".join(channels)))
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
    parts: BestFitParts | None = None,
) -> list[Path]:
    """Write STEM_spectrum, STEM_shares (if there are components) and STEM_correlation, and return their paths.

    With several channels, each pair has its own STEM_AxB_spectrum and STEM_AxB_shares.
    """
    paths = plot_paths(estimate, folder, stem, suffix)
    outputs.check_outputs(dict.fromkeys(paths.values(), PLOT))
    return [save_figure(figure, paths[name]) for name, figure in _named_figures(estimate, theory, label, parts)]
