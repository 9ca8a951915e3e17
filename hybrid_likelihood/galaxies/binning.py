"""Summing the objects of a catalogue into pixels."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, safe_ratio
from ..sphere.pixels.grids import PixelGrid
from .pooling import ratio_map

# A weight that is measured from N galaxies' own shapes lowers their shear by 1 / N. So sigma_e is measured in groups of
# at least this many.
_MIN_GALAXIES_PER_GROUP = 1000


def rotate_catalogue(
    lon: Array, lat: Array, shapes: Array | None, rotation: Array | None
) -> tuple[Array, Array | None]:
    """Take the positions and shapes of some objects to other coordinates.

    Parameters
    ----------
    lon, lat : (n,) arrays
        The positions, in radians.
    shapes : (n,) complex array or None
        The ellipticities as Q + iU, in HEALPix's convention.
    rotation : (3, 3) array or None
        The matrix that takes a vector to the new coordinates. None keeps the old ones.

    Returns
    -------
    vectors : (n, 3) array
        The positions as unit vectors in the new coordinates.
    shapes : (n,) complex array or None
        The ellipticities, measured from the new meridians.
    """
    vectors = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    if rotation is None:
        return vectors, shapes
    if shapes is not None:
        # The direction of the new pole at each object, by its components along the old north and east.
        pole_x, pole_y, pole_z = rotation[2]
        north = pole_z * np.cos(lat) - np.sin(lat) * (pole_x * np.cos(lon) + pole_y * np.sin(lon))
        east = pole_y * np.cos(lon) - pole_x * np.sin(lon)
        shapes = shapes * np.exp(2j * np.arctan2(east, north))
    return vectors @ rotation.T, shapes


@dataclass(eq=False)
class PixelSums:
    """Running sums over the objects in each pixel, which have weights w and may have ellipticities e.

    The methods that take `kept`, a boolean map (npix,), measure from those pixels alone.

    Attributes
    ----------
    grid
        The pixels.
    weights : (npix,) array
        The sum of w.
    squares : (npix,) array
        The sum of w^2.
    weighted_shapes : (2, npix) array
        The sum of w e, for each component of e. It has no pixels if the objects have no shapes.
    shape_squares : (npix,) array
        The sum of w^2 |e|^2 / 2. It has no pixels if the objects have no shapes.
    """

    grid: PixelGrid
    weights: Array
    squares: Array
    weighted_shapes: Array
    shape_squares: Array

    @classmethod
    def empty(cls, grid: PixelGrid, has_shapes: bool) -> "PixelSums":
        """Start the sums, with no objects."""
        shape_npix = grid.npix if has_shapes else 0
        return cls(
            grid,
            weights=np.zeros(grid.npix),
            squares=np.zeros(grid.npix),
            weighted_shapes=np.zeros((2, shape_npix)),
            shape_squares=np.zeros(shape_npix),
        )

    def add(self, vectors: Array, weights: Array, shapes: Array | None) -> None:
        """Add objects on the grid, given their unit vectors (n, 3), weights (n,) and any complex ellipticities (n,)."""
        pixels = self.grid.locate(vectors)
        np.add.at(self.weights, pixels, weights)
        np.add.at(self.squares, pixels, weights**2)
        if shapes is not None:
            weighted_shapes = weights * shapes
            np.add.at(self.weighted_shapes[0], pixels, weighted_shapes.real)
            np.add.at(self.weighted_shapes[1], pixels, weighted_shapes.imag)
            np.add.at(self.shape_squares, pixels, np.abs(weighted_shapes) ** 2 / 2)

    @property
    def shear(self) -> Array:
        """The weighted mean ellipticity, (2, npix). It is zero in an empty pixel."""
        return safe_ratio(self.weighted_shapes, self.weights)

    @property
    def effective_counts(self) -> Array:
        """(sum w)^2 / sum w^2, (npix,): the number of objects of equal weight that would give the same noise."""
        return safe_ratio(self.weights**2, self.squares)

    def _shear_variance(self, kept: Array) -> float:
        """Estimate the variance of one component of the true shear, from the pairs of objects that share a pixel.

        The estimate is too noisy to use, and is taken as zero, unless those pairs outnumber the objects.
        """
        self_weight = self.squares[kept].sum()
        pair_weight = np.sum(self.weights[kept] ** 2) - self_weight
        if pair_weight <= self_weight:
            return 0.0
        pair_products = np.sum(self.weighted_shapes[:, kept] ** 2) / 2 - self.shape_squares[kept].sum()
        return float(pair_products / pair_weight)

    def sigma_e(self, kept: Array) -> float:
        """Return the rms of one component of the ellipticities about the true shear of their pixels."""
        mean_square = self.shape_squares[kept].sum() / self.squares[kept].sum()
        return float(np.sqrt(max(mean_square - self._shear_variance(kept), 0)))

    def shape_variance(self, kept: Array) -> Array | float:
        """Return a smooth model of sigma_e^2 in each pixel, (npix,), or one number if it is uniform.

        It usually follows the galaxies' weights, since galaxies with noisier shapes get lower weights.
        """
        typical_weight = safe_ratio(self.squares, self.weights)
        least_pixels = _MIN_GALAXIES_PER_GROUP / self.effective_counts[kept].mean()
        mean_squares = ratio_map(self.shape_squares, self.squares, typical_weight, self.grid, kept, least_pixels)
        if np.ndim(mean_squares) == 0:
            return self.sigma_e(kept) ** 2
        return np.asarray(np.maximum(mean_squares - self._shear_variance(kept), 0))

    def shape_noise(self, kept: Array) -> Array:
        """Return the variance, (npix,), that the shapes of a pixel's galaxies give each component of its `shear`."""
        intrinsic_squares = self.shape_squares - self._shear_variance(kept) * self.squares
        return safe_ratio(intrinsic_squares, self.weights**2)
