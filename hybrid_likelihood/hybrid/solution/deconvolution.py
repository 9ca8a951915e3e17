"""A statistic's response to band powers, and its inverse (equations 12 and 29)."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ...arrays import Array, resized, safe_ratio
from ...covariance.propagation import LARGE, matrix_precision, scaled
from ...parallel import tiles
from ...spectra.bands import Bands
from ...spectra.theory import Theory
from ...subnormals import add_floor


def band_response(response: Array, bands: Bands, kinds: Sequence[str], fiducial: Theory) -> Array:
    """The response (rows, nspectra, l) to the power of each band, as (rows, nspectra nbands).

    The last band of TT, EE and BB goes on upward with the fiducial's shape, unless that changes sign, so that the
    power above the solved range is measured rather than ignored.
    """
    out = bands.total(response[:, :, : bands.lmax + 1] * bands.shape, axis=2)
    for s, kind in enumerate(kinds):
        if (
            kind[0] == kind[1]
            and (spectrum := resized(fiducial[kind], response.shape[2]))[bands.first[-1] :].min() >= 0
        ):
            level = (spectrum[bands.first[-1] : bands.lmax + 1] / bands.shape[bands.first[-1] :]).mean()
            out[:, s, -1] += response[:, s, bands.lmax + 1 :] @ safe_ratio(spectrum[bands.lmax + 1 :], level)
    return out.reshape(len(out), -1)


def mixed_rows(kinds: Sequence[str], size: int) -> list[Array]:
    """The rows of each group of spectra that a mask mixes: EE with BB, EB with BE, and any other alone."""
    groups = [kind if "t" in kind else kind[0] == kind[1] for kind in kinds]
    rows = np.arange(size).reshape(len(kinds), -1)
    return [rows[[own == group for own in groups]].ravel() for group in dict.fromkeys(groups)]


def _inverse(matrix: Array) -> Array:
    """It may overwrite the matrix."""
    add_floor(matrix)
    return np.asarray(scipy.linalg.inv(matrix.T, overwrite_a=True, check_finite=False).T)


def _inverse_by_groups(matrix: Array, groups: Sequence[Array]) -> Array:
    """The same by Woodbury's identity, if only a few rows, those of the lowest multipoles, join the groups."""
    if len(groups) == 1 or len(matrix) <= LARGE:
        return _inverse(matrix)
    between, out = matrix.copy(), np.zeros_like(matrix)
    for own in groups:
        between[np.ix_(own, own)] = 0
    if len(joining := np.flatnonzero(between.any(axis=1))) > len(matrix) / 4:
        return _inverse(matrix)
    for own in groups:
        out[np.ix_(own, own)] = _inverse(matrix[np.ix_(own, own)])
    across = tiles.product(out.T, between[joining].T).T
    inner = np.eye(len(joining), dtype=out.dtype) + across[:, joining]
    return np.subtract(out, out[:, joining] @ np.linalg.solve(inner, across), out=out)


def deconvolution(matrix: Array, scale: Array, kinds: Sequence[str] = ("tt",), rough: bool = False) -> Array:
    """M^-1 of equation 12, or F^-1 of equation 29, for a square band response whose rows have the sizes `scale`.

    `rough` allows single precision.
    """
    norms = np.max(
        [np.abs(matrix[k : k + 16] / scale[k : k + 16, None]).max(axis=0) for k in range(0, len(scale), 16)], 0
    )
    rows = scaled(matrix, 1 / scale, 1 / norms, matrix_precision(len(matrix), rough))
    return scaled(_inverse_by_groups(rows, mixed_rows(kinds, len(rows))), 1 / norms, 1 / scale, np.float64)


def modelled_response(response: Array, sigma: Array, bands: Bands, exact_lmax: int) -> Array:
    """A band response without the leakage from much stronger bands, in the rows whose covariance is analytic.

    Leaked power scatters with the band that it comes from, and deconvolution removes that scatter.
    The analytic covariance leaves it out from the start. With the full response, the weights would
    take the leak for a second measurement, and the errors would count its removal as added noise.
    """
    nspectra = len(sigma) // len(bands)
    power = sigma * np.sqrt(np.tile(bands.modes, nspectra))
    is_exact, out = np.tile(bands.centres, nspectra) <= exact_lmax, np.empty(response.shape)

    def fill(rows: slice) -> None:
        share = np.minimum(1.4 * power[rows, None] / power, 1) ** 2
        share[is_exact[rows]] = 1
        np.multiply(share, response[rows], out=out[rows])

    tiles.in_strips(fill, out.shape)
    return out
