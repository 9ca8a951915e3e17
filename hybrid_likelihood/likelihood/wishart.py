"""Band matrices of several channels that scatter as Wishart matrices do.

Channels with one mask differ by their noise alone. With different masks they also differ by cosmic variance, which
can be far larger, and the Hamimeche-Lewis transformation of such matrices is biased. So each band is split into the
best estimate of the common sky and the differences between pairs, and the differences are scaled to the scatter that
a Wishart matrix would give them. This is linear and invertible, leaves a change of the common sky as it is, and
does nothing on the full sky.
"""

import numpy as np

from ..arrays import Array, symmetric_function
from ..model.knox import wick
from .matrices import BandMatrices
from .mixing import Mixing, Step
from .quadratic import not_positive_definite
from .selection import Selection, common_kind


def _band_covariances(selection: Selection, run: BandMatrices, mixing: Mixing) -> Array:
    """The blocks of M V M^T between the spectra of each band, (nbands, nspectra, nspectra)."""
    covariance, rows = selection.estimate.covariance, selection.rows
    out = covariance[rows[run.rows][:, :, None], rows[run.rows][:, None, :]]
    is_mixed = np.zeros(len(rows), bool)
    for step in mixing.steps:
        is_mixed[step.rows] = True
    if (bands := np.flatnonzero(is_mixed[run.rows[:, 0]])).size:
        own, place = run.rows[bands], np.full(len(rows), -1)
        place[own] = local = np.arange(own.size).reshape(own.shape)
        part = Mixing(tuple(Step(place[s.rows], s.weights) for s in mixing.steps if place[s.rows[0, 0]] >= 0))
        left = part.apply(covariance[np.ix_(rows[own.ravel()], rows[own.ravel()])])
        for s, columns in enumerate(local.T):
            out[bands, s] = part.apply(left[columns].T)[local, np.arange(len(bands))[:, None]]
    return np.asarray(out)


def _wishart_root(run: BandMatrices, root: Array) -> Array:
    """L with L L^T = F^xu F^yv + F^xv F^yu between the spectra, for F = root root^T."""
    x, y = run.cells
    return np.asarray(wick(root, root, x, y) / np.sqrt(1 + (x == y)))


def _separated(factor: Array, covariance: Array, common: Array) -> tuple[Array, Array, Array]:
    """Coordinates in which L L^T is the unit matrix and the common sky moves only the first few.

    Returns the matrix from the spectra to those coordinates, its inverse, and the covariance in them.
    """
    inverse = np.linalg.inv(factor)
    rotation = np.linalg.qr(inverse @ common, mode="complete")[0]
    forward = rotation.swapaxes(1, 2) @ inverse
    return forward, factor @ rotation, forward @ covariance @ forward.swapaxes(1, 2)


def _modes(factor: Array, covariance: Array, common: Array) -> Array:
    """nu for each spectrum of the common sky: its least variance if V were L L^T, over that for the true V."""
    forward, _, white = _separated(factor, covariance, common)
    slopes = forward @ common
    ideal, true = (np.linalg.inv(slopes.swapaxes(1, 2) @ right) for right in (slopes, np.linalg.solve(white, slopes)))
    return np.asarray(ideal.diagonal(0, 1, 2) / true.diagonal(0, 1, 2))


def wishart_scaling(selection: Selection, run: BandMatrices, mixing: Mixing, fiducial: Array) -> Step:
    """The matrix P of each mixed band, given the mixed fiducial plus offset.

    In coordinates (c, d) of the common sky and the differences, in which a Wishart matrix has unit covariance, it is
    c -> c - V_cd V_dd^-1 d and d -> V_dd^-1/2 d.
    """
    covariance, root = _band_covariances(selection, run, mixing), np.linalg.cholesky(run.matrices(fiducial))
    kinds = list(dict.fromkeys(map(common_kind, run.spectra)))
    common, k = np.eye(len(kinds))[[kinds.index(common_kind(spectrum)) for spectrum in run.spectra]], len(kinds)
    modes = _modes(_wishart_root(run, root), covariance, common)[:, [kinds.index(2 * letter) for _, letter in run.axes]]
    if not (modes > 0).all():
        raise not_positive_definite()
    forward, back, white = _separated(_wishart_root(run, root / modes[:, :, None] ** 0.25), covariance, common)
    if not (np.linalg.eigvalsh(white[:, k:, k:]) > 0).all():
        raise not_positive_definite()
    scaling = np.tile(np.eye(len(common)), (len(white), 1, 1))
    scaling[:, :k, k:] = -np.linalg.solve(white[:, k:, k:], white[:, k:, :k]).swapaxes(1, 2)
    scaling[:, k:, k:] = symmetric_function(white[:, k:, k:], lambda x: 1 / np.sqrt(x))
    return Step(run.rows, back @ scaling @ forward)
