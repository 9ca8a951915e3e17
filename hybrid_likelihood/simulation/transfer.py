"""The transfer function of each channel, fitted to simulations of the signal alone.

Each channel has one smooth curve t(l) for T, and one for E and B together. A spectrum between two fields a and b is
multiplied by sqrt(t_a t_b).
"""

import numpy as np

from ..arrays import Array, safe_ratio
from ..bandpowers.estimate import Estimate
from ..errors import InputError
from ..likelihood.refit.smooth import spline_basis
from ..spectra.channels import Spectrum, title

_STEP_PRIOR = 0.3  # on a curve's change from one knot to the next, which acts only where the simulations say nothing
_MIN_TRANSFER = 0.01  # a curve that falls lower is refused
_ITERATIONS = 8  # of Gauss-Newton, since a spectrum between two channels is not linear in their curves


def _curve_keys(spectrum: Spectrum) -> list[tuple[str, int]]:
    """The channel and the spin of a spectrum's two fields, which name their curves."""
    return [(channel, 0 if letter == "t" else 2) for channel, letter in spectrum.ends]


def _is_fitted(spectrum: Spectrum) -> bool:
    """Whether a spectrum is a TT, EE or BB. The others pass through zero, and only take the result."""
    return spectrum.kind[0] == spectrum.kind[1]


def _curves_of_rows(estimate: Estimate) -> Array:
    """The numbers of the two curves of each row of an estimate, (2, n_rows)."""
    spectra = {name: estimate.spectra[name] for name in estimate.layout.held}
    curve_numbers: dict[tuple[str, int], int] = {}
    for spectrum in filter(_is_fitted, spectra.values()):
        for key in _curve_keys(spectrum):
            curve_numbers.setdefault(key, len(curve_numbers))

    row_curves = np.empty((2, len(estimate.layout)), int)
    for name, spectrum in spectra.items():
        keys = _curve_keys(spectrum)
        if not all(key in curve_numbers for key in keys):
            raise InputError(
                f"signal: the transfer function of {title(name)} comes from TT and from EE or BB, and the estimate "
                "lacks one of them. Keep them in the experiment's ranges."
            )
        row_curves[:, estimate.layout.rows[name]] = [[curve_numbers[key]] for key in keys]
    return row_curves


def _fit_weights(estimate: Estimate, n_simulations: int) -> Array:
    """1 / sigma of each row's mean over some simulations of the signal, or 0 for a row that is not fitted."""
    covariances = [
        pair.covariance if pair.signal_covariance is None else pair.signal_covariance
        for pair in estimate.pairs.values()
    ]
    variances = np.concatenate([covariance.diagonal() for covariance in covariances])
    is_fitted = np.array([_is_fitted(spectrum) for spectrum in estimate.spectra.values()])[estimate.layout.spectrum]
    return safe_ratio(is_fitted.astype(float), np.sqrt(variances.clip(0) / n_simulations))


def transfer_function(estimate: Estimate, measured: Array, truth: Array, n_simulations: int) -> Array:
    """Fit measured_b = sqrt(t_a t_b) truth_b by least squares, with a cubic spline for each curve t.

    Parameters
    ----------
    estimate : Estimate
        An estimate from the same operators, which gives the rows and their variances.
    measured : (n_rows,) array
        The mean band powers of simulations of the signal alone.
    truth : (n_rows,) array
        What they would be if the model of the instrument were right.
    n_simulations : int
        The number of simulations in the mean.

    Returns
    -------
    (n_rows,) array
        sqrt(t_a t_b).
    """
    layout = estimate.layout
    row_curves = _curves_of_rows(estimate)
    n_curves = row_curves.max() + 1
    is_curve = np.eye(n_curves)[row_curves]  # (2, n_rows, n_curves)
    row_ell = estimate.ell.astype(int)[layout.band]
    splines = spline_basis(layout.bands.lmax, layout.bands.lmax + 1)[:, row_ell].T  # (n_rows, n_knots)
    weights = _fit_weights(estimate, n_simulations)
    knot_steps = np.diff(np.eye(splines.shape[1]), axis=0)
    prior_design = np.kron(np.eye(n_curves), knot_steps / _STEP_PRIOR)

    transfers = np.ones(row_curves.shape)  # t_a and t_b of each row
    for _ in range(_ITERATIONS):
        # sqrt(t_a t_b) is homogeneous of degree 1, so it equals its own gradient times (t_a, t_b).
        gradient_by_field = np.sqrt(transfers[::-1] / transfers) / 2
        gradient_by_curve = np.einsum("fr,frc->rc", gradient_by_field, is_curve)
        design = np.einsum("r,rc,rk->rck", weights * truth, gradient_by_curve, splines).reshape(len(truth), -1)
        # The unknowns are the knots' departures from 1, so that a curve with no information stays at 1.
        residuals = np.concatenate([weights * measured - design.sum(axis=1), np.zeros(len(prior_design))])
        departures = np.linalg.lstsq(np.vstack([design, prior_design]), residuals)[0]
        knots = 1 + departures.reshape(n_curves, -1)
        transfers = np.einsum("frk,rk->fr", knots[row_curves], splines)
        lowest_transfer = transfers.min()
        transfers = transfers.clip(_MIN_TRANSFER)

    if lowest_transfer < _MIN_TRANSFER:
        raise InputError(
            f"signal: its transfer function falls to {lowest_transfer:.2g}. Check the maps and their theory. If a "
            "filter removes some multipoles, give it as the map's 'filter' instead."
        )
    return np.asarray(np.sqrt(transfers.prod(axis=0)))
