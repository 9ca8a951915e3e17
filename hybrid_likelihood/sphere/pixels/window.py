"""The HEALPix pixel window, computed rather than downloaded.

The squared window p_l^2 is the mean of d^l_ss(theta) over all pairs of points within a pixel, and over the pixels. Here
s is the spin and theta is the pair's separation. Within a pixel, d^l_ss is a smooth function of the squared chord, so
its mean over the pairs is a weighted sum of its values at a few Chebyshev nodes. The weights do not depend on l.

The sphere has 12 base pixels, or faces, of two shapes: 8 polar and 4 equatorial. The mean over pixels is taken over a
square lattice of "sampled pixels" on a polar face, and then over as many on an equatorial face.
"""

from functools import lru_cache

import ducc0
import numpy as np
from numpy.polynomial import chebyshev, legendre

from ...arrays import Array
from ..coupling.matrices import wigner_d
from .values import nside_of, sample_step

# The most sampled pixels along each side of a face. With this, and the two functions below, the window is within 3e-4
# of the HEALPix tables up to l = 2 nside.
_MAX_SAMPLES_PER_SIDE = 48
_POLAR_SKY_SHARE = 8 / 12
_EQUATORIAL_SKY_SHARE = 4 / 12


def _quadrature_order(nside: int, lmax: int) -> int:
    """Choose the number of Gauss-Legendre points along each side of a pixel.

    It grows with the number of wavelengths across a pixel. The largest pixels are strongly curved, and need the most.
    """
    if nside <= 8:
        return 12
    lmax_per_nside = lmax / nside
    if lmax_per_nside <= 3:
        return 4
    return 3 + int(lmax_per_nside / 1.5)


def _chebyshev_degree(nside: int, lmax: int) -> int:
    """Choose the degree of the polynomial in the squared chord that stands for d^l_ss within a pixel."""
    return 12 + int(1.5 * (lmax / nside))


def _face_points(x: Array, y: Array, is_polar: bool) -> Array:
    """Return the unit vectors (..., 3) at the equal-area coordinates x and y of a face, which run from 0 to 1.

    The face is a northern or an equatorial one, and is centred on the longitude 0.
    """
    height = x + y if is_polar else x + y - 1  # 0 on the equator, 1 at the edge of the polar cap, and 2 at the pole
    width = np.minimum(1, 2 - height)
    z = np.where(height > 1, 1 - width**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / width
    sin_theta = np.sqrt(1 - z**2)
    return np.stack([sin_theta * np.cos(phi), sin_theta * np.sin(phi), z], axis=-1)


def _distinct_shapes(samples_per_side: int) -> tuple[Array, Array]:
    """Group the sampled pixels by shape. Mirror images have one shape, as do the pixels of a ring outside the caps.

    Returns
    -------
    shapes : (n_shapes, 3) integer array
        One sampled pixel of each shape, as (is_polar, x, y).
    shape_of_pixel : (2 samples_per_side^2,) integer array
        The row of `shapes` for each sampled pixel.
    """
    face, x, y = np.indices((2, samples_per_side, samples_per_side)).reshape(3, -1)
    is_polar = face == 0
    ring = x + y
    is_in_cap = is_polar & (ring >= samples_per_side - 1)
    shape_x = np.where(is_in_cap, np.minimum(x, y), ring // 2)
    shape_y = ring - shape_x
    shapes, shape_of_pixel = np.unique(np.column_stack([is_polar, shape_x, shape_y]), axis=0, return_inverse=True)
    return shapes, shape_of_pixel.ravel()


@lru_cache(maxsize=4)
def _separation_nodes(nside: int, lmax: int) -> tuple[Array, Array]:
    """Reduce the mean over pairs of points in a pixel to a weighted sum over a few separations.

    Returns
    -------
    cosines : (n_nodes,) array
        The cosines of the separations.
    weights : (n_sampled_pixels, n_nodes) array
        Each sampled pixel's weights, times the share of the sky for which it stands. All together add up to 1.
    """
    order = _quadrature_order(nside, lmax)
    degree = _chebyshev_degree(nside, lmax)
    samples_per_side = min(nside, _MAX_SAMPLES_PER_SIDE)

    roots, root_weights = legendre.leggauss(order)
    point_weights = np.outer(root_weights, root_weights).ravel() / 4
    first, second = np.triu_indices(order**2)
    multiplicity = np.where(first == second, 1, 2)
    pair_weights = point_weights[first] * point_weights[second] * multiplicity
    pixel_centres = (np.arange(samples_per_side) + 0.5) / samples_per_side
    point_coordinates = pixel_centres[:, None] + roots / (2 * nside)

    def squared_chords(is_polar: bool, x: int, y: int) -> Array:
        """Return the squared distance between each pair of quadrature points in a sampled pixel."""
        x_points, y_points = np.meshgrid(point_coordinates[x], point_coordinates[y])
        points = _face_points(x_points, y_points, is_polar).reshape(-1, 3)
        return np.asarray(sum((component[first] - component[second]) ** 2 for component in points.T))

    # The chords are computed twice, so that the pairs of only one pixel are held at a time.
    shapes, shape_of_pixel = _distinct_shapes(samples_per_side)
    largest_square = max(squared_chords(*shape).max() for shape in shapes)
    chebyshev_means = np.empty((len(shapes), degree + 1))
    for number, shape in enumerate(shapes):
        arguments = 2 * squared_chords(*shape) / largest_square - 1  # from -1 to 1
        chebyshev_means[number] = pair_weights @ chebyshev.chebvander(arguments, degree)

    # The weights on the nodes are those that give every Chebyshev polynomial its true mean.
    nodes = chebyshev.chebpts1(degree + 1)
    shape_weights = np.linalg.solve(chebyshev.chebvander(nodes, degree).T, chebyshev_means.T).T
    node_squared_chords = largest_square * (nodes + 1) / 2
    pixels_per_face = samples_per_side**2
    sky_shares = np.repeat([_POLAR_SKY_SHARE, _EQUATORIAL_SKY_SHARE], pixels_per_face) / pixels_per_face
    return 1 - node_squared_chords / 2, shape_weights[shape_of_pixel] * sky_shares[:, None]


@lru_cache(maxsize=8)
def pixel_window(nside: int, lmax: int, spin: int = 0) -> Array:
    """Compute the factor p_l by which averaging over HEALPix pixels lowers a_lm, as `healpy.pixwin` tabulates it.

    Parameters
    ----------
    nside : int
        Any resolution, which need not be a power of 2.
    lmax : int
    spin : int
        0 for temperature, and 2 for polarisation or shear.

    Returns
    -------
    (lmax + 1,) read-only array
        p_l, which is zero below l = spin. Spectra are lowered by its square.
    """
    cosines, weights = _separation_nodes(nside, lmax)
    squared_window = wigner_d(spin, spin, cosines, lmax) @ weights.sum(axis=0)
    window = np.sqrt(np.maximum(squared_window, 0))
    window.flags.writeable = False
    return window


def _nearest_sampled_pixels(nside: int, pixels: Array) -> Array:
    """For each of some RING pixels, return the index of the sampled pixel whose shape is most like its own."""
    samples_per_side = min(nside, _MAX_SAMPLES_PER_SIDE)
    x, y, face = ducc0.healpix.Healpix_Base(nside, "RING").pix2xyf(pixels).T
    # Faces 0 to 3 are northern, 4 to 7 equatorial, and 8 to 11 southern. A southern face mirrors a northern one.
    is_southern = face >= 8
    is_equatorial = (face >= 4) & ~is_southern

    def sample_index(coordinate: Array) -> Array:
        northern_coordinate = np.where(is_southern, nside - 1 - coordinate, coordinate)
        return np.asarray(((northern_coordinate + 0.5) * samples_per_side / nside).astype(int))

    indices = (is_equatorial.astype(int), sample_index(x), sample_index(y))
    return np.asarray(np.ravel_multi_index(indices, (2, samples_per_side, samples_per_side)))


def window_change(first: Array, second: Array, lmax: int, fine_nside: float = np.inf) -> Array:
    """Find how the pixel window under a weight differs from the full sky's.

    Pixels are more drawn out in the polar caps, so they smooth more there: by about 15% in ln p_l.

    Parameters
    ----------
    first, second : (npix,) arrays
        The weights of the two maps that are crossed, in RING order. Their product weights the mean over pixels.
    lmax : int
    fine_nside : int, optional
        The resolution from which the maps were averaged. Only the smoothing that the averaging added is then counted,
        which is the share 1 - (nside / fine_nside)^2 of ln p_l.

    Returns
    -------
    (lmax + 1,) array
        p_l^2 under the weights over p_l^2 on the full sky.
    """
    nside = nside_of(first.size)
    step = sample_step(first.size)
    pixels = np.arange(0, first.size, step)
    weights = first[::step] * second[::step]
    if not weights.any():  # a small patch can fall between those pixels
        pixels = np.flatnonzero(first * second)
        weights = first[pixels] * second[pixels]
    cosines, node_weights = _separation_nodes(nside, lmax)
    unit_node_weights = node_weights / node_weights.sum(axis=1, keepdims=True)
    legendre_polynomials = wigner_d(0, 0, cosines, lmax)

    def squared_window(pixels: Array, pixel_weights: Array | None) -> Array:
        totals = np.bincount(_nearest_sampled_pixels(nside, pixels), pixel_weights, minlength=len(node_weights))
        return np.asarray(legendre_polynomials @ (totals @ unit_node_weights / totals.sum()))

    whole_sky = np.arange(0, first.size, sample_step(first.size))
    ratio = squared_window(pixels, weights) / squared_window(whole_sky, None)
    return np.asarray(ratio ** (1 - (nside / fine_nside) ** 2))
