"""What every plot shares: a figure that needs no display, the paper's multipole axis, and safe saving."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from ..arrays import Array
from ..errors import InputError
from ..io import outputs

FORMATS = ("png", "pdf", "svg")
BLUE = "#1f4e9c"
RED = "#d1452c"
GREEN = "#2c9c5a"
MULTIPOLE_LABEL = r"multipole $\ell$"

# This goes into each file's metadata, which all three formats keep as plain text.
_MARK = "a plot of hybrid-likelihood"
PLOT = outputs.FileKind(f"marked as {_MARK}", outputs.contains(_MARK))

LAST_LOGARITHMIC_ELL = 20
_LOGARITHMIC_SHARE = 0.28  # the least share of the multipole axis that its logarithmic part takes
_LEAST_TICK_GAP = 0.45  # between the last logarithmic tick and the first linear one, in units of ln l


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches. It is not pyplot's, so the caller's back end is left alone."""
    return Figure(figsize=(width, height), layout="constrained")


def escape_label(text: str) -> str:
    """A user's text as a label: a dollar sign starts no formula, and a leading underscore hides no legend entry."""
    label = text.replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def file_labels(pairs: Sequence[tuple[str, str]]) -> dict[tuple[str, str], str]:
    """Each pair of channels as part of a file name, such as "100x143". They are numbered if two would be alike."""
    labels = [re.sub(r"[^A-Za-z0-9.+-]", "_", "x".join(pair)) for pair in pairs]
    are_distinct = len({label.lower() for label in labels}) == len(labels)
    if not are_distinct:
        labels = [f"{number}_{label}" for number, label in enumerate(labels)]
    return dict(zip(pairs, labels, strict=True))


def multipole_axis(axes: Axes, lmax: float) -> None:
    """Make the x axis logarithmic up to l = 20 and linear above, as in Efstathiou (2004)."""
    join = LAST_LOGARITHMIC_ELL
    # Positions along the axis are ln(l / join) below the join, and slope (l - join) above it. The two parts meet
    # smoothly, unless the linear part would then be too long.
    longest_linear_part = np.log(join / 2) * (1 / _LOGARITHMIC_SHARE - 1)
    slope = min(1 / join, longest_linear_part / max(lmax - join, 1))

    def to_position(ell: Array) -> Array:
        logarithmic = np.log(np.clip(ell, 1e-3, join) / join)
        return np.where(ell <= join, logarithmic, (ell - join) * slope)

    def to_multipole(position: Array) -> Array:
        exponential = join * np.exp(np.minimum(position, 0))
        return np.where(position <= 0, exponential, join + position / slope)

    axes.set_xscale("function", functions=(to_position, to_multipole))
    ticks = [ell for ell in (2, 5, 10, join) if ell <= lmax]
    if lmax > join:
        axes.axvline(join, color="0.75", linewidth=0.7, linestyle=":", zorder=0)
        round_values = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], integer=True).tick_values(0, lmax)
        ticks += [int(ell) for ell in round_values if join + _LEAST_TICK_GAP / slope < ell <= lmax]
    axes.set_xticks(ticks, [str(ell) for ell in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlim(1.8, lmax * 1.01 + 0.5)


def check_format(suffix: str) -> str:
    """The image format that a suffix names. Any but those of `FORMATS` is refused."""
    name = suffix.lower().removeprefix(".")
    if name not in FORMATS:
        raise InputError(f"'{suffix}' is not an image format. Choose from: {', '.join(FORMATS)}.")
    return name


def save_figure(figure: Figure, path: outputs.PathLike, *, dpi: int = 130) -> Path:
    """Write the figure in the format of the path's suffix. A failed write leaves any earlier file whole."""
    image_format = check_format(Path(path).suffix)
    with outputs.writing(path, PLOT) as partial_path:
        figure.savefig(partial_path, format=image_format, dpi=dpi, bbox_inches="tight", metadata={"Creator": _MARK})
    return Path(path)
