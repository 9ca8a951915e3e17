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
from ...io.maps.sky_files import find_skies
from ...io.sources import path_of
from ...io.text import existing_file
from ...io.user_code import imported
from ...model.sky_values import as_sky
from ...processing.filtering import Filtering, MapStream
from ...processing.fitted_filter import fit_filter
from ...remarks import understood, warn
from ...sphere import alm as harmonic
from ...sphere.pixels.grids import PixelGrid, healpix
from ...sphere.stokes import Stokes
from .. import schema
from ..noise.noise_maps import is_iau
from .sky_grid import MapEntry
from .sky_maps import read_sky, standing_in

LEAST_SIMULATIONS = 10
_NONLINEAR = 1e-3  # of the input, which is well above the rounding of single precision

Linear = Callable[[Array], Array]


def map_streams(patterns: list[str], entry: MapEntry, stokes: Stokes, masks: tuple[Array, ...]) -> list[MapStream]:
    """The files of some folders, paired by their numbers. They are read as the entry's own map is."""
    skies = find_skies([path_of(pattern, entry.grid.folder) for pattern in patterns], len(patterns))
    if len(skies) < LEAST_SIMULATIONS:
        raise InputError(
            f"'{patterns[0]}' holds {len(skies)} map(s). Give at least {LEAST_SIMULATIONS}, and better 100."
        )
    understood(f"{len(skies)} simulations, from {skies[0][0].name} to {skies[-1][0].name}")

    def stream(files: list[Path], is_stored: bool) -> MapStream:
        own = entry if is_stored else replace(entry, spec=entry.spec.model_copy(update={"premasked": False}))

        def read(number: int) -> Array:
            return np.asarray(read_sky(standing_in(own, [files[number]]), stokes, masks)[0], float)

        return MapStream(len(files), read)

    return [stream([sky[k] for sky in skies], k == len(patterns) - 1) for k in range(len(patterns))]


def _function(given: Any, entry: MapEntry, stokes: Stokes) -> Linear:
    """Only the first of (forward, adjoint) is needed."""
    found = imported("function", given, entry.grid.folder) if isinstance(given, str) else given
    forward, grid = found[0] if isinstance(found, tuple | list) and found else found, entry.grid.pixels
    if not callable(forward):
        raise InputError(f"function is {given!r:.60}, which cannot be called. Give a function of one map.")

    def apply(values: Array) -> Array:
        given = np.array(as_sky([values], [grid]))
        try:
            out = np.asarray(forward(given), float)
        except Exception as error:  # a user's code may fail in any way
            raise InputError(f"the filter fails on a map of the shape {given.shape}: {error!r}. Mend it.") from None
        if out.shape != given.shape or not np.isfinite(out).all():
            fault = f"the shape {out.shape}" if out.shape != given.shape else "values that are not finite"
            raise InputError(f"the filter gives {fault}. Return finite values of the shape {given.shape}.")
        return out.reshape(len(stokes), -1)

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


def _matrix(spec: schema.MapFilter, entry: MapEntry, stokes: Stokes) -> Linear:
    (matrix, name), npix = _sparse(spec.matrix, entry.grid.folder), entry.grid.pixels.npix
    if matrix.shape == (3 * npix,) * 2 and len(stokes) < 3:
        kept = np.arange(npix) if stokes.name == "T" else np.arange(npix, 3 * npix)
        if (rows := matrix[kept])[:, kept].count_nonzero() < rows.count_nonzero():
            warn(
                f"{name} mixes T with Q and U, and the fields are {stokes.name}. Use 'fields: TQU' to account for that."
            )
        matrix = rows[:, kept]
    if matrix.shape not in ((npix, npix), (len(stokes) * npix,) * 2) or not np.isfinite(matrix.data).all():
        raise InputError(
            f"{name} has the shape {matrix.shape}, or values that are not finite. {stokes.name} at "
            f"{entry.grid.pixels.describe()} needs {len(stokes) * npix} rows and columns, or {npix} for each alike."
        )
    order = np.arange(npix)
    if entry.grid.lattice is None and spec.ordering is None:
        raise InputError(f"{name} does not give the order of its pixels. Add 'ordering: ring' or 'nested'.")
    if spec.ordering == "nested":
        entry.grid.require_healpix("ordering")
        if entry.grid.nside & (entry.grid.nside - 1):
            raise InputError(f"ordering is nested, and nside {entry.grid.nside} is not a power of 2. Check it.")
        order = healpix(entry.grid.nside).base.nest2ring(order)
    signs = np.array([[-1.0 if letter == "U" and is_iau(entry, None) else 1.0] for letter in stokes.name])

    def apply(values: Array) -> Array:
        out = np.empty(values.shape)
        out[:, order] = (matrix @ (values * signs)[:, order].reshape(-1, matrix.shape[1]).T).T.reshape(values.shape)
        return np.asarray(out * signs)

    return apply


def _tried(apply: Linear, stokes: Stokes, grid: PixelGrid, lmax: int) -> Array:
    """A few sums over what a filter makes of a fixed map with power on every scale, once it has been found linear."""
    rng = np.random.default_rng(1)
    first, second = rng.standard_normal((2, len(stokes), grid.npix))
    first += grid.to_maps(
        harmonic.scale(harmonic.draw_unit(len(stokes), lmax, rng), 1 / np.arange(1, lmax + 2)), stokes
    )
    output = apply(first)
    if (error := np.std(apply(first - 2 * second) - output + 2 * apply(second))) > _NONLINEAR or apply(0 * first).any():
        raise InputError(
            f"it is not linear: on maps of order 1, F(a - 2b) and F(a) - 2 F(b) differ by {error:.2g}, or "
            "F(0) is not zero. Give a linear filter with no random part, or a folder of simulations."
        )
    return np.array([np.mean(output * other) for other in (first, output, second, np.roll(first, 1))]).round(5)


def load_filter(
    spec: schema.MapFilter,
    entry: MapEntry,
    stokes: Stokes,
    masks: tuple[Array, ...],
    lmax: int,
    record: Callable[[object], None],
) -> Filtering:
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
        record(_tried(apply, stokes, grid, lmax) + 0.0)
        return Filtering.of(apply, grid, stokes, masks, lmax)
