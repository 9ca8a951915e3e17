"""The full noise covariance of a low-resolution map."""

import ducc0
import numpy as np
import scipy.linalg

from ...arrays import Array
from ...errors import InputError
from ...io.fits_file import open_fits, read_npy, signature
from ...io.maps.map_file import Header
from ...io.sources import path_of
from ...sphere.stokes import Stokes
from .. import schema
from ..grids.sky_grid import SkyGrid

MOST_ROWS = 3 * 12 * 32**2  # T, Q and U at nside 32, which takes 10 GiB
# Both are shares of the largest variance, and allow for a matrix that was saved in single precision.
_ASYMMETRY = 1e-5
_NEGATIVITY = 1e-4


def _read(spec: schema.MapFile, grid: SkyGrid) -> tuple[Array, str, dict[str, object]]:
    if spec.file is None:
        raise InputError("covariance has no file. Add one.")
    if isinstance(spec.file, list):
        raise InputError(f"covariance has {len(spec.file)} files. Give one matrix.")
    if not isinstance(spec.file, str):
        return spec.file, "the covariance", {}
    path = path_of(spec.file, grid.folder)
    if signature(path) == "npy":
        return read_npy(path), str(path), {}
    with open_fits(path) as units:
        images = [unit for unit in units if unit.is_image and unit.data is not None]
        if not images:
            raise InputError(f"{path} holds no image. Give the matrix as a FITS image or a .npy file.")
        return np.array(images[0].data), str(path), dict(images[0].header)


def _file_pixels(stated_ordering: str, grid: SkyGrid, map_header: Header | None, name: str) -> Array:
    """For each RING pixel, its place in the file's matrix."""
    if not stated_ordering and map_header is not None and map_header.nested:
        raise InputError(f"the map is NESTED, and {name} does not give its ordering. Add 'ordering' to 'covariance'.")
    pixels = np.arange(grid.pixels.npix)
    if stated_ordering.startswith("nest"):
        return np.asarray(ducc0.healpix.Healpix_Base(grid.nside, "RING").ring2nest(pixels))
    return pixels


def _symmetrised(matrix: Array, name: str) -> Array:
    """A matrix made exactly symmetric, once it is known to be a covariance but for its rounding."""
    scale = np.abs(matrix.diagonal()).max()
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > _ASYMMETRY * scale:
        raise InputError(f"{name} is not finite and symmetric outside the mask. Fill both of its triangles.")
    symmetric = (matrix + matrix.T) / 2
    try:
        padded = symmetric + (_NEGATIVITY * scale or 1) * np.eye(len(symmetric))
        scipy.linalg.cholesky(padded, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{name} has negative eigenvalues, so it is not a covariance. Check how it was saved."
        ) from None
    return np.asarray(symmetric)


def load_covariance(
    spec: schema.MapFile, stokes: Stokes, masks: tuple[Array, ...], grid: SkyGrid, map_header: Header | None
) -> tuple[Array, str, list[str]]:
    """The RING-ordered matrix, (nrows npix, nrows npix) and zero under the mask; its name; and its header's unit."""
    npix = masks[0].size
    size = len(stokes) * npix
    if size > MOST_ROWS:
        raise InputError(
            f"a full covariance at nside {grid.nside} has {size} rows, and the limit is {MOST_ROWS}. Give it with a "
            "'low_resolution' map."
        )
    stored, name, cards = _read(spec, grid)
    if stored.shape != (size, size):
        raise InputError(
            f"{name} has the shape {stored.shape}. {stokes.name} at nside {grid.nside} needs ({size}, {size})."
        )
    pixels = _file_pixels(spec.ordering or str(cards.get("ORDERING", "")).lower(), grid, map_header, name)
    places = np.add.outer(npix * np.arange(len(stokes)), pixels).ravel()
    kept = np.flatnonzero(np.concatenate([masks[stokes.field_of(row)] for row in range(len(stokes))]))
    block = _symmetrised(np.asarray(stored[np.ix_(places[kept], places[kept])], float), name)
    matrix = np.zeros((size, size))
    matrix[np.ix_(kept, kept)] = block
    return matrix, name, [str(cards.get("BUNIT", ""))]
