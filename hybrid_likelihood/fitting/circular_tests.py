"""Which null tests are circular, because `noise: auto` measured the noise from the very differences that they test.

Whatever such a test should find has been counted as noise, and subtracted, so the test cannot fail. The measured
noise enters the mean of TT, EE and BB alone, so TE, TB and EB remain true tests.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import InputError
from ..remarks import warn

_KINDS = {"temperature": ("tt",), "polarisation": ("ee", "bb")}


def measured_kinds(map_settings: Mapping[str, Any]) -> set[str]:
    """The spectra whose noise is `auto` in one entry of `maps`, as `Experiment.settings` gives it."""
    kinds: set[str] = set()
    for entry in (map_settings, map_settings.get("low_resolution") or {}):
        noise = entry.get("noise") or {}
        for field, field_kinds in _KINDS.items():
            field_noise = (noise.get(field) or {}) if "polarisation" in noise else noise
            if field_noise.get("auto"):
                kinds.update(field_kinds)
    return kinds


def measured_across_channels(settings: Mapping[str, Any]) -> dict[str, set[str]]:
    """For each channel of one map, the spectra whose noise was measured against the other channels."""
    entries = settings.get("maps", [])
    channels = [str(entry.get("channel")) for entry in entries]
    return {
        channel: measured_kinds(entry)
        for channel, entry in zip(channels, entries, strict=True)
        if channels.count(channel) == 1
    }


def report_circular(left_out: Sequence[tuple[str, str]], cause: str, remedy: str, *, is_any_left: bool) -> None:
    """Say which tests, by name and spectrum, are left out as circular. It is an error if no other test is left."""
    if not left_out:
        return
    kinds: dict[str, list[str]] = {}
    for name, kind in left_out:
        kinds.setdefault(name, []).append(kind.upper())
    listed = "; ".join(f"{name} in {', '.join(spectra)}" for name, spectra in kinds.items())
    explanation = f"{cause}, so whatever they should find was subtracted as noise. {remedy}"
    if not is_any_left:
        raise InputError(f"The null tests are all circular ({listed}): {explanation}")
    warn(f"Some null tests are circular, and are left out ({listed}): {explanation}")
