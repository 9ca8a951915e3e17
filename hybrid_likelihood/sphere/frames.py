"""Celestial coordinate systems."""

import numpy as np

from ..arrays import Array

LETTERS = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}


def frame_name(text: str) -> str | None:
    """The system that a COORDSYS keyword or a setting names, or None."""
    word = text.strip().lower()
    if word in ("c", "q", "celestial", "equatorial", "equ", "icrs", "fk5", "j2000"):
        return "equatorial"
    return next((name for name in ("galactic", "ecliptic") if word and name.startswith(word)), None)


def rotation(source: str, target: str) -> Array:
    """The matrix that takes a vector's components in one system to those in another."""
    if source == target:
        return np.eye(3)
    import healpy

    return np.asarray(healpy.Rotator(coord=[LETTERS[source], LETTERS[target]]).mat)
