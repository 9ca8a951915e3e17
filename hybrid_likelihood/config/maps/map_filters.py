"""A map's filter, from a function, a sparse matrix or simulations; and any other folder of simulated maps."""

import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Array
from ...errors import InputError, under
from ...io.fits_file import LARGEST_BINARY
from ...io.maps.sky_files import find_simulations
from ...io.sources import path_of
from ...io.text import existing_file
from ...io.user_code import imported
from ...model.sky_values import as_sky
from ...processing.filtering import Filtering, MapStream
from ...processing.fitted_filter import fit_filter
from ...remarks import record_reading, warn
from ...sphere import alm as harmonic
from ...sphere.pixels.grids import PixelGrid, healpix
from ...sphere.stokes import Stokes
from .. import schema
from ..grids.sky_grid import MapEntry, SkyGrid, is_iau
from .sky_maps import read_sky, standing_in

LEAST_SIMULATIONS = 10
_NONLINEAR = 1e-3  # of the input, which is well above the rounding of single precision

Linear = Callable[[Array], Array]


def map_streams(patterns: list[str], entry: MapEntry, stokes: Stokes, masks: tuple[Array, ...]) -> list[MapStream]:
    """The files of some folders, paired by their numbers. They are read as the entry's own map is."""
    skies = find_simulations([path_of(pattern, entry.grid.folder) for pattern in patterns], len(patterns))
    if len(skies) < LEAST_SIMULATIONS:
        raise InputError(
            f"'{patterns[0]}' holds {len(skies)} map(s). Give at least {LEAST_SIMULATIONS}, and better 100."
        )
    record_reading(f"{len(skies)} simulations, from {skies[0][0].name} to {skies[-1][0].name}")

    def stream(files: list[Path], reader: MapEntry) -> MapStream:
        def read(number: int) -> Array:
            values, _ = read_sky(standing_in(reader, [files[number]]), stokes, masks)
            return np.asarray(values, float)

        return MapStream(len(files), read)

    # Only the last folder holds maps as the pipeline stores them, which may be multiplied by the mask.
    never_masked = replace(entry, spec=entry.spec.model_copy(update={"premasked": False}))
    readers = [never_masked] * (len(patterns) - 1) + [entry]
    return [stream([files[place] for files in skies], reader) for place, reader in enumerate(readers)]


def _function(setting: Any, entry: MapEntry, stokes: Stokes) -> Linear:
    """The user's function, on maps (nrows, npix). Of a pair (forward, adjoint), only the first is needed."""
    forward = imported("function", setting, entry.grid.folder) if isinstance(setting, str) else setting
    if isinstance(forward, tuple | list) and forward:
        forward = forward[0]
    if not callable(forward):
        raise InputError(f"function is {setting!r:.60}, which cannot be called. Give a function of one map.")

    def apply(values: Array) -> Array:
        sky = np.array(as_sky([values], [entry.grid.pixels]))
        try:
            filtered = np.asarray(forward(sky), float)
        except Exception as error:  # a user's code may fail in any way
            raise InputError(f"the filter fails on a map of the shape {sky.shape}: {error!r}. Mend it.") from None
        if filtered.shape != sky.shape or not np.isfinite(filtered).all():
            fault = f"the shape {filtered.shape}" if filtered.shape != sky.shape else "values that are not finite"
            raise InputError(f"the filter gives {fault}. Return finite values of the shape {sky.shape}.")
        return filtered.reshape(len(stokes), -1)

    return apply


def _sparse(source: Any, folder: Path) -> tuple[Any, str]:
    if scipy.sparse.issparse(source):
        return scipy.sparse.csr_array(source), "the matrix"
    if not isinstance(source, str):
        raise InputError(f"matrix is {source!r:.60}. Give one of scipy.sparse's, or a file of scipy.sparse.save_npz.")
    path = existing_file(path_of(source, folder), LARGEST_BINARY)
    try:
        matrix = scipy.sparse.csr_array(scipy.sparse.load_npz(path))
        matrix.check_format()
    except (OSError, ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} holds no sparse matrix ({error}). Save it with scipy.sparse.save_npz.") from None
    return matrix, str(path)


def _block_of_fields(matrix: Any, name: str, stokes: Stokes, npix: int) -> Any:
    """The part of a matrix over T, Q and U that acts on a map of T alone, or of Q and U alone."""
    kept = np.arange(npix) if stokes.name == "T" else np.arange(npix, 3 * npix)
    rows = matrix[kept]
    block = rows[:, kept]
    if block.count_nonzero() < rows.count_nonzero():
        warn(f"{name} mixes T with Q and U, and the fields are {stokes.name}. Use 'fields: TQU' to account for that.")
    return block


def _pixel_order(spec: schema.MapFilter, grid: SkyGrid, name: str) -> Array:
    """The grid's pixel for each row of a matrix."""
    if grid.lattice is None and spec.ordering is None:
        raise InputError(f"{name} does not give the order of its pixels. Add 'ordering: ring' or 'nested'.")
    pixels = np.arange(grid.pixels.npix)
    if spec.ordering != "nested":
        return pixels
    grid.require_healpix("ordering")
    if grid.nside.bit_count() > 1:
        raise InputError(f"ordering is nested, and nside {grid.nside} is not a power of 2. Check it.")
    return np.asarray(healpix(grid.nside).base.nest2ring(pixels))


def _matrix(spec: schema.MapFilter, entry: MapEntry, stokes: Stokes) -> Linear:
    """The user's observation matrix, on maps (nrows, npix). It acts on all the rows together, or on each alike."""
    matrix, name = _sparse(spec.matrix, entry.grid.folder)
    npix = entry.grid.pixels.npix
    if matrix.shape == (3 * npix, 3 * npix) and len(stokes) < 3:
        matrix = _block_of_fields(matrix, name, stokes, npix)
    nvalues = len(stokes) * npix
    if matrix.shape not in ((npix, npix), (nvalues, nvalues)) or not np.isfinite(matrix.data).all():
        raise InputError(
            f"{name} has the shape {matrix.shape}, or values that are not finite. {stokes.name} at "
            f"{entry.grid.pixels.describe()} needs {nvalues} rows and columns, or {npix} for each alike."
        )
    order = _pixel_order(spec, entry.grid, name)
    signs = np.array([[-1.0 if letter == "U" and is_iau(entry, None) else 1.0] for letter in stokes.name])

    def apply(values: Array) -> Array:
        columns = (values * signs)[:, order].reshape(-1, matrix.shape[1]).T
        filtered = np.empty(values.shape)
        filtered[:, order] = (matrix @ columns).T.reshape(values.shape)
        return np.asarray(filtered * signs)

    return apply


def _linear_signature(apply: Linear, stokes: Stokes, grid: PixelGrid, lmax: int) -> Array:
    """A few sums over what a filter makes of a fixed map with power on every scale. A nonlinear filter is refused."""
    rng = np.random.default_rng(1)
    first, second = rng.standard_normal((2, len(stokes), grid.npix))
    large_scales = harmonic.scale(harmonic.draw_unit(len(stokes), lmax, rng), 1 / np.arange(1, lmax + 2))
    first += grid.to_maps(large_scales, stokes)
    filtered = apply(first)
    error = np.std(apply(first - 2 * second) - filtered + 2 * apply(second))
    if error > _NONLINEAR or apply(np.zeros_like(first)).any():
        raise InputError(
            f"it is not linear: on maps of order 1, F(a - 2b) and F(a) - 2 F(b) differ by {error:.2g}, or "
            "F(0) is not zero. Give a linear filter with no random part, or a folder of simulations."
        )
    sums = [np.mean(filtered * other) for other in (first, filtered, second, np.roll(first, 1))]
    return np.round(sums, 5) + 0.0  # the sum turns -0.0 into 0.0, which has other bytes


def load_filter(
    spec: schema.MapFilter,
    entry: MapEntry,
    stokes: Stokes,
    masks: tuple[Array, ...],
    lmax: int,
    record: Callable[[object], None],
) -> Filtering:
    """The linear processing that a map's `filter` describes, as far as the multipole `lmax`."""
    grid = entry.grid.pixels
    if entry.nside > entry.grid.nside:
        raise InputError(f"it acts at nside {entry.nside}, and the analysis has nside {grid.nside}. Remove 'nside'.")
    if spec.before is not None and spec.after is not None:
        before, after = map_streams([spec.before, spec.after], entry, stokes, masks)
        record(len(before))
        record(np.array([before[0], after[0], after[-1]]) * np.min(masks, axis=0))
        return fit_filter(before, after, grid, stokes, masks, lmax)
    with under("matrix" if spec.function is None else "function"):
        apply = _matrix(spec, entry, stokes) if spec.function is None else _function(spec.function, entry, stokes)
        record(_linear_signature(apply, stokes, grid, lmax))
        return Filtering.of(apply, grid, stokes, masks, lmax)
