"""Continuing spectra past their last multipole.

A user's spectra must reach the analysis's lmax. The maps hold signal beyond that, up to `signal_lmax`, and the mask
couples some of it into the bands, so a plausible tail is needed there.
"""

from collections.abc import Mapping

import numpy as np

from ...arrays import Array, resized, safe_ratio
from ...io.tables.planck_2018 import default_fiducial
from ...io.tables.spectra import SPECTRA

_SLOPE_START = 0.8  # a power law takes its slope from the last fifth of a spectrum's multipoles


def continue_like_planck(cls: Mapping[str, Array], lmax: int) -> dict[str, Array]:
    """The CMB's C_l by their kind, cut at `lmax` or continued to it with the shape of Planck's best fit.

    TT, EE and BB keep their last ratio to Planck's. TE takes Planck's correlation coefficient. TB and EB are zero.
    """
    planck = default_fiducial(lmax)
    continued = {}
    for kind, cl in cls.items():
        if kind not in SPECTRA:
            continued[kind] = resized(cl, lmax + 1)
        elif kind != "te":
            head = cl[: lmax + 1]
            ratio = head[-1] / planck[kind][len(head) - 1]
            continued[kind] = np.concatenate([head, ratio * planck[kind][len(head) :]])
    if "te" in cls:
        head = cls["te"][: lmax + 1]
        ratios = np.sqrt(safe_ratio(continued["tt"] * continued["ee"], planck["tt"] * planck["ee"]))
        continued["te"] = np.concatenate([head, (ratios * planck["te"])[len(head) :]])
    return {kind: continued[kind] for kind in cls}


def continue_like_common(pair_cls: Mapping[str, Array], common_cls: Mapping[str, Array]) -> dict[str, Array]:
    """One pair of channels' C_l by their kind, made as long as the spectra that are common to all the channels.

    TT, EE and BB keep their last ratio to the common spectra. TE passes through zero, so its ratio is of no use: the
    common TE is continued, and the pair's excess over it follows sqrt(TT EE). TB and EB are zero.
    """
    length = len(next(iter(common_cls.values())))
    last = min(len(cl) for cl in pair_cls.values()) - 1
    if last + 1 >= length:
        return {kind: cl[:length] for kind, cl in pair_cls.items()}

    auto_kinds = [kind for kind in pair_cls if kind[0] == kind[1]]
    ratios = {kind: float(safe_ratio(pair_cls[kind][last], common_cls[kind][last], 1.0)) for kind in auto_kinds}
    continued = {}
    for kind, cl in pair_cls.items():
        if kind in auto_kinds:
            tail = ratios[kind] * common_cls[kind]
        elif "b" in kind:
            tail = np.zeros(length)
        else:
            common_part = np.clip(min(ratios["tt"], ratios["ee"]), 0, 1) * common_cls["te"]
            envelope = np.sqrt(common_cls["tt"] * common_cls["ee"])
            excess = cl[last] - common_part[last]
            tail = common_part + excess * safe_ratio(envelope, envelope[last])
        continued[kind] = np.concatenate([cl[: last + 1], tail[last + 1 :]])
    return continued


def continue_as_power_law(cl: Array, lmax: int) -> Array:
    """C_l cut at `lmax`, or continued to it: as a power law if its last fifth falls, and else as a constant."""
    last = len(cl) - 1
    first = max(int(_SLOPE_START * last), 2)
    is_falling = first < last and cl[first] * cl[last] > 0 and abs(cl[last]) < abs(cl[first])
    slope = np.log(cl[last] / cl[first]) / np.log(last / first) if is_falling else 0
    tail_ell = np.arange(last + 1, lmax + 1)
    return np.concatenate([cl[: lmax + 1], cl[last] * (tail_ell / last) ** slope])


def continue_as_constant(cl: Array, lmax: int) -> Array:
    """C_l cut at `lmax`, or continued to it with its last value."""
    head = cl[: lmax + 1]
    return np.pad(head, (0, lmax + 1 - len(head)), mode="edge")


def continue_with_correlation(cross_cl: Array, envelope: Array) -> Array:
    """A cross-spectrum made as long as `envelope`, the geometric mean of its two auto-spectra.

    Past its end it keeps its last correlation coefficient.
    """
    head = cross_cl[: len(envelope)]
    correlation = safe_ratio(head[-1], envelope[len(head) - 1])
    return np.concatenate([head, correlation * envelope[len(head) :]])
