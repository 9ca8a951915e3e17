"""Pictures of an experiment's maps, masks, noise, beams and weights, as they were understood.

Each map is drawn from its own pixels, in the coordinates of the analysis.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import Array
from ..model.field import ObservedMap
from ..spectra.channels import in_spin_letters
from ..spectra.theory import dl_factor
from ..sphere.pixels.grids import PixelGrid
from ..sphere.stokes import Stokes
from .figures import escape_label, new_figure
from .projection import View

_MOST_COLUMNS = 3
_PANEL_WIDTH = 4.6  # in inches
_PANEL_HEIGHT = 3.1
_COLOUR_QUANTILES = (0.005, 0.995)  # the ends of a colour scale, so that a few sources do not set it


@dataclass(frozen=True, eq=False)
class _Picture:
    """A map as an image, with NaN where nothing is drawn. Unless it is signed, its colour scale starts at zero."""

    title: str
    image: Array
    is_signed: bool = False

    def draw(self, axes: Axes) -> None:
        values = self.image[np.isfinite(self.image)]
        low, high = np.quantile(values, _COLOUR_QUANTILES) if values.size else (0, 1)
        if self.is_signed:
            image = axes.imshow(self.image, cmap="coolwarm", vmin=low, vmax=high)
        else:
            image = axes.imshow(self.image, cmap="viridis", vmin=0, vmax=high or 1)
        axes.set_title(escape_label(self.title))
        axes.set_axis_off()
        axes.figure.colorbar(image, ax=axes, orientation="horizontal", shrink=0.7, pad=0.03)


def _picture_figure(title: str, pictures: Sequence[_Picture], spare_count: int = 0) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each picture, and the `spare_count` empty panels that follow those."""
    panel_count = len(pictures) + spare_count
    row_count = math.ceil(panel_count / _MOST_COLUMNS)
    column_count = min(panel_count, _MOST_COLUMNS)
    figure = new_figure(_PANEL_WIDTH * column_count, _PANEL_HEIGHT * row_count + 0.3)
    figure.suptitle(escape_label(title))
    panels = [figure.add_subplot(row_count, column_count, number + 1) for number in range(panel_count)]
    for picture, axes in zip(pictures, panels, strict=False):
        picture.draw(axes)
    return figure, panels[len(pictures) :]


def _field_names(observed: ObservedMap) -> list[str]:
    return [observed.tracer.field_name(observed.stokes, rows) for _, rows in observed.stokes.spins]


def _sky_pictures(observed: ObservedMap, values: Array, view: View) -> Iterator[_Picture]:
    """Each row of a map's values (n_rows, n_pixels), under its mask."""
    unit = " [uK]" if observed.tracer.is_cmb else ""
    for row, name in enumerate(observed.tracer.row_names(observed.stokes)):
        mask = observed.masks[observed.stokes.field_of(row)]
        yield _Picture(name + unit, view(values[row], mask), is_signed=True)


def _pixel_variance(observed: ObservedMap, field: int, ell: int) -> Array:
    """The noise variance of one field in each pixel. Uneven coloured noise counts with its level at `ell`."""
    if observed.noise_covariance is None:
        nominal_variance = observed.noise.uneven_variance(field, ell)
    else:
        nominal_variance = observed.noise.pixel_variance(field)
    # The noise model holds the variance of a pixel of the grid's nominal area, and CAR pixels differ in size.
    grid = observed.grid
    return np.broadcast_to(nominal_variance * grid.area / grid.areas, grid.npix)


def _mask_and_noise_pictures(observed: ObservedMap, lmax: int, view: View) -> Iterator[_Picture]:
    """Each field's mask, and its noise in each pixel if it has any."""
    unit = "[uK a pixel]" if observed.tracer.is_cmb else "in a pixel"
    for field, (name, mask) in enumerate(zip(_field_names(observed), observed.masks, strict=True)):
        yield _Picture(f"Mask of {name}", view(mask))
        variance = _pixel_variance(observed, field, lmax)
        if variance.any():
            yield _Picture(f"Noise rms of {name} {unit}", np.sqrt(view(variance, mask)))


def _draw_transfer_functions(axes: Axes, observed: ObservedMap, lmax: int) -> None:
    ell = np.arange(2, lmax + 1)
    for name, field in zip(_field_names(observed), observed.fields, strict=True):
        axes.plot(ell, field.transfer[ell], label=name)
    axes.set(title="Beam times pixel window", xlabel=r"$\ell$", ylabel=r"$b_\ell$", ylim=(0, None))
    axes.legend(fontsize="small")


def _draw_signal_and_noise(axes: Axes, observed: ObservedMap, signal: Array) -> None:
    lmax = len(signal) - 1
    ell = np.arange(2, lmax + 1)
    noise = observed.noise.level(lmax)
    is_cmb = observed.tracer.is_cmb
    for row, letter in enumerate(observed.stokes.harmonics):
        kind = 2 * letter if is_cmb else in_spin_letters(2 * letter)
        for name, cl, line_style in (("fiducial", signal[ell, row], "-"), ("noise", noise[ell, row], "--")):
            if cl.any():
                label = f"{kind.upper()} {name}"
                axes.loglog(ell, dl_factor(ell) * cl, color=f"C{row}", linestyle=line_style, label=label)
    unit = r" [$\mu$K$^2$]" if is_cmb else ""
    axes.set(title="Spectra in the map", xlabel=r"$\ell$", ylabel=r"$D_\ell$" + unit)
    axes.tick_params("x", which="minor", labelbottom=False)
    axes.legend(fontsize="small")


def map_figure(title: str, observed: ObservedMap, values: Array | None, signal: Array) -> Figure:
    """A map under its mask, with that mask, its noise, its beam and its spectra.

    Parameters
    ----------
    title
        The figure's title.
    observed
        The model of the map.
    values : (n_rows, n_pixels) array or None
        The map itself, if the experiment has one.
    signal : (lmax + 1, n_rows) array
        b_l^2 C_l of the fiducial in each row of the map.
    """
    lmax = len(signal) - 1
    view = View.of(observed.grid, np.max(observed.masks, axis=0))
    pictures = [] if values is None else list(_sky_pictures(observed, values, view))
    pictures += _mask_and_noise_pictures(observed, lmax, view)
    figure, (transfer_panel, spectra_panel) = _picture_figure(title + view.caption, pictures, spare_count=2)
    _draw_transfer_functions(transfer_panel, observed, lmax)
    _draw_signal_and_noise(spectra_panel, observed, signal)
    return figure


def weight_figure(title: str, weights: Mapping[str, Sequence[Array]], stokes: Stokes, grid: PixelGrid) -> Figure:
    """The pseudo-C_l weights of one map. `weights` holds, under each weight's name, a map for each field."""
    is_weighted = np.any([weight != 0 for by_field in weights.values() for weight in by_field], axis=0)
    view = View.of(grid, is_weighted)
    pictures = []
    for name, by_field in weights.items():
        for weight, (_, rows) in zip(by_field, stokes.spins, strict=True):
            label = f"{name}, {stokes.name[rows]}" if len(stokes.spins) > 1 else name
            pictures.append(_Picture(label, view(weight)))
    figure, _ = _picture_figure(title + view.caption, pictures)
    return figure
