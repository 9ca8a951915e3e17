"""The transfer function of each channel, fitted to simulations of the signal alone."""

import numpy as np

from ..arrays import Array, safe_ratio
from ..bandpowers.estimate import Estimate
from ..errors import InputError
from ..fitting.smooth import spline_basis
from ..spectra.channels import title

_STEP_PRIOR = 0.3  # on its change from one knot to the next, which acts only where the simulations say nothing
_LEAST = 0.01
_ITERATIONS = 8  # a cross pair is not linear in the curves of its channels


def _curves_of_rows(estimate: Estimate) -> tuple[Array, Array]:
    """The numbers of each row's two curves, (2, rows), of which a channel has one for T and one for E and B.

    Also which rows are fitted: those of TT, EE and BB.
    """
    layout, spectra = estimate.layout, estimate.spectra
    ends = {name: [(channel, letter == "t") for channel, letter in one.ends] for name, one in spectra.items()}
    fitted = [name for name in layout.held if len(set(spectra[name].kind)) == 1]
    curves = list(dict.fromkeys(end for name in fitted for end in ends[name]))
    for name in layout.held:
        if not set(ends[name]) <= set(curves):
            raise InputError(
                f"signal: the transfer function of {title(name)} comes from TT and from EE or BB, and the estimate "
                "lacks one of them. Keep them in the experiment's ranges."
            )
    numbers = np.array([[curves.index(end) if end in curves else -1 for end in ends[name]] for name in spectra])
    return numbers[layout.spectrum].T, np.isin(list(spectra), fitted)[layout.spectrum]


def _signal_variance(pair: Estimate) -> Array:
    return (pair.covariance if pair.signal_covariance is None else pair.signal_covariance).diagonal()


def transfer_function(estimate: Estimate, seen: Array, truth: Array, count: int) -> Array:
    """For each row, sqrt(t_a t_b) of the smooth curves t that best turn `truth` into `seen`, a mean of `count`."""
    ends, fitted = _curves_of_rows(estimate)
    layout, ncurves = estimate.layout, ends.max() + 1
    basis = spline_basis(layout.bands.lmax, layout.bands.lmax + 1)[:, estimate.ell.astype(int)[layout.band]].T
    variance = np.concatenate([_signal_variance(pair) for pair in estimate.pairs.values()])
    weight = safe_ratio(fitted * 1.0, np.sqrt(variance.clip(0) / count))
    prior = np.kron(np.eye(ncurves), np.diff(np.eye(basis.shape[1]), axis=0) / _STEP_PRIOR)
    at_ends = np.ones(ends.shape)
    for _ in range(_ITERATIONS):
        # sqrt(t_a t_b) is of the first degree in t, so it is its own gradient times t.
        gradient = np.einsum("er,erc->rc", np.sqrt(at_ends[::-1] / at_ends) / 2, np.eye(ncurves)[ends])
        design = np.einsum("r,rc,rk->rck", weight * truth, gradient, basis).reshape(len(truth), -1)
        target = np.r_[weight * seen - design.sum(axis=1), np.zeros(len(prior))]
        knots = 1 + np.linalg.lstsq(np.vstack([design, prior]), target)[0].reshape(ncurves, -1)
        values = np.einsum("erk,rk->er", knots[ends], basis)
        at_ends = values.clip(_LEAST)
    if (least := values.min()) < _LEAST:
        raise InputError(
            f"signal: its transfer function falls to {least:.2g}. Check the maps and their theory. If a "
            "filter removes some multipoles, give it as the map's 'filter' instead."
        )
    return np.asarray(np.sqrt(at_ends.prod(axis=0)))
