"""The triangle plot of Gaussian forecasts.

All the panels are unit squares in one pair of axes, since matplotlib takes seconds and much memory to lay out hundreds.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array
from ..plotting.figures import escape_label
from .result import Forecast

_LABELS = {
    "ombh2": r"$\Omega_\mathrm{b} h^2$",
    "omch2": r"$\Omega_\mathrm{c} h^2$",
    "H0": "$H_0$",
    "tau": r"$\tau$",
    "logA": r"$\ln(10^{10} A_\mathrm{s})$",
    "ns": r"$n_\mathrm{s}$",
}
_CONTOURS = {0.95: 0.3, 0.68: 0.6}  # the probability within each, and its opacity
_HALF_RANGE = 3.5  # of a panel, in standard deviations
_PEAK_HEIGHT = 0.9  # of a curve on the diagonal, in panels
_CURVE_POINTS = 81
_TICK_MARGIN = 0.08  # the share of a panel at each side that has no tick, so that neighbours' labels stay apart
_LARGEST_INCHES = 24


def _moments(result: Forecast, names: Sequence[str]) -> tuple[Array, Array]:
    """The values of some parameters, and their covariance with the others marginalised."""
    rows = [list(result.values).index(name) for name in names]
    values = np.array([result.values[name] for name in names])
    return values, result.covariance[np.ix_(rows, rows)]


def _ellipse(centre: Array, covariance: Array, probability: float) -> Array:
    """The contour that holds this probability of a Gaussian in two dimensions, as (points, 2)."""
    radius = np.sqrt(-2 * np.log(1 - probability))
    angles = np.linspace(0, 2 * np.pi, _CURVE_POINTS)
    variances, directions = np.linalg.eigh(covariance)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.asarray(centre + radius * (circle * np.sqrt(variances.clip(0))) @ directions.T)


def _corner(column: int, row: int, count: int) -> Array:
    """The lower left corner of a panel. Rows are counted from the top."""
    return np.array([column, count - 1 - row])


def _draw_forecast(axes: Axes, centres: Array, covariance: Array, colour: str, label: str) -> None:
    """Draw one forecast's contours and curves, from centres and a covariance in units of each parameter's panel."""
    count = len(centres)
    for probability, opacity in _CONTOURS.items():
        ellipses = []
        for column, row in combinations(range(count), 2):
            pair = [column, row]
            ellipse = _ellipse(centres[pair], covariance[np.ix_(pair, pair)], probability)
            ellipses.append(_corner(column, row, count) + ellipse)
        axes.add_collection(PolyCollection(ellipses, color=colour, alpha=opacity, linewidth=0.5))
    deviations = np.linspace(-_HALF_RANGE, _HALF_RANGE, _CURVE_POINTS)
    heights = _PEAK_HEIGHT * np.exp(-(deviations**2) / 2)
    curves = []
    for number, error in enumerate(np.sqrt(covariance.diagonal())):
        curve = np.column_stack([centres[number] + error * deviations, heights])
        curves.append(_corner(number, number, count) + curve)
    axes.add_collection(LineCollection(curves, color=colour, label=label))


def _draw_frames(axes: Axes, count: int) -> None:
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    frames = [_corner(column, row, count) + square for row in range(count) for column in range(row + 1)]
    axes.add_collection(PolyCollection(frames, facecolor="none", edgecolor="black", linewidth=0.6, clip_on=False))
    axes.set(xlim=(0, count), ylim=(0, count), frame_on=False)


def _ticks(low: float, width: float) -> dict[float, str]:
    """Round values of a parameter whose panel starts at `low`, by their positions within the panel."""
    ticks = {}
    for value in MaxNLocator(4).tick_values(low, low + width):
        position = (value - low) / width
        if _TICK_MARGIN < position < 1 - _TICK_MARGIN:
            ticks[position] = f"{value:.8g}"
    return ticks


def _label_axes(axes: Axes, names: Sequence[str], lows: Array, widths: Array) -> None:
    """Write each parameter's name and round values below its column and beside its row."""
    count = len(names)
    x_ticks: dict[float, str] = {}
    y_ticks: dict[float, str] = {}
    for number, name in enumerate(names):
        label = _LABELS.get(name, escape_label(name))
        column, row_bottom = _corner(number, number, count)
        ticks = _ticks(lows[number], widths[number])
        x_ticks |= {column + position: text for position, text in ticks.items()}
        axes.annotate(label, (column + 0.5, 0), (0, -48), textcoords="offset points", ha="center", va="top")
        if number > 0:  # the first row holds only a curve, whose height has no scale
            y_ticks |= {row_bottom + position: text for position, text in ticks.items()}
            beside = (0, row_bottom + 0.5)
            axes.annotate(label, beside, (-52, 0), textcoords="offset points", ha="right", va="center", rotation=90)
    axes.set_xticks(list(x_ticks), list(x_ticks.values()), rotation=90, fontsize="x-small")
    axes.set_yticks(list(y_ticks), list(y_ticks.values()), fontsize="x-small")


def triangle_figure(results: Mapping[str, Forecast], names: Sequence[str]) -> Figure:
    """The 68% and 95% contours of each pair of the named parameters, and each one's own distribution."""
    moments = {label: _moments(result, names) for label, result in results.items()}
    all_values = np.array([values for values, _ in moments.values()])
    all_errors = np.sqrt([covariance.diagonal() for _, covariance in moments.values()])
    lows = (all_values - _HALF_RANGE * all_errors).min(axis=0)
    widths = (all_values + _HALF_RANGE * all_errors).max(axis=0) - lows
    inches = min(2 + 1.2 * len(names), _LARGEST_INCHES)
    figure = Figure(figsize=(inches, inches))
    axes = figure.add_axes((0, 0, 1, 1))
    for number, (label, (values, covariance)) in enumerate(moments.items()):
        centres = (values - lows) / widths
        _draw_forecast(axes, centres, covariance / np.outer(widths, widths), f"C{number}", escape_label(label))
    _draw_frames(axes, len(names))
    _label_axes(axes, names, lows, widths)
    axes.legend(loc="upper right", frameon=False)
    return figure
