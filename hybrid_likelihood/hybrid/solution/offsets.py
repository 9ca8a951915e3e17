"""The offset N_b with which a band's variance scales as (C_b + N_b)^2: its effective noise."""

from collections.abc import Mapping

import numpy as np

from ...arrays import Array, safe_ratio
from ...quadratic.statistic import Statistic

_LEAST_EIGENVALUE = 1e-4  # of the modes' information over its mean; modes inside the cut have next to none


def _rise_over_square(change: Array) -> Array:
    """The mean rise of one mode's -2 ln L under a variance 1 + `change` times its true one, over `change`^2."""
    return np.asarray((np.log1p(change) - change / (1 + change)) / change**2)


def evenness(b_modes: Array) -> Array:
    """The factor on the total power T_l that makes modes of equal variance stand for unequal ones.

    The two sets of modes agree in the curvature of ln L at the fiducial. With this factor they also agree in the mean
    of ln L for a theory that doubles T_l. The factor is 1 if each mode is seen fully or not at all, and less under
    uneven noise or where E leaks in.

    Parameters
    ----------
    b_modes : (n_ell^2, n_ell^2) array
        G = Y^T C^-1 Y between the real B modes from l = 0.

    Returns
    -------
    (n_ell,) array
    """
    ell = np.arange(round(len(b_modes) ** 0.5))
    nmodes = 2 * ell + 1
    traces = np.add.reduceat(b_modes.diagonal(), ell**2)
    scale = np.repeat(np.sqrt(safe_ratio(nmodes.astype(float), traces)), nmodes)
    eigenvalues, eigenvectors = np.linalg.eigh((b_modes + b_modes.T) / 2 * np.outer(scale, scale))
    eigenvalues = eigenvalues.clip(_LEAST_EIGENVALUE)

    information = np.add.reduceat(eigenvectors**2, ell**2) * eigenvalues**2  # (l, eigenmode)
    mean_variance = information @ (1 / eigenvalues) / information.sum(axis=1)
    changes = eigenvalues * mean_variance[:, None]
    rise = np.average(_rise_over_square(changes), axis=1, weights=information)
    trial_changes = np.geomspace(100, 0.01, 1000)
    return np.asarray(1 / np.interp(rise, _rise_over_square(trial_changes), trial_changes))


def qml_b_mode_total(statistic: Statistic, response: Array, traces: Array, b_modes: Array, signal: Array) -> Array:
    """C_b + N_b of the QML's BB bands, with any E that its filter lets through counted in N.

    If n modes of a multipole are seen, each with the variance T_i in map i, then the trace of G = Y^T C^-1 Y is
    n / T_i, and a row of the Fisher matrix sums to n / (2 T_i T_j). So the two give n and T. Where the modes' variances
    differ, the best of them set the likelihood's skew, so T takes each map's `evenness`.

    Parameters
    ----------
    statistic : Statistic
        The QML of one channel with itself.
    response : (n_rows, n_spectra, n_ell) array
    traces : (n_maps, n_ell) array
        The trace of G over the B modes of each multipole.
    b_modes : (n_maps, n_modes, n_modes) array
        G between the lowest B modes.
    signal : (n_bands,) array
        The fiducial's C_b.

    Returns
    -------
    (n_bands,) array
    """
    spectrum = statistic.kinds.index("bb")
    band_traces = statistic.bin(spectrum, traces.T)  # (band, map)
    weights = statistic.coefficients[spectrum, -1] * band_traces[:, :, None] * band_traces[:, None, :]
    modes_seen = weights.sum(axis=(1, 2)) / response[statistic.block(spectrum), spectrum].sum(axis=1)

    factors = np.ones_like(traces)
    for number, matrix in enumerate(b_modes):
        lowest_factors = evenness(matrix)
        factors[number, : len(lowest_factors)] = lowest_factors
    totals = modes_seen[:, None] * statistic.bin(spectrum, (factors * traces).T) / band_traces**2
    noise = (totals - signal[:, None]).clip(0)

    # The splits share the signal, and each has its own noise.
    covariance = signal[:, None, None] + noise[:, :, None] * np.eye(len(traces))
    weighted = weights @ covariance
    return np.asarray(np.einsum("bij,bji->b", weighted, weighted) / (weighted @ weights).sum(axis=(1, 2)))


def offsets(
    expected: Mapping[str, Array], part_variances: Array, low_bb_total: Array, leaked_b: Array | None = None
) -> dict[str, Array]:
    """N_b for each auto-spectrum, from the expected band powers and the parts of their covariance.

    For V = k (C + N)^2, the signal and signal-noise terms give (C + N) / C = 2 V / (2 V_SS + V_SN). In BB, the E that
    leaks is in V_SS but acts as noise. So there k is taken from EE, unless the leak is known.

    Parameters
    ----------
    expected : dict of (n_bands,) arrays
        The fiducial's band powers, by their kind.
    part_variances : (1 or 3, n_spectra * n_bands) array
        The signal, signal-noise and noise terms of the covariance's diagonal.
    low_bb_total : array
        C + N in as many of the first bands of BB as the QML gives it for.
    leaked_b : (n_bands,) array, optional
        The E that leaks into each band of BB.

    Returns
    -------
    dict of (n_bands,) arrays
        In the unit of the band powers.
    """
    by_spectrum = part_variances.reshape(len(part_variances), len(expected), -1).swapaxes(0, 1)
    variances = dict(zip(expected, by_spectrum, strict=True))  # each (part, band)
    signals = {kind: np.abs(expected[kind]) for kind in ("tt", "ee") if kind in expected}
    if leaked_b is not None:
        signals["bb"] = expected["bb"] + leaked_b

    totals = {}
    for kind, signal in signals.items():
        signal_term = variances[kind][0]
        cross_term = variances[kind][1] if len(part_variances) > 1 else 0
        totals[kind] = signal * safe_ratio(variances[kind].sum(axis=0), signal_term + cross_term / 2, 1.0)
    if "bb" in expected and leaked_b is None:
        totals["bb"] = totals["ee"] * np.sqrt(variances["bb"].sum(axis=0) / variances["ee"].sum(axis=0))
    if "bb" in expected:
        totals["bb"][: len(low_bb_total)] = low_bb_total
    return {kind: total - np.minimum(expected[kind], total) for kind, total in totals.items()}
