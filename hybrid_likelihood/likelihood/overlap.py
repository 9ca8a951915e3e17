"""Which multipoles other likelihoods cover, so that none is counted twice unnoticed."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Coverage: TypeAlias = Mapping[str, tuple[int, int]]  # the first and last multipole of each kind of spectrum


class _PlanckFamily(NamedTuple):
    """The usual contents of one of Planck's likelihoods."""

    kind: str  # its spectrum, unless the name of its class gives others
    lmin: int
    tt_lmax: int
    polarised_lmax: int


# By a part of the full name of the class. The first that matches holds: LoLLiPoP's classes also start with "lowl".
_PLANCK_FAMILIES = {
    "camspec": _PlanckFamily("tt", 30, 2500, 2000),
    "plik": _PlanckFamily("tt", 30, 2508, 1996),
    "hillipop": _PlanckFamily("tt", 30, 2500, 2500),
    "lollipop": _PlanckFamily("ee", 2, 30, 30),
    "lowl": _PlanckFamily("tt", 2, 29, 29),
}


def _stated_multipole(likelihood: Any, name: str) -> int | None:
    """A likelihood's attribute such as `lmin` or `_lmin`, if it has one that is a whole number."""
    for attribute in (name, f"_{name}"):
        value = getattr(likelihood, attribute, None)
        if isinstance(value, int | np.integer):
            return int(value)
    return None


def _coverage_by_name(likelihood: Any) -> Coverage:
    """For Planck's likelihoods, whose names tell what they hold. Of any other, nothing is known."""
    class_name = type(likelihood).__name__.lower()
    full_name = f"{type(likelihood).__module__.lower()}.{class_name}"
    family_names = [name for name in _PLANCK_FAMILIES if name in full_name]
    if "planck" not in full_name or not family_names:
        return {}
    family = _PLANCK_FAMILIES[family_names[0]]
    if family_names[0] == "lollipop":
        kinds = [letter + letter for letter in class_name.removeprefix("lowl") if letter in "eb"]
    else:
        kinds = re.findall("tt|te|ee|bb", class_name.split("_")[0])

    lmin = _stated_multipole(likelihood, "lmin") or family.lmin
    stated_lmax = _stated_multipole(likelihood, "lmax")
    ranges = {}
    for kind in kinds or [family.kind]:
        usual_lmax = family.tt_lmax if kind == "tt" else family.polarised_lmax
        ranges[kind] = (lmin, stated_lmax or usual_lmax)
    return ranges


def _coverage_of_plik_lite(likelihood: Any) -> Coverage:
    ranges = {}
    for kind, bins in zip(("tt", "te", "ee"), likelihood.used_bins, strict=True):
        if len(bins):
            ranges[kind] = (int(likelihood.blmin[bins[0]]), int(likelihood.blmax[bins[-1]]))
    return ranges


def _coverage_of_cmblikes(likelihood: Any) -> Coverage:
    """The multipoles at which some band's window is above half its peak."""
    bins = likelihood.bins
    windows = np.abs(bins.binning_matrix)  # (ninputs, nbands, nell)
    multipoles: dict[str, list[int]] = {}
    for (first_map, second_map), output, window in zip(bins.cols_in.T, bins.cols_out, windows, strict=True):
        if min(first_map, second_map) < 0 or output not in likelihood.cl_used_index:
            continue
        fields = likelihood.map_cls[first_map, second_map].theory_ij
        kind = "".join(likelihood.field_names[field] for field in fields).lower()
        peaks = windows[bins.cols_out == output].max(axis=(0, 2))
        is_covered = (window > peaks[:, None] / 2).any(axis=0)
        multipoles.setdefault(kind, []).extend(likelihood.pcl_lmin + np.flatnonzero(is_covered))
    return {kind: (int(min(ell)), int(max(ell))) for kind, ell in multipoles.items() if ell}


def coverage(likelihood: Any) -> Coverage:
    """The range of each spectrum that a Cobaya likelihood uses, as far as can be told."""
    if hasattr(likelihood, "used_bins") and hasattr(likelihood, "blmin"):
        return _coverage_of_plik_lite(likelihood)
    if hasattr(likelihood, "pcl_lmin") and hasattr(getattr(likelihood, "bins", None), "binning_matrix"):
        return _coverage_of_cmblikes(likelihood)
    return _coverage_by_name(likelihood)


def shared_ranges(ours: Coverage, theirs: Coverage) -> list[str]:
    """The ranges that two likelihoods both cover, each as text such as "TT at l = 2-29"."""
    ranges = []
    for kind, (our_lmin, our_lmax) in ours.items():
        if kind not in theirs:
            continue
        their_lmin, their_lmax = theirs[kind]
        lmin = max(our_lmin, their_lmin)
        lmax = min(our_lmax, their_lmax)
        if lmin <= lmax:
            ranges.append(f"{kind.upper()} at l = {lmin}-{lmax}")
    return ranges
