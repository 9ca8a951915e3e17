"""Objects summed into pixels."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, safe_ratio
from ..sphere.pixels.grids import PixelGrid
from .pooling import ratio_map

# A weight that is measured from N galaxies' own shapes lowers their shear by 1 / N. So sigma_e is measured in groups of
# at least this many.
_LEAST_GALAXIES = 1000


def turned(lon: Array, lat: Array, shapes: Array | None, rotation: Array | None) -> tuple[Array, Array | None]:
    """The unit vectors, (n, 3), of positions in radians; and Q + iU, after any rotation of the coordinates."""
    vectors = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    if rotation is None:
        return vectors, shapes
    if shapes is not None:
        x, y, z = rotation[2]  # the new pole, in the old coordinates
        north = z * np.cos(lat) - np.sin(lat) * (x * np.cos(lon) + y * np.sin(lon))
        shapes = shapes * np.exp(2j * np.arctan2(y * np.cos(lon) - x * np.sin(lon), north))
    return vectors @ rotation.T, shapes


@dataclass(frozen=True, eq=False)
class PixelSums:
    """Over each pixel's objects, with weights w and any ellipticities e."""

    grid: PixelGrid
    weights: Array  # w
    squares: Array  # w^2
    shapes: Array  # w e, (2, npix)
    powers: Array  # w^2 |e|^2 / 2

    @classmethod
    def empty(cls, grid: PixelGrid, has_shapes: bool) -> "PixelSums":
        size = grid.npix * has_shapes
        return cls(grid, np.zeros(grid.npix), np.zeros(grid.npix), np.zeros((2, size)), np.zeros(size))

    def add(self, vectors: Array, weights: Array, shapes: Array | None) -> None:
        pixels, terms = self.grid.locate(vectors), [(self.weights, weights), (self.squares, weights**2)]
        if shapes is not None:
            weighted = weights * shapes
            terms += [(self.shapes[0], weighted.real), (self.shapes[1], weighted.imag)]
            terms.append((self.powers, np.abs(weighted) ** 2 / 2))
        for out, values in terms:
            np.add.at(out, pixels, values)

    @property
    def shear(self) -> Array:
        return safe_ratio(self.shapes, self.weights)

    @property
    def effective_counts(self) -> Array:
        return safe_ratio(self.weights**2, self.squares)

    def _shear_variance(self, kept: Array) -> float:
        """The variance of one component of the true shear, from the pairs of objects that share a pixel.

        It is taken as zero unless those pairs outnumber the objects.
        """
        squares = self.squares[kept].sum()
        pairs = np.sum(self.weights[kept] ** 2) - squares
        if pairs <= squares:
            return 0.0
        return float((np.sum(self.shapes[:, kept] ** 2) / 2 - self.powers[kept].sum()) / pairs)

    def sigma_e(self, kept: Array) -> float:
        """The rms of one component about its pixel's true shear, over the kept pixels."""
        mean_square = self.powers[kept].sum() / self.squares[kept].sum()
        return float(np.sqrt(max(mean_square - self._shear_variance(kept), 0)))

    def shape_variance(self, kept: Array) -> Array | float:
        """A smooth model of sigma_e^2 in each pixel, (npix,), or one number if it is uniform over the kept pixels.

        It usually follows the galaxies' weights, since those with noisier shapes get lower ones.
        """
        typical_weight = safe_ratio(self.squares, self.weights)
        least_pixels = _LEAST_GALAXIES / self.effective_counts[kept].mean()
        mean_squares = ratio_map(self.powers, self.squares, typical_weight, self.grid, kept, least_pixels)
        if np.ndim(mean_squares) == 0:
            return self.sigma_e(kept) ** 2
        return np.asarray(np.maximum(mean_squares - self._shear_variance(kept), 0))

    def shape_noise(self, kept: Array) -> Array:
        """The variance that its own galaxies' shapes give each component of a pixel's mean shear, (npix,)."""
        return safe_ratio(self.powers - self._shear_variance(kept) * self.squares, self.weights**2)
