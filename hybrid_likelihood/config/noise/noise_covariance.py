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
from ..maps.sky_grid import SkyGrid

MOST_ROWS = 3 * 12 * 32**2


def _read(spec: schema.MapFile, grid: SkyGrid) -> tuple[Array, str, dict[str, object]]:
    if spec.file is None:
        raise InputError("covariance has no file. Add one.")
    if isinstance(spec.file, list):
        raise InputError(f"covariance has {len(spec.file)} files. Give one matrix.")
    if not isinstance(spec.file, str):
        return spec.file, "the covariance", {}
    if signature(path := path_of(spec.file, grid.folder)) == "npy":
        return read_npy(path), str(path), {}
    with open_fits(path) as units:
        images = [unit for unit in units if unit.is_image and unit.data is not None]
        if not images:
            raise InputError(f"{path} holds no image. Give the matrix as a FITS image or a .npy file.")
        return np.array(images[0].data), str(path), dict(images[0].header)


def load_covariance(
    spec: schema.MapFile, stokes: Stokes, masks: tuple[Array, ...], grid: SkyGrid, own: Header | None
) -> tuple[Array, str, list[str]]:
    """The RING-ordered matrix, zero under the mask; its name; and the unit in its header."""
    npix, size = masks[0].size, len(stokes) * masks[0].size
    if size > MOST_ROWS:
        raise InputError(
            f"a full covariance at nside {grid.nside} has {size} rows, and the limit is {MOST_ROWS}. Give it with a "
            "'low_resolution' map."
        )
    given, name, cards = _read(spec, grid)
    if given.shape != (size, size):
        raise InputError(
            f"{name} has the shape {given.shape}. {stokes.name} at nside {grid.nside} needs ({size}, {size})."
        )
    ordering = spec.ordering or str(cards.get("ORDERING", "")).lower()
    if not ordering and own is not None and own.nested:
        raise InputError(f"the map is NESTED, and {name} does not give its ordering. Add 'ordering' to 'covariance'.")
    pixels = np.arange(npix)
    if ordering.startswith("nest"):
        pixels = ducc0.healpix.Healpix_Base(grid.nside, "RING").ring2nest(pixels)
    order = np.add.outer(npix * np.arange(len(stokes)), pixels).ravel()
    keep = np.flatnonzero(np.concatenate([masks[stokes.field_of(x)] for x in range(len(stokes))]))
    kept = np.asarray(given[np.ix_(order[keep], order[keep])], float)
    scale = np.abs(kept.diagonal()).max()
    if not np.isfinite(kept).all() or np.abs(kept - kept.T).max() > 1e-5 * scale:
        raise InputError(f"{name} is not finite and symmetric outside the mask. Fill both of its triangles.")
    kept = (kept + kept.T) / 2
    try:
        scipy.linalg.cholesky(kept + (1e-4 * scale or 1) * np.eye(len(kept)), overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{name} has negative eigenvalues, so it is not a covariance. Check how it was saved."
        ) from None
    matrix = np.zeros((size, size))
    matrix[np.ix_(keep, keep)] = kept
    return matrix, name, [str(cards.get("BUNIT", ""))]
