"""The dipole that was measured in a map of galaxies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Dipole:
    """The part D . n of a field, where n is the direction on the sky.

    Attributes
    ----------
    vector : (3,) array
        D, in the maps' coordinates.
    covariance : (3, 3) array
        The covariance of D, from the noise and from the higher multipoles.
    """

    vector: Array
    covariance: Array

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Dipole":
        return cls(np.array(stored["vector"]), np.array(stored["covariance"]))

    @property
    def amplitude(self) -> float:
        """|D|. On average its square is too high by the trace of the covariance."""
        return float(np.linalg.norm(self.vector))

    @property
    def direction_deg(self) -> tuple[float, float]:
        """The longitude, from 0 to 360, and the latitude of D, in degrees."""
        x, y, z = self.vector
        longitude = np.degrees(np.arctan2(y, x)) % 360
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        return float(longitude), float(latitude)

    @property
    def errors(self) -> tuple[float, float, float]:
        """The errors of the amplitude, and in degrees of the longitude and the latitude. They hold while small."""
        longitude, latitude = np.radians(self.direction_deg)
        east = np.array([-np.sin(longitude), np.cos(longitude), 0])
        outward = np.array(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )
        north = np.cross(outward, east)

        longitude_error = np.arctan2(self._error_along(east) / np.cos(latitude), self.amplitude)
        latitude_error = np.arctan2(self._error_along(north), self.amplitude)
        return self._error_along(outward), float(np.degrees(longitude_error)), float(np.degrees(latitude_error))

    def _error_along(self, unit_vector: Array) -> float:
        return float(np.sqrt(unit_vector @ self.covariance @ unit_vector))

    def __str__(self) -> str:
        longitude, latitude = self.direction_deg
        amplitude_error, longitude_error, latitude_error = self.errors
        return (
            f"{self.amplitude:.3g} +- {amplitude_error:.2g} toward "
            f"({longitude:.0f} +- {longitude_error:.0f}, {latitude:.0f} +- {latitude_error:.0f}) degrees"
        )
