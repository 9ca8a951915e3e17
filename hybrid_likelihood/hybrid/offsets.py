"""The offset N_b with which a band's variance scales as (C_b + N_b)^2: its effective noise."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array, safe_ratio
from ..quadratic.statistic import Statistic


def qml_b_mode_total(statistic: Statistic, response: Array, own_modes: Array, signal: Array) -> Array:
    """C_b + N_b of the QML's BB bands, with any E that its filter lets through counted in N.

    `own_modes`, (nmaps, l), is tr(Y^T C^-1 Y) over the B modes of each multipole. If n of them are seen,
    each with the variance T_i in map i, that is n / T_i, and a row of the Fisher matrix sums to
    n / (2 T_i T_j). So the two give n and T. `signal` is each band's C_b.
    """
    s = statistic.kinds.index("bb")
    pairs, traces = statistic.coefficients[s, -1], statistic.bin(s, own_modes.T)
    weights = pairs * traces[:, :, None] * traces[:, None, :]
    seen = weights.sum(axis=(1, 2)) / response[statistic.block(s), s].sum(axis=1)
    noise = (seen[:, None] / traces - signal[:, None]).clip(0)
    product = weights @ (signal[:, None, None] + noise[:, :, None] * np.eye(len(pairs)))
    return np.asarray(np.einsum("bij,bji->b", product, product) / (product @ weights).sum(axis=(1, 2)))


def offsets(expected: Mapping[str, Array], parts: Array, low_bb_total: Array) -> dict[str, Array]:
    """N_b for each auto-spectrum, from the expected band powers and the parts of their covariance.

    For V = k (C + N)^2, the signal and signal-noise terms give (C + N) / C = 2V / (2 V_SS + V_SN).
    In BB, the E that leaks is in V_SS but acts as noise. So there k is taken from EE, except in
    the first bands, for which `low_bb_total` gives C + N.
    """
    by_spectrum = parts.diagonal(0, 1, 2).reshape(len(parts), len(expected), -1).swapaxes(0, 1)
    variances = dict(zip(expected, by_spectrum, strict=True))
    totals: dict[str, Array] = {}
    for name in ("tt", "ee"):
        if name in variances:
            growth = variances[name][0] + variances[name][1:2].sum(axis=0) / 2
            totals[name] = np.abs(expected[name]) * safe_ratio(variances[name].sum(axis=0), growth, 1.0)
    if "bb" in variances:
        totals["bb"] = totals["ee"] * np.sqrt(variances["bb"].sum(axis=0) / variances["ee"].sum(axis=0))
        totals["bb"][: len(low_bb_total)] = low_bb_total
    return {name: total - np.minimum(expected[name], total) for name, total in totals.items()}
