"""How closely the lowest multipoles of a spectrum follow a power law.

`theory_checks` uses these fits to tell a sky's spectrum from a toy spectrum, and to compare the shapes of two spectra:
if the shapes agree, their ratio is near a power law.
"""

from functools import cache

import numpy as np

from ..arrays import Array

# The offsets l_0 that are tried for toy spectra A (l + l_0)^n: the usual choices, and then a fine grid. The first is 0.
_OFFSETS = np.concatenate([[0, 0.5, 1, 2], np.geomspace(0.1, 100, 100)])


@cache
def _fit_basis(n_multipoles: int) -> tuple[Array, Array]:
    """Return orthonormal vectors for a straight-line fit in ln(l + l_0), over the multipoles from l = 2.

    Returns
    -------
    weights : (n_multipoles,) array
        Proportional to 1 / l, which favours the lowest multipoles. This is also the weighted constant.
    slopes : (n_offsets, n_multipoles) array
        The weighted ln(l + l_0) for each offset, less its part along `weights`.
    """
    ell = np.arange(2, n_multipoles + 2)
    weights = 1 / ell / np.linalg.norm(1 / ell)
    slopes = np.log(ell + _OFFSETS[:, None]) * weights
    slopes -= np.outer(slopes @ weights, weights)
    return weights, slopes / np.linalg.norm(slopes, axis=1, keepdims=True)


def power_law_misfit(values: Array, *, any_offset: bool = False) -> float:
    """Return the weighted rms of ln|values| about the power law A l^n that fits best.

    The values start at l = 2. With `any_offset`, the power law is A (l + l_0)^n with the best l_0.
    """
    weights, slopes = _fit_basis(len(values))
    residuals = np.log(np.abs(values)) * weights
    residuals -= (residuals @ weights) * weights
    along_slope = np.abs(slopes @ residuals).max() if any_offset else slopes[0] @ residuals
    return float(abs(residuals @ residuals - along_slope**2) ** 0.5)
