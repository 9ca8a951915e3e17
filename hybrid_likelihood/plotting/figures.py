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
_MARK = "a plot of hybrid-likelihood"  # in the file's metadata, which all three formats keep as plain text
PLOT = outputs.FileKind(f"marked as {_MARK}", outputs.contains(_MARK))
_LAST_LOGARITHMIC = 20
_LOGARITHMIC_SHARE = 0.28  # of the axis, at least


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches. It is not pyplot's, so the caller's back end is left alone."""
    return Figure(figsize=(width, height), layout="constrained")


def plain(text: str) -> str:
    """A user's text as a label: a dollar sign starts no formula, and a leading underscore hides no legend entry."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def file_labels(pairs: Sequence[tuple[str, str]]) -> dict[tuple[str, str], str]:
    """Each pair of channels as part of a file name, such as "100x143". They are numbered if two would be alike."""
    labels = [re.sub(r"[^A-Za-z0-9.+-]", "_", "x".join(pair)) for pair in pairs]
    if len({label.lower() for label in labels}) < len(labels):
        labels = [f"{number}_{label}" for number, label in enumerate(labels)]
    return dict(zip(pairs, labels, strict=True))


def multipole_axis(axes: Axes, lmax: float) -> None:
    """Make the x axis logarithmic up to l = 20 and linear above, as in Efstathiou (2004)."""
    join = _LAST_LOGARITHMIC
    room = np.log(join / 2) * (1 / _LOGARITHMIC_SHARE - 1)
    slope = min(1 / join, room / max(lmax - join, 1))

    def forward(ell: Array) -> Array:
        return np.where(ell <= join, np.log(np.clip(ell, 1e-3, join) / join), (ell - join) * slope)

    def inverse(x: Array) -> Array:
        return np.where(x <= 0, join * np.exp(np.minimum(x, 0)), join + x / slope)

    axes.set_xscale("function", functions=(forward, inverse))
    ticks = [ell for ell in (2, 5, 10, join) if ell <= lmax]
    if lmax > join:
        axes.axvline(join, color="0.75", linewidth=0.7, linestyle=":", zorder=0)
        rounded = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], integer=True).tick_values(0, lmax)
        ticks += [int(ell) for ell in rounded if join + 0.45 / slope < ell <= lmax]
    axes.set_xticks(ticks, [str(ell) for ell in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlim(1.8, lmax * 1.01 + 0.5)


def check_format(suffix: str) -> str:
    """The image format that a suffix names."""
    name = suffix.lower().removeprefix(".")
    if name not in FORMATS:
        raise InputError(f"'{suffix}' is not an image format. Choose from: {', '.join(FORMATS)}.")
    return name


def save(figure: Figure, path: outputs.PathLike, *, dpi: int = 130) -> Path:
    """Write the figure in the format of the path's suffix. A failed write leaves any earlier file whole."""
    image_format = check_format(Path(path).suffix)
    with outputs.writing(path, PLOT) as partial:
        figure.savefig(partial, format=image_format, dpi=dpi, bbox_inches="tight", metadata={"Creator": _MARK})
    return Path(path)
