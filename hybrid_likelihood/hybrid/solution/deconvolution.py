"""A statistic's response to band powers, and its inverse (Efstathiou 2004, equations 12 and 29)."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ...arrays import Array, resized, safe_ratio
from ...covariance.edge_scatter import comparable_share
from ...covariance.propagation import LARGE, matrix_precision, scaled
from ...parallel import tiles
from ...spectra.bands import Bands
from ...spectra.theory import Theory
from ...subnormals import add_floor_in_place

_ROWS_AT_ONCE = 16  # so that no second large matrix is made


def band_response(response: Array, bands: Bands, kinds: Sequence[str], fiducial: Theory) -> Array:
    """The response of a statistic to the power in each band, within which D_l is flat.

    The last band of TT, EE and BB goes on upward with the fiducial's shape, unless that changes sign, so that the
    power above the solved range is measured and not ignored.

    Parameters
    ----------
    response : (n_rows, n_spectra, n_ell) array
        The response to each multipole of each spectrum.
    bands : Bands
    kinds : sequence of str
        The kind of each spectrum, such as "te".
    fiducial : dict of (n_ell,) arrays
        The C_l of each kind.

    Returns
    -------
    (n_rows, n_spectra * n_bands) array
    """
    end = bands.lmax + 1
    last_band = slice(bands.first[-1], end)
    by_band = bands.total(response[:, :, :end] * bands.shape, axis=2)
    for s, kind in enumerate(kinds):
        if kind[0] != kind[1]:
            continue
        spectrum = resized(fiducial[kind], response.shape[2])
        if spectrum[last_band.start :].min() >= 0:
            last_band_power = (spectrum[last_band] / bands.shape[last_band]).mean()
            by_band[:, s, -1] += response[:, s, end:] @ safe_ratio(spectrum[end:], last_band_power)
    return by_band.reshape(len(by_band), -1)


def mixed_rows(kinds: Sequence[str], nrows: int) -> list[Array]:
    """The rows of each group of spectra that a mask mixes: EE with BB, EB with BE, and any other by itself."""
    partners = {"bb": "ee", "be": "eb"}
    groups: dict[str, list[Array]] = {}
    for kind, rows in zip(kinds, np.arange(nrows).reshape(len(kinds), -1), strict=True):
        groups.setdefault(partners.get(kind, kind), []).append(rows)
    return [np.concatenate(rows) for rows in groups.values()]


def _invert_in_place(matrix: Array) -> Array:
    add_floor_in_place(matrix)
    return np.asarray(scipy.linalg.inv(matrix.T, overwrite_a=True, check_finite=False).T)


def _invert_by_groups(matrix: Array, groups: Sequence[Array]) -> Array:
    """The inverse of a matrix, which may be overwritten.

    If only a few rows, those of the lowest multipoles, join the groups, Woodbury's identity gives it sooner.
    """
    if len(groups) == 1 or len(matrix) <= LARGE:
        return _invert_in_place(matrix)
    between_groups = matrix.copy()
    for rows in groups:
        between_groups[np.ix_(rows, rows)] = 0
    joining = np.flatnonzero(between_groups.any(axis=1))
    if len(joining) > len(matrix) / 4:
        return _invert_in_place(matrix)

    inverse = np.zeros_like(matrix)
    for rows in groups:
        inverse[np.ix_(rows, rows)] = _invert_in_place(matrix[np.ix_(rows, rows)])
    coupling = tiles.product(inverse.T, between_groups[joining].T).T
    capacitance = np.eye(len(joining), dtype=inverse.dtype) + coupling[:, joining]
    inverse -= inverse[:, joining] @ np.linalg.solve(capacitance, coupling)
    return inverse


def deconvolution(matrix: Array, scale: Array, kinds: Sequence[str] = ("tt",), rough: bool = False) -> Array:
    """Undo the mixing of bands: M^-1 of equation 12 for a PCL weight, or F^-1 of equation 29 for the QML.

    The equations are those of Efstathiou 2004. Unbiased band powers are this matrix times the statistic less its
    noise bias.

    Parameters
    ----------
    matrix : (n_spectra * n_bands, n_spectra * n_bands) array
        M or F: the statistic's `band_response` to its own bands.
    scale : (n_spectra * n_bands,) array
        The size of each row, such as its standard deviation. It only conditions the inversion.
    kinds : sequence of str
        The kind of each spectrum.
    rough : bool
        Whether a large matrix may be inverted in single precision.

    Returns
    -------
    (n_spectra * n_bands, n_spectra * n_bands) array
    """
    column_scale = np.zeros(len(matrix))
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        column_scale = np.maximum(column_scale, np.abs(matrix[rows] / scale[rows, None]).max(axis=0))
    conditioned = scaled(matrix, 1 / scale, 1 / column_scale, matrix_precision(len(matrix), rough))
    inverse = _invert_by_groups(conditioned, mixed_rows(kinds, len(matrix)))
    return scaled(inverse, 1 / column_scale, 1 / scale, np.float64)


def modelled_response(response: Array, sigma: Array, bands: Bands, exact_lmax: int) -> Array:
    """A band response without the leakage from much stronger bands, in the rows whose covariance is analytic.

    Leaked power scatters with the band that it comes from, and deconvolution removes that scatter. The analytic
    covariance leaves it out from the start. With the full response, the weights would take the leak for a second
    measurement, and the errors would count its removal as added noise.

    Parameters
    ----------
    response : (n_spectra * n_bands, n_spectra * n_bands) array
        A statistic's `band_response` to its own bands.
    sigma : (n_spectra * n_bands,) array
        The standard deviation of each row, which shows its power.
    bands : Bands
    exact_lmax : int
        Rows up to this multipole keep their whole response.

    Returns
    -------
    (n_spectra * n_bands, n_spectra * n_bands) array
    """
    nspectra = len(sigma) // len(bands)
    power = sigma * np.sqrt(np.tile(bands.modes, nspectra))
    is_exact = np.tile(bands.centres, nspectra) <= exact_lmax
    modelled = np.empty(response.shape)

    def fill(rows: slice) -> None:
        kept_share = comparable_share(power[rows, None], power)
        kept_share[is_exact[rows]] = 1
        np.multiply(kept_share, response[rows], out=modelled[rows])

    tiles.in_strips(fill, modelled.shape)
    return modelled
