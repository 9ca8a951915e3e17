"""A component's filter as a stored tree."""

from collections.abc import Callable, Mapping
from dataclasses import astuple, fields
from typing import Any

import numpy as np
from scipy.linalg.lapack import stpttr, strttp

from ..arrays import Array
from ..filters.filter import Filter, flush_matrix
from ..filters.patch import PatchBasis, PatchFilter
from ..filters.pure import PureTransform
from ..filters.weighted import LOWEST_MODES, WeightedTransform
from ..sphere import alm as harmonic
from ..sphere.frames import FrameChange
from ..sphere.pixels.car import Car, Lattice, car
from ..sphere.pixels.grids import Cropped, PixelGrid, healpix, healpix_of
from ..sphere.stokes import Stokes
from . import hdf5 as store

_TRANSFORM = ("lmax", "templates", "inverse_gram")
_BASIS = [one.name for one in fields(PatchBasis)]
_SAMPLE_STEP = 97  # a prime, so that a sample of a matrix's rows falls on all the orders m


def _grid_to_tree(grid: PixelGrid) -> store.Tree:
    """Nothing for all of HEALPix's pixels, which the weights' size tells."""
    tree: store.Tree = {"car": astuple(grid.whole.lattice)} if isinstance(grid.whole, Car) else {}
    if grid.frame_change is not None:
        tree["frame_change"] = astuple(grid.frame_change)
    return tree | ({"nside": grid.nside, "pixels": grid.pixels} if isinstance(grid, Cropped) else {})


def _grid_from_tree(tree: Mapping[str, Any], weight: Array) -> PixelGrid:
    whole: PixelGrid
    if "car" in tree:
        whole = car(Lattice(*tree["car"]))
    else:
        whole = healpix(tree["nside"]) if "pixels" in tree else healpix_of(weight)
    if "frame_change" in tree:
        whole = whole.rotated(FrameChange(*tree["frame_change"]))
    return Cropped.of(whole, tree["pixels"]) if "pixels" in tree else whole


def _modes_to_tree(transform: WeightedTransform) -> store.Tree:
    """Those of the monopole and dipoles follow from the weight's own a_lm."""
    if transform.weight_alm is None:
        return {"modes": transform.modes}
    return {"modes": transform.modes[LOWEST_MODES:], "weight_alm": transform.weight_alm}


def _modes_from_tree(own: Array, weight_alm: Array) -> Array:
    modes = np.zeros((LOWEST_MODES + len(own), *own.shape[1:]), complex)
    harmonic.times_lowest_modes(weight_alm, harmonic.lmax_of(own), modes[:LOWEST_MODES, 0])
    modes[LOWEST_MODES:] = own
    return modes


def _matrix_to_tree(matrix: Array | None) -> store.Tree:
    """In single precision if that holds it exactly."""
    if matrix is not None and matrix.dtype == float and np.array_equal(single := matrix.astype(np.float32), matrix):
        return {"matrix": single, "is_double": True}
    return {"matrix": matrix}


def _without_subnormals(matrix: Array, nrows: int) -> Array:
    """A stored matrix Z, or a flushed copy if it holds the negligible entries that make its products slow."""
    sample = np.array(matrix[::_SAMPLE_STEP])
    flush_matrix(sample, nrows, matrix.dtype)
    if np.array_equal(sample, matrix[::_SAMPLE_STEP]):
        return matrix
    copy = np.array(matrix)
    flush_matrix(copy, nrows, matrix.dtype)
    return copy


def filter_to_tree(one: Filter) -> store.Tree:
    transform = one.transform
    tree = {key: getattr(transform, key) for key in _TRANSFORM} | _grid_to_tree(transform.grid)
    tree |= {"weights": store.listed(transform.weights), "fields": transform.stokes.name}
    tree |= _modes_to_tree(transform) | _matrix_to_tree(one.matrix)
    if isinstance(transform, PureTransform):
        tree["spin_weights"] = transform.spin_weights
    if isinstance(one, PatchFilter):
        both = zip(one.bases, one.roots, strict=True)
        bases = [{key: getattr(basis, key) for key in _BASIS} | {"root": strttp(root.T)[0]} for basis, root in both]
        tree |= {"bases": store.listed(bases), "beam": one.beam}
    return tree


def _triangle(packed: Array) -> Array:
    return np.asarray(stpttr(int((2 * len(packed)) ** 0.5), packed)[0].T)


def filter_from_tree(tree: Mapping[str, Any], stokes: Stokes, unpacked: dict[int, Array]) -> Filter:
    """`unpacked` keeps the arrays that have been made from stored ones, which filters may share."""

    def once(unpack: Callable[..., Array], stored: Array, *more: Any) -> Array:
        if id(stored) not in unpacked:
            unpacked[id(stored)] = unpack(stored, *more)
        return unpacked[id(stored)]

    arrays, weights, alm = (
        {key: tree[key] for key in _TRANSFORM},
        tuple(tree["weights"].values()),
        tree.get("weight_alm"),
    )
    arrays |= {"weight_alm": alm, "modes": tree["modes"] if alm is None else once(_modes_from_tree, tree["modes"], alm)}
    transform = WeightedTransform(_grid_from_tree(tree, weights[0]), stokes, weights=weights, **arrays)
    if "spin_weights" in tree:
        transform = PureTransform.of(transform, tree["spin_weights"])
    if "is_double" in tree:
        return Filter(transform, once(np.asarray, tree["matrix"], float))
    if "bases" not in tree:
        matrix = tree["matrix"]
        return Filter(transform, None if matrix is None else once(_without_subnormals, matrix, len(stokes)))
    bases = tuple(PatchBasis(**{key: own[key] for key in _BASIS}) for own in tree["bases"].values())
    roots = tuple(once(_triangle, own["root"]) for own in tree["bases"].values())
    return PatchFilter(transform, bases=bases, roots=roots, beam=tree["beam"])
