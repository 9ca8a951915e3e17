"""The differences between the spectra of two pairs of channels.

The sky cancels in such a difference, so a wrong covariance between the pairs shows there.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..spectra.channels import Spectrum, title
from .residuals import Residuals

_MINUS = " - "  # joins the keys of two spectra in the name of their difference
# A difference's variance is a rounding error if it is under this share of the sum of the two variances.
_ROUNDING = 1e-12


def shown_name(name: str) -> str:
    """The name of a spectrum or of a difference as text shows it, such as "100 x 100 TT - 100 x 143 TT"."""
    return _MINUS.join(title(key) for key in name.split(_MINUS))


def _measure_the_same_sky(first: Spectrum, second: Spectrum) -> bool:
    """Whether two spectra of different pairs are of the CMB and of one kind. A channel's own TE is also its ET."""
    if not (first.is_cmb and second.is_cmb) or first.pair == second.pair:
        return False
    if first.kind == second.kind:
        return True
    either_is_of_one_channel = first.first == first.second or second.first == second.second
    return either_is_of_one_channel and first.kind == second.kind[::-1]


def _difference(expected: Estimate, first: str, second: str, residuals: Array, fsky: float) -> Residuals | None:
    """The residuals of a - b in the bands that both spectra have, with the covariance V_aa + V_bb - V_ab - V_ba.

    The result is None if they share no band, or if the covariance claims that the two are one number. A negative
    variance is left to the joint chi^2, which then fails.
    """
    layout = expected.layout
    names = list(layout.spans)
    rows_by_band = layout.table[:, [names.index(first), names.index(second)]]
    shared_bands = np.flatnonzero((rows_by_band >= 0).all(axis=1))
    if not shared_bands.size:
        return None
    first_rows, second_rows = rows_by_band[shared_bands].T

    covariance = expected.covariance
    if_independent = covariance[np.ix_(first_rows, first_rows)] + covariance[np.ix_(second_rows, second_rows)]
    cross_covariance = covariance[np.ix_(first_rows, second_rows)]
    difference_covariance = if_independent - cross_covariance - cross_covariance.T
    if (difference_covariance.diagonal() <= _ROUNDING * if_independent.diagonal()).any():
        return None

    differences = residuals[:, first_rows] - residuals[:, second_rows]
    bands = layout.bands.select(shared_bands)
    return Residuals.from_covariance(first + _MINUS + second, bands, differences, difference_covariance, fsky)


def differences_of_pairs(expected: Estimate, residuals: Array, fsky: float) -> Iterator[Residuals]:
    """The difference of every two spectra that measure the same sky, from residuals (n_simulations, n_rows)."""
    for first, second in combinations(expected.layout.held, 2):
        if not _measure_the_same_sky(expected.spectra[first], expected.spectra[second]):
            continue
        difference = _difference(expected, first, second, residuals, fsky)
        if difference is not None:
            yield difference
