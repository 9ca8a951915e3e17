"""The plots of a validation's report."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..model.sky import SkyModel
from ..plotting.figures import BLUE, GREEN, MULTIPOLE_LABEL, RED, escape_label, file_labels, multipole_axis, new_figure
from ..spectra.channels import common_kind
from .band_groups import SUM_WIDTH
from .differences import shown_name
from .rows import Row

_SCATTER_LABEL = "scatter / claimed error"
_LEGEND_ROWS = 8


def _draw_rows(axes: Axes, rows: Sequence[Row], check: str, colour: str, label: str) -> None:
    """Draw each row of one check as a bar over its multipoles, in red if it fails."""
    rows_of_check = [row for row in rows if row.check == check]
    for number, row in enumerate(rows_of_check):
        span = (row.lmin - 0.4, row.lmax + 0.4)
        if check == "scatter" and row.low is not None and row.high is not None:
            axes.fill_between(span, row.low, row.high, color="0.92", linewidth=0, zorder=0)
        row_colour = RED if row.passed is False else colour
        axes.plot(span, [row.value, row.value], color=row_colour, label=label if number == 0 else None)
        axes.errorbar(np.mean(span), row.value, row.error, color=row_colour)


def _finish_panel(axes: Axes, ideal_value: float, label: str, lmax: int) -> None:
    axes.axhline(ideal_value, color="0.3", linewidth=0.7)
    axes.set_ylabel(label)
    multipole_axis(axes, lmax)


def _draw_spectrum(panels: Sequence[Axes], rows: Sequence[Row], ell: Array, pulls: Array, lmax: int) -> None:
    """Draw one spectrum's bias, its scatter, and its errors over Knox's, from pulls (n_simulations, n_bands)."""
    bias_panel, scatter_panel, knox_panel = panels

    monte_carlo_error = 1 / np.sqrt(len(pulls))
    bias_panel.axhspan(-monte_carlo_error, monte_carlo_error, color="0.92", label="Monte Carlo error")
    bias_panel.plot(ell, pulls.mean(axis=0), ".", color=BLUE, markersize=3, label="each band")
    _finish_panel(bias_panel, 0, "bias / claimed error", lmax)

    scatter_panel.plot(ell, pulls.std(axis=0, ddof=1), ".", color="0.6", markersize=3, label="each band")
    _draw_rows(scatter_panel, rows, "scatter", BLUE, "ranges, with their limits")
    _draw_rows(scatter_panel, rows, "sum", GREEN, f"sums over {SUM_WIDTH} multipoles")
    _finish_panel(scatter_panel, 1, _SCATTER_LABEL, lmax)

    _draw_rows(knox_panel, rows, "knox", BLUE, "ranges")
    _finish_panel(knox_panel, 1, "error / Knox formula", lmax)


def _spectra_figure(names: Sequence[str], rows: Sequence[Row], expected: Estimate, pulls: Array) -> Figure:
    """Three panels for each named spectrum: in a column if there is one spectrum, and otherwise in a row."""
    if len(names) == 1:
        figure = new_figure(8.5, 8)
        panel_sets = figure.subplots(3, 1, sharex=True, squeeze=False).T
    else:
        figure = new_figure(16, 2.6 * len(names))
        panel_sets = figure.subplots(len(names), 3, sharex=True, squeeze=False)
    layout = expected.layout
    for name, panels in zip(names, panel_sets, strict=True):
        spectrum_rows = [row for row in rows if row.spectrum == name]
        ell = layout.bands_of(name).centres
        _draw_spectrum(panels, spectrum_rows, ell, pulls[:, layout.rows[name]], layout.bands.lmax)
        panels[0].set_title(f"{escape_label(shown_name(name))}, {len(pulls)} skies")
    for axes in panel_sets[0]:
        axes.legend(frameon=False, ncols=3, fontsize="small")
    figure.supxlabel(MULTIPOLE_LABEL, fontsize="medium")
    return figure


def _draw_differences(axes: Axes, rows_by_name: dict[str, list[Row]]) -> None:
    """Draw a curve for each difference. Those that pass are grey, and those that fail are named in a legend."""
    failure_count = 0
    for name, rows in rows_by_name.items():
        ell = [(row.lmin + row.lmax) / 2 for row in rows]
        values = [row.value for row in rows]
        if any(row.passed is False for row in rows):
            axes.plot(ell, values, ".-", linewidth=0.8, label=escape_label(shown_name(name)))
            failure_count += 1
        else:
            axes.plot(ell, values, ".-", linewidth=0.8, color="0.6")
    if failure_count:
        axes.legend(frameon=False, fontsize="x-small", ncols=1 + failure_count // _LEGEND_ROWS, title="failed")


def _differences_figure(rows: Sequence[Row], lmax: int) -> Figure:
    """The scatter of every difference of two pairs of channels, with a panel for each kind of spectrum."""
    rows_by_kind: dict[str, dict[str, list[Row]]] = {}
    for row in rows:
        rows_by_name = rows_by_kind.setdefault(common_kind(row.spectrum[-2:]), {})
        rows_by_name.setdefault(row.spectrum, []).append(row)
    figure = new_figure(8.5, 1 + 2.4 * len(rows_by_kind))
    panels = figure.subplots(len(rows_by_kind), squeeze=False).flat
    for axes, (kind, rows_by_name) in zip(panels, rows_by_kind.items(), strict=True):
        _draw_differences(axes, rows_by_name)
        _finish_panel(axes, 1, _SCATTER_LABEL, lmax)
        axes.set_title(f"{kind.upper()}: differences of two pairs")
    figure.supxlabel(MULTIPOLE_LABEL, fontsize="medium")
    return figure


def figure_names(sky: SkyModel) -> list[str]:
    """Every name that `report_figures` may give to a figure, for an experiment with this sky."""
    kinds = list(dict.fromkeys(spectrum.kind for spectrum in sky.spectra.values()))
    if len(sky.channels) == 1:
        return kinds
    pairs = list(dict.fromkeys(spectrum.pair for spectrum in sky.spectra.values()))
    return [*kinds, *file_labels(pairs).values(), "differences"]


def _spectra_by_figure(expected: Estimate) -> dict[str, list[str]]:
    """The keys of the spectra in each figure: one spectrum for one pair of channels, and otherwise one pair."""
    names = expected.layout.held
    if not expected.is_joint:
        return {name: [name] for name in names}
    labels = file_labels(list(expected.pair_rows))
    return {label: [name for name in names if expected.spectra[name].pair == pair] for pair, label in labels.items()}


def report_figures(rows: Sequence[Row], expected: Estimate, residuals: Array) -> Iterator[tuple[str, Figure]]:
    """Each figure of a report with its part of a file name, from residuals (n_simulations, n_rows)."""
    pulls = residuals / np.sqrt(expected.covariance.diagonal())
    for label, names in _spectra_by_figure(expected).items():
        yield label, _spectra_figure(names, rows, expected, pulls)
    difference_rows = [row for row in rows if row.check == "difference"]
    if difference_rows:
        yield "differences", _differences_figure(difference_rows, expected.layout.bands.lmax)
