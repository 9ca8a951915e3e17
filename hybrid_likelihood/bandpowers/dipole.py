"""A measured dipole."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Dipole:
    """The part D . n of a field, in the maps' coordinates. Its covariance holds the noise and the higher multipoles."""

    vector: Array  # D
    covariance: Array  # (3, 3)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Dipole":
        return cls(np.array(stored["vector"]), np.array(stored["covariance"]))

    @property
    def amplitude(self) -> float:
        """|D|, whose square is too high by the covariance's trace on average."""
        return float(np.linalg.norm(self.vector))

    @property
    def direction_deg(self) -> tuple[float, float]:
        """The longitude and the latitude."""
        x, y, z = self.vector
        return float(np.degrees(np.arctan2(y, x)) % 360), float(np.degrees(np.arctan2(z, np.hypot(x, y))))

    @property
    def errors(self) -> tuple[float, float, float]:
        """Of the amplitude, and in degrees of the longitude and the latitude. They hold while they are small."""
        lon, lat = np.radians(self.direction_deg)
        out = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        along, across, up = (np.sqrt(axis @ self.covariance @ axis) for axis in (out, east, np.cross(out, east)))
        return float(along), *(float(np.degrees(np.arctan2(x, self.amplitude))) for x in (across / np.cos(lat), up))  # type: ignore[return-value]

    def __str__(self) -> str:
        (lon, lat), (error, lon_error, lat_error) = self.direction_deg, self.errors
        return (
            f"{self.amplitude:.3g} +- {error:.2g} toward ({lon:.0f} +- {lon_error:.0f}, {lat:.0f} +- {lat_error:.0f}) "
            "degrees"
        )
