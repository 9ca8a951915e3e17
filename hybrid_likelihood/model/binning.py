"""Objects summed into pixels."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, safe_ratio
from ..sphere.pixel_grid import PixelGrid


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

    def dispersion(self, kept: Array) -> float:
        """The variance of a weighted Poisson count over its mean."""
        return float(self.squares[kept].sum() / self.weights[kept].sum())

    @property
    def shear(self) -> Array:
        return safe_ratio(self.shapes, self.weights)

    @property
    def effective_counts(self) -> Array:
        return safe_ratio(self.weights**2, self.squares)

    def sigma_e(self, kept: Array) -> float:
        """The rms of one component about its pixel's true shear.

        That shear's own variance comes from the pairs of objects that share a pixel, if they outnumber the objects.
        """
        squares, powers = self.squares[kept].sum(), self.powers[kept].sum()
        pairs = np.sum(self.weights[kept] ** 2) - squares
        signal = (np.sum(self.shapes[:, kept] ** 2) / 2 - powers) / pairs if pairs > squares else 0.0
        return float(np.sqrt(max(powers / squares - signal, 0)))
