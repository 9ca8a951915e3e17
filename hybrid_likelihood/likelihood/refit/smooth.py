"""A smooth spectrum of the CMB that all pairs of channels share, fitted to an estimate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.interpolate import CubicSpline

from ...arrays import Array, resized, safe_ratio
from ...bandpowers.estimate import Estimate, variances
from ...spectra.theory import Theory, stack_spectra
from ..selection import select
from .departure import cleaned_spectra

# The fit must be too stiff to follow the scatter: a fiducial that did would weight low points more than high ones,
# and so bias the estimate. The knots are therefore far apart in modes: at l = 2, at 30, and then about every 60.
_SECOND_KNOT = 30
_KNOT_SPACING = 60
# The widths of Gaussian priors on ln(C_l / fiducial): at a knot, and from one knot to the next. They act only where
# noise dominates.
_LEVEL_PRIOR = 2.0
_STEP_PRIOR = 0.3

_MOST_ITERATIONS = 50
_SETTLED_STEP = 1e-4  # in ln C_l
_LONGEST_STEP = 1.0  # in ln C_l, since the exponential makes a longer step overshoot


def spline_basis(lmax: int, length: int) -> Array:
    """Natural cubic splines in sqrt(l), as (n_knots, length). Each is 1 at its own knot and 0 at the others.

    They sum to 1 at every multipole, and are flat above `lmax`.
    """
    if lmax <= 2:
        return np.ones((1, length))
    if lmax < 1.5 * _SECOND_KNOT:
        knots = [2, lmax]
    else:
        interval_count = max(1, round((lmax - _SECOND_KNOT) / _KNOT_SPACING))
        knots = [2, *np.linspace(_SECOND_KNOT, lmax, interval_count + 1)]
    splines = CubicSpline(np.sqrt(knots), np.eye(len(knots)), bc_type="natural")
    ell = np.arange(length).clip(2, lmax)
    return np.asarray(splines(np.sqrt(ell)).T)


def _basis_and_prior(lmax: int, length: int) -> tuple[Array, Array]:
    """The functions S_k(l) of the fit, as (n_functions, length), and the inverse covariance of their amplitudes' prior.

    They are the splines and then a power law, which the splines cannot follow between their first two knots.
    """
    splines = spline_basis(lmax, length)
    power_law = np.log(np.arange(length).clip(2, lmax) / _SECOND_KNOT)
    basis = np.vstack([splines, power_law])
    identity = np.eye(len(basis))
    knot_differences = np.diff(identity[: len(splines)], axis=0)
    prior_precision = identity / _LEVEL_PRIOR**2 + knot_differences.T @ knot_differences / _STEP_PRIOR**2
    return basis, prior_precision


def _rescaled(fiducial: Theory, ratios: Mapping[str, Array]) -> dict[str, Array]:
    """The fiducial with its common auto-spectra times the `ratios` r, which have keys such as "tt".

    The common C^XY is scaled by sqrt(r^XX r^YY). That keeps the TE correlation, and so the matrix of spectra stays
    positive. Each pair of channels keeps its excess over the common spectrum.
    """
    spectra = {}
    for name, cl in fiducial.items():
        first, second = name[-2], name[-1]
        common_cl = fiducial.get(first + second, fiducial.get(second + first, 0))
        factor = np.sqrt(ratios.get(2 * first, 1) * ratios.get(2 * second, 1))
        spectra[name] = cl - common_cl + common_cl * factor
    return spectra


class _Points(NamedTuple):
    """The measurements of one kind of spectrum that the fit uses, as sums of the estimate's rows."""

    sums: scipy.sparse.csr_array  # (n_points, n_rows)
    variances: Array  # at the estimate's fiducial
    levels: Array  # the signal plus the noise there
    fiducial_powers: Array  # of the estimate's rows

    def weights(self, model_powers: Array) -> Array:
        """The inverse variances, rescaled from the fiducial to a model as the square of the signal plus the noise."""
        model_levels = self.levels + self.sums @ (model_powers - self.fiducial_powers)
        return safe_ratio(np.ones(1), self.variances * safe_ratio(model_levels, self.levels, otherwise=1.0) ** 2)


def _points(estimate: Estimate, kind: str) -> _Points:
    """The cleaned map's spectrum where the channels share a footprint, and every pair's spectrum elsewhere.

    Pairs of channels see the same sky, so those in a band share the weight of one.
    """
    selection = select(estimate, with_null=True)
    layout = selection.layout
    nrows = len(layout)
    is_of_kind = np.array([estimate.spectra[name].kind == kind for name in layout.spans])[layout.spectrum]
    sums = []
    point_variances = []
    levels = []
    for _, spectrum, level in cleaned_spectra(selection, kind[0]):
        weights = spectrum.columns(nrows).T
        sums.append(scipy.sparse.csr_array(weights))
        point_variances.append(selection.covariance_of(weights).diagonal())
        levels.append(level)
        is_of_kind[spectrum.rows] = False

    rows = np.flatnonzero(is_of_kind)
    pairs_in_band = np.bincount(layout.band, weights=is_of_kind)[layout.band[rows]]
    sums.append(scipy.sparse.eye_array(nrows, format="csr")[rows])
    point_variances.append(variances(estimate)[rows] * pairs_in_band)
    levels.append((selection.fiducial + selection.offset)[rows])
    all_sums = scipy.sparse.vstack(sums, format="csr")
    return _Points(all_sums, np.concatenate(point_variances), np.concatenate(levels), selection.fiducial)


def _band_powers(estimate: Estimate, theory: Theory) -> Array:
    """`estimate.mean`, with no check of conventions: a fit to data that are far off may look like D_l."""
    windows = estimate.windows
    return windows.apply(stack_spectra(theory, estimate.spectra.values(), windows.lmax + 1))


def smooth_spectrum(estimate: Estimate, fiducial: Theory) -> dict[str, Array]:
    """Fit C_l = fiducial_l exp(sum_k a_k S_k(l)) to an estimate, in each of TT, EE and BB.

    The a_k come from Fisher scoring. Each step is linear in the data, so negative band powers do no harm. The
    weights follow the model from step to step, so there is no fixed chi^2 to hand to a minimiser.

    Parameters
    ----------
    estimate
        The band powers of one pair of channels or of several.
    fiducial
        The C_l to start from, in uK^2 from l = 0. It may give pairs of channels their own.

    Returns
    -------
    dict of arrays
        The fitted C_l under the fiducial's keys, at least as far as the estimate's windows reach.
    """
    length = max(estimate.windows.lmax + 1, *(len(cl) for cl in fiducial.values()))
    fiducial = {name: resized(np.asarray(cl, float), length) for name, cl in fiducial.items()}
    basis, prior_precision = _basis_and_prior(estimate.layout.bands.lmax, length)

    kinds = [kind for kind in ("tt", "ee", "bb") if kind in fiducial]
    amplitudes = {kind: np.zeros(len(basis)) for kind in kinds}
    points = {kind: _points(estimate, kind) for kind in kinds}
    model = dict(fiducial)
    for _ in range(_MOST_ITERATIONS):
        model_powers = _band_powers(estimate, model)
        step_sizes = []
        for kind in kinds:
            changes = np.array([_band_powers(estimate, {kind: change}) for change in model[kind] * basis])
            slopes = changes @ points[kind].sums.T
            weighted_slopes = slopes * points[kind].weights(model_powers)
            fisher = weighted_slopes @ slopes.T + prior_precision
            residual = points[kind].sums @ (estimate.vector - model_powers)
            score = weighted_slopes @ residual - prior_precision @ amplitudes[kind]
            step = np.linalg.solve(fisher, score)
            step_size = np.abs(step).max()
            amplitudes[kind] += step / max(1.0, step_size / _LONGEST_STEP)
            step_sizes.append(step_size)
        model = _rescaled(fiducial, {kind: np.exp(amplitudes[kind] @ basis) for kind in kinds})
        if max(step_sizes, default=0) < _SETTLED_STEP:
            break
    return model
