"""From a theory to the expected band powers, quickly enough for a chain."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..experiment.survey import Theory
from ..products.selection import NULL_SPECTRA, Selection


def completed(selection: Selection, theory: Theory) -> dict[str, Array]:
    """Every spectrum of the estimate, to the end of its windows. The fiducial stands in where the theory has none."""
    if not isinstance(theory, Mapping):
        raise InputError(f"The theory is a {type(theory).__name__}. Give a dict such as {{'tt': C_l}}, from l = 0.")
    out, lmax = dict(zip(selection.estimate.cl, selection.fiducial_spectra.copy(), strict=True)), selection.bands.lmax
    for name, row in out.items():
        if name in theory:
            values = np.asarray(theory[name], float)
            if values.ndim != 1 or len(values) <= lmax:
                raise InputError(
                    f"The theory's '{name}' has the shape {values.shape}. Give C_l from l = 0 to {lmax} or more."
                )
            row[2 : len(values)] = values[2 : len(row)]
        elif name in selection.spectra and name not in NULL_SPECTRA:
            raise InputError(f"The theory has {list(theory)} but no '{name}'. Add it, as C_l in uK^2 from l = 0.")
    return out


class Prediction:
    """W C for the selected rows, given spectra (all the estimate's, windows.lmax + 1)."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection

    def __call__(self, spectra: Array) -> Array:
        return self._selection.estimate.windows.apply(spectra)[self._selection.rows]
