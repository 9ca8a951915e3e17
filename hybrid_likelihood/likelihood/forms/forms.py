"""The forms of -2 ln L by their names."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from ...arrays import Array
from ..quadratic import ChiSquared
from ..selection import Selection
from .rescaled import Rescaled
from .transformed import DEVIANCE, LINEAR, LOGARITHM, Transformed

#: Takes a theory's band powers, as a vector of the selection. Returns -2 ln L, and a function that gives its
#: derivative by those band powers. It raises LinAlgError if the theory is impossible.
Form: TypeAlias = Callable[[Array], tuple[float, Callable[[], Array]]]


def gaussian(selection: Selection, quadratic: ChiSquared) -> Form:
    """-2 ln L = (D - C)^T V^-1 (D - C), with the covariance V of the fiducial."""
    return lambda expected: quadratic.linearised(expected - selection.data)


FORMS: dict[str, Callable[[Selection, ChiSquared], Form]] = {
    "hamimeche_lewis": partial(Transformed, terms=[(1.0, DEVIANCE)], mixed=True),
    "rescaled": Rescaled,
    "gaussian": gaussian,
    "offset_lognormal": partial(Transformed, terms=[(1.0, LOGARITHM)]),  # Bond, Jaffe and Knox (2000)
    "wmap": partial(Transformed, terms=[(1 / 3, LINEAR), (2 / 3, LOGARITHM)]),  # Verde et al. (2003)
}
JOINT_FORMS = ("hamimeche_lewis", "gaussian")  # those that take several pairs of channels
