"""The fingerprints of formats 1 and 2, in the form that an experiment has now.

Those formats had one grid and one set of fields for all the maps, and left out the settings that had their defaults.
"""

import json
from collections.abc import Mapping

_DEFAULTS = {"lmin": "auto", "ranges": "{}", "tolerance": "0.02", "dipole": "remove"}
_SHARED_BY_MAPS = ("fields", "nside", "pixels", "signal_lmax", "averaged_from", "low_resolution")

Fingerprints = dict[str, str | None]  # None is for an input that the file did not record, which matches anything


def _map_fingerprints(old: Mapping[str, str], key: str) -> Fingerprints:
    tracer = old.get(f"{key}.tracer", "cmb")
    return {
        "channel": old.get(f"{key}.channel", tracer),
        "tracer": tracer,
        "fields": {"cmb": old["fields"], "shear": "QU"}.get(tracer, "T"),
        "nside": old["nside"],
        "file_nside": old.get(f"{key}.nside", old["nside"]),
        "pixels": old.get("pixels", "HEALPix"),
        "coordinates": "the analysis's",
        "averaged_from": old.get("averaged_from", "none"),
        "signal_lmax": old["signal_lmax"],
        "pixel_window.sky": None,
        "noise.terms.t": None,
        "noise.terms.eb": None,
    }


def _without_zero_levels(old: Mapping[str, str]) -> Fingerprints:
    """A field with no white level was recorded as one whose rms is 0."""
    fingerprints: Fingerprints = {}
    for key, text in old.items():
        kept = [part for part in text.split(", ") if part != "0" or not key.endswith(".noise.rms")]
        if kept:
            fingerprints[key] = ", ".join(kept)
    return fingerprints


def fingerprints_from_format_2(old: Mapping[str, str]) -> Fingerprints:
    fingerprints = {**_DEFAULTS, **_without_zero_levels(old)}
    for key in _SHARED_BY_MAPS:
        fingerprints.pop(key, None)

    for number in range(int(old["maps"])):
        by_map = {f"maps[{number}]": _map_fingerprints(old, f"maps[{number}]")}
        if "low_resolution" in old:
            low = {name: str(value) for name, value in json.loads(old["low_resolution"]).items()}
            changes = {**low, "file_nside": low["nside"], "averaged_from": "none"}
            by_map[f"maps[{number}].low_resolution"] = {**by_map[f"maps[{number}]"], **changes}
            fingerprints.setdefault("qml.mask_threshold", "0.9")
        for key, values in by_map.items():
            fingerprints |= {f"{key}.{name}": value for name, value in values.items()}
    return fingerprints
