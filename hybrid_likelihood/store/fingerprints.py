"""Comparing the fingerprints that stored files keep of an experiment's inputs."""

from collections.abc import Mapping

Fingerprints = Mapping[str, str | None]  # None is for an input that an old file did not record


def changed_inputs(first: Fingerprints, second: Fingerprints) -> list[str]:
    """The keys in which two sets of fingerprints differ. An input that one of them did not record matches anything."""
    changed = []
    for key in {**first, **second}:
        values = [fingerprints.get(key, "absent") for fingerprints in (first, second)]
        if None not in values and values[0] != values[1]:
            changed.append(key)
    return changed
