"""The plot of the correlations between an estimate's bands."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array, correlation, submatrix
from ..bandpowers.estimate import Estimate
from ..spectra.channels import title
from ..spectra.layout import Layout
from .figures import MULTIPOLE_LABEL, escape_label, new_figure

_MOST_PIXELS = 500  # along a side of the drawn matrix
_MOST_NAMES = 24  # along an axis
_MOST_BANDS_WITHOUT_ZOOM = 60
_ZOOMED_BANDS_OF_SEVERAL_SPECTRA = 30
_COLOUR_TICKS = (-1, -0.1, -0.01, 0, 0.01, 0.1, 1)


def _strongest_in_blocks(matrix: Array, size: int) -> Array:
    """The element of largest magnitude in each block of size x size. Averaging would erase a thin diagonal."""
    starts = np.arange(0, len(matrix), size)
    highest = np.maximum.reduceat(np.maximum.reduceat(matrix, starts, axis=0), starts, axis=1)
    lowest = np.minimum.reduceat(np.minimum.reduceat(matrix, starts, axis=0), starts, axis=1)
    return np.where(highest > -lowest, highest, lowest)


def _draw_matrix(axes: Axes, matrix: Array) -> None:
    """Draw correlations on axes that count the matrix's rows."""
    rows_per_pixel = math.ceil(len(matrix) / _MOST_PIXELS)
    pixels = _strongest_in_blocks(matrix, rows_per_pixel)
    end = len(pixels) * rows_per_pixel - 0.5
    norm = SymLogNorm(0.01, vmin=-1, vmax=1)
    axes.imshow(pixels, cmap="RdBu_r", norm=norm, origin="lower", extent=(-0.5, end, -0.5, end))


def _label_multipoles(axes: Axes, ell: Array) -> None:
    """Put ticks at the first multipole and at round ones, on axes that count the bands centred on `ell`."""
    round_values = MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(0, ell[-1])
    clear_of_first = ell[0] + 0.05 * ell[-1]
    ticks = [ell[0], *(value for value in round_values if clear_of_first < value <= ell[-1])]
    positions = np.interp(ticks, ell, np.arange(len(ell)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(positions, [f"{tick:g}" for tick in ticks])
        axis.set_label_text(MULTIPOLE_LABEL)


def _block_sizes(estimate: Estimate, layout: Layout) -> dict[str, int]:
    """The number of rows of each spectrum, or of each pair of channels if there are too many spectra to name."""
    can_name_spectra = len(layout.held) <= _MOST_NAMES
    sizes: dict[str, int] = {}
    for name in layout.held:
        label = title(name) if can_name_spectra else " x ".join(estimate.spectra[name].pair)
        sizes[label] = sizes.get(label, 0) + len(layout.spans[name])
    return sizes


def _label_blocks(axes: Axes, sizes_by_name: dict[str, int]) -> None:
    """Name each block of rows, and rule lines between the blocks."""
    sizes = np.array(list(sizes_by_name.values()))
    ends = np.cumsum(sizes) - 0.5
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ends - sizes / 2, [escape_label(name) for name in sizes_by_name])
        axis.set_ticks(ends[:-1], minor=True)
    axes.grid(which="minor", color="0.4", linewidth=0.5)
    axes.tick_params(which="both", length=0, labelsize="medium" if len(sizes) <= 6 else "x-small")
    has_long_names = any(len(name) > 2 for name in sizes_by_name)
    axes.tick_params("x", labelrotation=90 if has_long_names else 0)


def correlation_figure(estimate: Estimate) -> Figure:
    """The correlation matrix of all the spectra, without its diagonal. With many bands, the first are enlarged too."""
    layout = estimate.layout
    matrix = correlation(estimate.covariance)
    np.fill_diagonal(matrix, 0)

    has_one_spectrum = len(layout.held) == 1
    band_counts = [len(layout.bands)]
    if len(layout.bands) > _MOST_BANDS_WITHOUT_ZOOM:
        band_counts.append(_MOST_BANDS_WITHOUT_ZOOM if has_one_spectrum else _ZOOMED_BANDS_OF_SEVERAL_SPECTRA)
    panel_inches = 8 if estimate.is_joint else 5.6
    figure = new_figure(1.2 + panel_inches * len(band_counts), panel_inches + 0.2)
    panels = figure.subplots(1, len(band_counts), squeeze=False)[0]

    for axes, band_count in zip(panels, band_counts, strict=True):
        panel_layout = layout.narrowed(dict.fromkeys(layout.held, range(band_count)))
        _draw_matrix(axes, submatrix(matrix, layout.locate(panel_layout)))
        axes.set_title(rf"$\ell$ = {estimate.edges[0]} to {estimate.edges[band_count] - 1}", fontsize="medium")
        if has_one_spectrum:
            _label_multipoles(axes, estimate.ell[panel_layout.band])
        else:
            _label_blocks(axes, _block_sizes(estimate, panel_layout))

    colour_bar = figure.colorbar(panels[0].images[0], ax=figure.axes, shrink=0.85, label="correlation between bands")
    colour_bar.set_ticks(_COLOUR_TICKS, labels=[str(tick) for tick in _COLOUR_TICKS])
    return figure
