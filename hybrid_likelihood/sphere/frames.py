"""Celestial coordinate systems, and rotations between them."""

from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from ..arrays import Array
from ..parallel.runtime import threads
from . import alm as harmonic

LETTERS = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}  # as HEALPix's COORDSYS gives them
_EQUATORIAL_WORDS = ("c", "q", "celestial", "equatorial", "equ", "icrs", "fk5", "j2000")


def frame_name(text: str) -> str | None:
    """The system that a COORDSYS keyword or a setting names, or None."""
    word = text.strip().lower()
    if word in _EQUATORIAL_WORDS:
        return "equatorial"
    for name in ("galactic", "ecliptic"):
        if word and name.startswith(word):
            return name
    return None


def rotation(source: str, target: str) -> Array:
    """The matrix, (3, 3), that takes a vector's components in one system to those in another."""
    if source == target:
        return np.eye(3)
    import healpy

    return np.asarray(healpy.Rotator(coord=[LETTERS[source], LETTERS[target]]).mat)


@dataclass(frozen=True)
class FrameChange:
    """The rotation from the coordinates of a map's pixels (`source`) to those of the analysis (`target`)."""

    source: str
    target: str

    @cached_property
    def _euler_angles(self) -> tuple[float, float, float]:
        """The rotation as turns about the fixed z, y and z axes, in that order and in radians."""
        from scipy.spatial.transform import Rotation

        psi, theta, phi = Rotation.from_matrix(rotation(self.source, self.target)).as_euler("zyz")
        return psi, theta, phi

    @cached_property
    def matrix(self) -> Array:
        """The orthogonal (3, 3) matrix that takes a vector's components from `source` to `target`."""
        from scipy.spatial.transform import Rotation

        return np.asarray(Rotation.from_euler("zyz", self._euler_angles).as_matrix())

    def to_target(self, alm: Array) -> Array:
        """The a_lm, (..., nalm), of the same fields in the `target` coordinates. E and B each turn as a scalar does."""
        return _rotate_alm(alm, *self._euler_angles)

    def to_source(self, alm: Array) -> Array:
        """The inverse of `to_target`, which is also its transpose."""
        psi, theta, phi = self._euler_angles
        return _rotate_alm(alm, -phi, -theta, -psi)


def _rotate_alm(alm: Array, psi: float, theta: float, phi: float) -> Array:
    rows = np.ascontiguousarray(alm).reshape(-1, alm.shape[-1])
    rotated = ducc0.sht.rotate_alm(rows, harmonic.lmax_of(alm), psi, theta, phi, threads())
    return np.asarray(rotated).reshape(alm.shape)
