"""Which multipoles other likelihoods cover, so that none is counted twice unnoticed."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

Coverage: TypeAlias = Mapping[str, tuple[int, int]]  # spectrum: (lmin, lmax)

# Released likelihoods, by a part of their class's name: the usual spectra, lmin, and lmax of TT and of the rest.
_KNOWN = {
    "lowl": ("tt", 2, 29, 29),
    "lollipop": ("ee", 2, 30, 30),
    "hillipop": ("tt", 30, 2500, 2500),
    "plik": ("tt", 30, 2508, 1996),
    "camspec": ("tt", 30, 2500, 2000),
}


def _multipole(likelihood: Any, name: str) -> int | None:
    values = (getattr(likelihood, key, None) for key in (name, f"_{name}"))
    return next((int(value) for value in values if isinstance(value, int | np.integer)), None)


def _by_name(likelihood: Any) -> Coverage:
    kind = type(likelihood)
    full_name = f"{kind.__module__}.{kind.__name__}".lower()
    # The module of the low-l polarisation likelihoods is "lollipop", and their classes start with "lowl".
    family = next((name for name in reversed(_KNOWN) if name in full_name and "planck" in full_name), None)
    if family is None:
        return {}
    usual, lmin, lmax_tt, lmax = _KNOWN[family]
    lmin, stated = _multipole(likelihood, "lmin") or lmin, _multipole(likelihood, "lmax")
    if family == "lollipop":
        spectra = [2 * field for field in kind.__name__.lower().removeprefix("lowl") if field in "eb"]
    else:
        spectra = re.findall("tt|te|ee|bb", kind.__name__.lower().split("_")[0])
    return {name: (lmin, stated or (lmax_tt if name == "tt" else lmax)) for name in spectra or [usual]}


def coverage(likelihood: Any) -> Coverage:
    """The range of each spectrum that a Cobaya likelihood uses, as far as can be told."""
    if hasattr(likelihood, "used_bins") and hasattr(likelihood, "blmin"):  # plik-lite, whose range can be cut
        used = zip(("tt", "te", "ee"), likelihood.used_bins, strict=True)
        return {n: (int(likelihood.blmin[b[0]]), int(likelihood.blmax[b[-1]])) for n, b in used if len(b)}
    if hasattr(likelihood, "pcl_lmin") and hasattr(getattr(likelihood, "bins", None), "binning_matrix"):
        return _by_windows(likelihood)
    return _by_name(likelihood)


def _by_windows(likelihood: Any) -> Coverage:
    """For CMBlikes: the multipoles at which some band's window is above half its peak."""
    bins, weights = likelihood.bins, np.abs(likelihood.bins.binning_matrix)
    out: dict[str, tuple[int, int]] = {}
    for (x, y), column, window in zip(bins.cols_in.T, bins.cols_out, weights, strict=True):
        if min(x, y) < 0 or column not in likelihood.cl_used_index:
            continue
        name = "".join(likelihood.field_names[k] for k in likelihood.map_cls[x, y].theory_ij).lower()
        peaks = weights[bins.cols_out == column].max(axis=(0, 2))
        ell = likelihood.pcl_lmin + np.flatnonzero((window > peaks[:, None] / 2).any(axis=0))
        if ell.size:
            ell = np.r_[ell, out.get(name, ell)]
            out[name] = int(ell.min()), int(ell.max())
    return out


def shared(ours: Coverage, theirs: Coverage) -> list[str]:
    """The ranges that both cover, each as text such as "TT at l = 2-29"."""
    ranges = {n: (max(ours[n][0], theirs[n][0]), min(ours[n][1], theirs[n][1])) for n in ours if n in theirs}
    return [f"{name.upper()} at l = {low}-{high}" for name, (low, high) in ranges.items() if low <= high]
