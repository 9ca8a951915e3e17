"""A theory that a user gives: a dict of C_l in uK^2, each indexed by l from 0."""

from collections.abc import Collection, Mapping

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from .survey import Theory

NULL_SPECTRA = ("tb", "eb")


def completed(
    theory: Theory,
    fiducial: Theory,
    names: Collection[str],
    *,
    lmax: int,
    length: int,
    needed: Collection[str] | None = None,
) -> dict[str, Array]:
    """The named spectra with `length` multipoles. The fiducial stands in where the theory ends or has none.

    The theory must reach `lmax`, and hold the `needed` spectra: by default all but TB and EB.
    """
    if not isinstance(theory, Mapping):
        raise InputError(f"The theory is a {type(theory).__name__}. Give a dict such as {{'tt': C_l}}, from l = 0.")
    out = {name: resized(fiducial.get(name, np.zeros(1)), length) for name in names}
    for name, row in out.items():
        if name in theory:
            values = np.asarray(theory[name], float)
            if values.ndim != 1 or len(values) <= lmax:
                raise InputError(
                    f"The theory's '{name}' has the shape {values.shape}. Give C_l from l = 0 to {lmax} or more."
                )
            row[2 : len(values)] = values[2:length]
        elif name in (names if needed is None else needed) and name not in NULL_SPECTRA:
            raise InputError(f"The theory has {list(theory)} but no '{name}'. Add it, as C_l in uK^2 from l = 0.")
    return out


def require_finite(spectra: Theory) -> None:
    """Refuse NaN and infinite values."""
    for name, values in spectra.items():
        if not np.isfinite(values).all():
            raise InputError(f"The theory's '{name}' holds NaN or infinite values. Give finite C_l.")
