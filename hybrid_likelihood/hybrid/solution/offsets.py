"""The offset N_b with which a band's variance scales as (C_b + N_b)^2: its effective noise."""

from collections.abc import Mapping

import numpy as np

from ...arrays import Array, safe_ratio
from ...quadratic.statistic import Statistic


def _flattening(x: Array) -> Array:
    """The mean rise of one mode's -2 ln L under a variance 1 + x times its true one, over x^2."""
    return np.asarray((np.log1p(x) - x / (1 + x)) / x**2)


def evenness(b_modes: Array) -> Array:
    """The factor on T_l that makes equal modes match unequal ones, given G = Y^T C^-1 Y between the modes from l = 0.

    They agree in the curvature of ln L at the fiducial, and with this factor also in its mean for a theory that
    doubles T_l. It is 1 if each mode is seen fully or not at all, and less under uneven noise or where E leaks in.
    """
    ell = np.arange(round(len(b_modes) ** 0.5))
    scale = np.repeat(np.sqrt(safe_ratio(2 * ell + 1.0, np.add.reduceat(b_modes.diagonal(), ell**2))), 2 * ell + 1)
    values, vectors = np.linalg.eigh((b_modes + b_modes.T) / 2 * np.outer(scale, scale))
    values = values.clip(1e-4)
    information = np.add.reduceat(vectors**2, ell**2) * values**2
    change = values * (information @ (1 / values) / information.sum(axis=1))[:, None]
    rise, trials = np.average(_flattening(change), axis=1, weights=information), np.geomspace(100, 0.01, 1000)
    return np.asarray(1 / np.interp(rise, _flattening(trials), trials))


def qml_b_mode_total(statistic: Statistic, response: Array, own_modes: Array, b_modes: Array, signal: Array) -> Array:
    """C_b + N_b of the QML's BB bands, with any E that its filter lets through counted in N.

    `own_modes`, (nmaps, l), is tr(Y^T C^-1 Y) over the B modes of each multipole. If n of them are seen,
    each with the variance T_i in map i, that is n / T_i, and a row of the Fisher matrix sums to
    n / (2 T_i T_j). So the two give n and T. `signal` is each band's C_b.

    Where the modes' variances differ, the best of them set the likelihood's skew, so T takes the `evenness` of each
    map's `b_modes`.
    """
    s = statistic.kinds.index("bb")
    pairs, traces = statistic.coefficients[s, -1], statistic.bin(s, own_modes.T)
    weights = pairs * traces[:, :, None] * traces[:, None, :]
    seen = weights.sum(axis=(1, 2)) / response[statistic.block(s), s].sum(axis=1)
    even = np.ones_like(own_modes)
    for row, factors in zip(even, map(evenness, b_modes), strict=True):
        row[: len(factors)] = factors
    noise = (seen[:, None] * statistic.bin(s, (even * own_modes).T) / traces**2 - signal[:, None]).clip(0)
    product = weights @ (signal[:, None, None] + noise[:, :, None] * np.eye(len(pairs)))
    return np.asarray(np.einsum("bij,bji->b", product, product) / (product @ weights).sum(axis=(1, 2)))


def offsets(
    expected: Mapping[str, Array], parts: Array, low_bb_total: Array, leaked_b: Array | None = None
) -> dict[str, Array]:
    """N_b for each auto-spectrum, from the expected band powers and the parts of their covariance.

    For V = k (C + N)^2, the signal and signal-noise terms give (C + N) / C = 2V / (2 V_SS + V_SN).
    In BB, the E that leaks is in V_SS but acts as noise. So there k is taken from EE, except in
    the first bands, for which `low_bb_total` gives C + N. If the `leaked_b` of each band is known, it is added to C.
    """
    by_spectrum = parts.diagonal(0, 1, 2).reshape(len(parts), len(expected), -1).swapaxes(0, 1)
    variances = dict(zip(expected, by_spectrum, strict=True))
    totals: dict[str, Array] = {}
    signals = {name: np.abs(expected[name]) for name in ("tt", "ee") if name in variances}
    for name, signal in (signals if leaked_b is None else signals | {"bb": expected["bb"] + leaked_b}).items():
        growth = variances[name][0] + variances[name][1:2].sum(axis=0) / 2
        totals[name] = signal * safe_ratio(variances[name].sum(axis=0), growth, 1.0)
    if "bb" in variances and leaked_b is None:
        totals["bb"] = totals["ee"] * np.sqrt(variances["bb"].sum(axis=0) / variances["ee"].sum(axis=0))
        totals["bb"][: len(low_bb_total)] = low_bb_total
    return {name: total - np.minimum(expected[name], total) for name, total in totals.items()}
