"""A map as a flat picture: of the whole sphere, or of the patch that a mask keeps."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sphere.pixels.grids import PixelGrid

_WIDTH = 600  # of a picture, in points of the sphere
_MOST_RADIUS, _SAMPLE = np.radians(85), 100_000


def _mollweide() -> Array:
    x, y = np.meshgrid(np.linspace(-1, 1, _WIDTH + 2)[1:-1], np.linspace(1, -1, _WIDTH // 2 + 2)[1:-1])
    angle = np.arcsin(y)
    z, phi = (2 * angle + np.sin(2 * angle)) / np.pi, -np.pi * x / np.cos(angle)
    vectors = np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=-1)
    return np.where(np.abs(phi[..., None]) <= np.pi, vectors, np.nan)


def _azimuthal(centre: Array, kept: Array) -> Array:
    """Lambert's equal-area projection, a little wider than some directions."""
    phi = np.arctan2(centre[1], centre[0])
    west = np.array([np.sin(phi), -np.cos(phi), 0])
    axes = np.array([west, np.cross(west, centre)])
    places = kept @ axes.T * np.sqrt(2 / (1 + kept @ centre))[:, None]
    margin = 0.04 * np.ptp(places, axis=0).max()
    low, high = places.min(axis=0) - margin, places.max(axis=0) + margin
    step = (high - low).max() / _WIDTH
    plane = np.stack(np.meshgrid(np.arange(low[0], high[0], step), np.arange(high[1], low[1], -step)), axis=-1)
    squares = np.sum(plane**2, axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(1 - squares / 4) * (plane @ axes) + (1 - squares / 2) * centre)


@dataclass(frozen=True, eq=False)
class View:
    """Pictures with north up and east to the left."""

    pixels: Array  # that each point shows, or -1
    caption: str

    @classmethod
    def of(cls, grid: PixelGrid, mask: Array) -> "View":
        kept = np.flatnonzero(mask)
        kept = grid.vectors(kept[:: 1 + len(kept) // _SAMPLE])
        centre = kept.mean(axis=0) / (np.linalg.norm(kept.mean(axis=0)) or 1)
        vectors, caption = _mollweide(), ""
        if (radius := np.arccos((kept @ centre).min())) < _MOST_RADIUS:
            lon, lat = np.degrees([np.arctan2(centre[1], centre[0]) % (2 * np.pi), np.arcsin(centre[2])])
            vectors = _azimuthal(centre, kept)
            caption = f"; within {np.degrees(radius):.3g} degrees of ({lon:.1f}, {lat:.1f})"
        on_sphere, pixels = np.isfinite(vectors[..., 0]), np.full(vectors.shape[:2], -1)
        pixels[on_sphere] = grid.locate(vectors[on_sphere])
        return cls(pixels, caption)

    def __call__(self, values: Array, mask: Array | None = None) -> Array:
        """NaN off the grid and under the mask."""
        shown = (self.pixels >= 0) & (True if mask is None else mask[self.pixels] > 0)
        return np.where(shown, values[self.pixels], np.nan)
