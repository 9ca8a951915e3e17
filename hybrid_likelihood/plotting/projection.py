"""A map as a flat picture: of the whole sphere, or of the patch that a mask keeps.

HEALPix and CAR maps are drawn alike: each point of the picture is a direction, and the map's grid finds its pixel.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..sphere.pixels.grids import PixelGrid

_PICTURE_WIDTH = 600  # in points
_LARGEST_PATCH_RADIUS = np.radians(85)  # a mask that reaches further from its centre is shown on the whole sphere
_MOST_SAMPLED_PIXELS = 100_000  # of a mask, to find its centre and its extent
_MARGIN = 0.04  # around a patch, as a share of its size


def _mollweide_directions() -> Array:
    """The unit vector at each point of Mollweide's projection, as (height, width, 3), with NaN off the sphere."""
    across = np.linspace(-1, 1, _PICTURE_WIDTH + 2)[1:-1]
    down = np.linspace(1, -1, _PICTURE_WIDTH // 2 + 2)[1:-1]
    x, y = np.meshgrid(across, down)
    auxiliary_angle = np.arcsin(y)
    sin_latitude = (2 * auxiliary_angle + np.sin(2 * auxiliary_angle)) / np.pi
    cos_latitude = np.sqrt(1 - sin_latitude**2)
    longitude = -np.pi * x / np.cos(auxiliary_angle)
    directions = np.stack([cos_latitude * np.cos(longitude), cos_latitude * np.sin(longitude), sin_latitude], axis=-1)
    return np.where(np.abs(longitude[..., None]) <= np.pi, directions, np.nan)


def _lambert_directions(centre: Array, patch: Array) -> Array:
    """The unit vector at each point of Lambert's equal-area projection about `centre`, as (height, width, 3).

    The picture is a little wider than the `patch`, which is given as unit vectors of the shape (n, 3).
    """
    longitude = np.arctan2(centre[1], centre[0])
    west = np.array([np.sin(longitude), -np.cos(longitude), 0])
    north = np.cross(west, centre)
    plane_axes = np.array([west, north])

    patch_in_plane = (patch @ plane_axes.T) * np.sqrt(2 / (1 + patch @ centre))[:, None]
    margin = _MARGIN * np.ptp(patch_in_plane, axis=0).max()
    left, bottom = patch_in_plane.min(axis=0) - margin
    right, top = patch_in_plane.max(axis=0) + margin
    step = max(right - left, top - bottom) / _PICTURE_WIDTH
    points = np.stack(np.meshgrid(np.arange(left, right, step), np.arange(top, bottom, -step)), axis=-1)

    radius_squared = np.sum(points**2, axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):  # points beyond the antipode become NaN
        across_centre = np.sqrt(1 - radius_squared / 4) * (points @ plane_axes)
    return np.asarray(across_centre + (1 - radius_squared / 2) * centre)


def _patch_caption(centre: Array, radius: float) -> str:
    longitude = np.degrees(np.arctan2(centre[1], centre[0])) % 360
    latitude = np.degrees(np.arcsin(centre[2]))
    return f"; within {np.degrees(radius):.3g} degrees of ({longitude:.1f}, {latitude:.1f})"


@dataclass(frozen=True, eq=False)
class View:
    """A way to picture the maps on one grid, with north up and east to the left.

    Attributes
    ----------
    pixels : (height, width) array
        The pixel that each point of the picture shows, or -1 for none.
    caption
        Where a patch lies, as words to add to a title. It is empty for the whole sphere.
    """

    pixels: Array
    caption: str

    @classmethod
    def of(cls, grid: PixelGrid, mask: Array) -> "View":
        """The view that best shows the pixels that a mask keeps."""
        kept_pixels = np.flatnonzero(mask)
        stride = 1 + len(kept_pixels) // _MOST_SAMPLED_PIXELS
        patch = grid.vectors(kept_pixels[::stride])
        mean_vector = patch.mean(axis=0)
        centre = mean_vector / (np.linalg.norm(mean_vector) or 1)
        radius = np.arccos((patch @ centre).min())
        if radius < _LARGEST_PATCH_RADIUS:
            directions = _lambert_directions(centre, patch)
            caption = _patch_caption(centre, radius)
        else:
            directions = _mollweide_directions()
            caption = ""
        is_on_sphere = np.isfinite(directions[..., 0])
        pixels = np.full(is_on_sphere.shape, -1)
        pixels[is_on_sphere] = grid.locate(directions[is_on_sphere])
        return cls(pixels, caption)

    def __call__(self, values: Array, mask: Array | None = None) -> Array:
        """The picture of a map, with NaN off the grid and wherever the mask is zero."""
        is_shown = self.pixels >= 0
        if mask is not None:
            is_shown &= mask[self.pixels] > 0
        return np.where(is_shown, values[self.pixels], np.nan)
