"""Which data a likelihood holds, so that two which hold the same are not multiplied together."""

import hashlib
import json
from collections.abc import Sequence
from itertools import chain, product
from pathlib import Path
from typing import Any, NamedTuple

from ..bandpowers.estimate import Estimate
from .selection import Selection

_EXPORT_PREFIX = "# holds "  # of a comment in a .dataset
_MOST_LISTED = 4  # spectra, in a message


class HeldSpectrum(NamedTuple):
    """One selected spectrum. Two are the same data if they share a digest."""

    name: str
    lmin: int
    lmax: int
    digests: list[str]


def _digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:12]


def _digests(estimate: Estimate, name: str) -> list[str]:
    """A digest of a spectrum's band powers, and one of each two maps that it came from, if those are known."""
    # The inputs tell apart the forecasts of two experiments, whose band powers may both be the fiducial's.
    band_powers = estimate.vector[estimate.layout.rows[name]].tolist()
    digests = {_digest([band_powers, estimate.metadata.get("fingerprints")])}

    maps = estimate.metadata.get("map_digests", {})
    all_maps = list(chain.from_iterable(maps.values()))  # for the CMB that is drawn from all channels
    ends = []
    for channel, letter in estimate.spectra[name].ends:
        field = 0 if letter == "t" else -1  # a map has a digest for each of its fields: T, and then Q with U
        ends.append([(fields[field], letter) for fields in maps.get(channel, all_maps)])
    digests |= {_digest(sorted(pair)) for pair in product(*ends)}
    return sorted(digests)


def held_spectra(selection: Selection) -> list[HeldSpectrum]:
    """The spectra of a selection, each with its range and its digests."""
    held = []
    for name in selection.spectra:
        bands = selection.layout.bands_of(name)
        held.append(HeldSpectrum(name, int(bands.first[0]), int(bands.lmax), _digests(selection.estimate, name)))
    return held


def export_comments(selection: Selection) -> list[str]:
    """The lines of a .dataset that `held_by_export` reads."""
    return [_EXPORT_PREFIX + json.dumps(spectrum) for spectrum in held_spectra(selection)]


def held_by_export(likelihood: Any) -> list[HeldSpectrum]:
    """What a CMBlikes likelihood holds, if it reads one of our exports whole. Of any other, nothing is known."""
    path = getattr(likelihood, "dataset_filename", None)
    if path is None or getattr(likelihood, "dataset_params", None):  # which may cut the bands or the spectra
        return []
    lines = Path(path).read_text(encoding="utf-8", errors="replace").splitlines()
    comments = [line.removeprefix(_EXPORT_PREFIX) for line in lines if line.startswith(_EXPORT_PREFIX + '["')]
    return [HeldSpectrum(*json.loads(comment)) for comment in comments]


def in_common(ours: Sequence[HeldSpectrum], theirs: Sequence[HeldSpectrum]) -> list[str]:
    """The first few of our spectra that both hold, each as text such as "tt at l = 2-29"."""
    ranges = []
    for first, second in product(ours, theirs):
        lmin = max(first.lmin, second.lmin)
        lmax = min(first.lmax, second.lmax)
        if lmin <= lmax and set(first.digests) & set(second.digests):
            ranges.append(f"{first.name} at l = {lmin}-{lmax}")
    return list(dict.fromkeys(ranges))[:_MOST_LISTED]
