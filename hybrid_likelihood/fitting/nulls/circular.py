"""Which null tests are circular, because `noise: auto` measured the noise from the very differences that they test.

Whatever such a test should find has been counted as noise, and subtracted, so the test cannot fail. The measured
noise enters the mean of TT, EE and BB alone, so TE, TB and EB remain true tests.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import InputError
from ...remarks import warn

_KINDS_BY_FIELD = {"temperature": ("tt",), "polarisation": ("ee", "bb")}


def kinds_with_measured_noise(map_settings: Mapping[str, Any]) -> set[str]:
    """The spectra whose noise is `auto` in one entry of `maps`, as `Experiment.settings` gives it."""
    kinds: set[str] = set()
    for entry in (map_settings, map_settings.get("low_resolution") or {}):
        noise = entry.get("noise") or {}
        has_noise_by_field = "polarisation" in noise
        for field, field_kinds in _KINDS_BY_FIELD.items():
            field_noise = noise.get(field) if has_noise_by_field else noise
            if field_noise and field_noise.get("auto"):
                kinds.update(field_kinds)
    return kinds


def measured_across_channels(settings: Mapping[str, Any]) -> dict[str, set[str]]:
    """For each channel that has only one map, the spectra whose noise was measured against the other channels."""
    entries = settings.get("maps", [])
    channels = [str(entry.get("channel")) for entry in entries]
    return {
        channel: kinds_with_measured_noise(entry)
        for channel, entry in zip(channels, entries, strict=True)
        if channels.count(channel) == 1
    }


def report_circular(left_out: Sequence[tuple[str, str]], cause: str, remedy: str, *, is_any_left: bool) -> None:
    """Warn of the tests, each a name and a kind of spectrum, that are left out. It is an error if no other is left."""
    if not left_out:
        return
    kinds_by_name: dict[str, list[str]] = {}
    for name, kind in left_out:
        kinds_by_name.setdefault(name, []).append(kind.upper())
    listing = "; ".join(f"{name} in {', '.join(kinds)}" for name, kinds in kinds_by_name.items())
    explanation = f"{cause}, so whatever they should find was subtracted as noise. {remedy}"
    if not is_any_left:
        raise InputError(f"The null tests are all circular ({listing}): {explanation}")
    warn(f"Some null tests are circular, and are left out ({listing}): {explanation}")
