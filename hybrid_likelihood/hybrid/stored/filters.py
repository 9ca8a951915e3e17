"""A component's filters as stored trees. What can be made again quickly is left out, or packed."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from math import isqrt

import numpy as np
from scipy.linalg.lapack import stpttr, strttp

from ...arrays import Array
from ...filters.filter import Filter, flush_matrix
from ...filters.patch import PatchBasis, PatchFilter
from ...filters.pure import PureTransform
from ...filters.weighted import LOWEST_MODES, WeightedTransform
from ...sphere import alm as harmonic
from ...sphere.frames import FrameChange
from ...sphere.pixels.car import Car, Lattice, car
from ...sphere.pixels.grids import Cropped, PixelGrid, healpix, healpix_of
from ...sphere.stokes import STOKES
from ...store.tree import Tree, listed

_BASIS_KEYS = ("spin", "lmax", "numbers", "strip_lmax", "rings", "weight")  # in the order of `PatchBasis`
_SAMPLE_STEP = 97  # a prime, so that a sample of a matrix's rows falls on all the orders m


def _grid_to_tree(grid: PixelGrid) -> Tree:
    """A whole HEALPix grid needs no entry, since the size of the weights gives its nside."""
    tree: Tree = {}
    if isinstance(grid.whole, Car):
        tree["car"] = astuple(grid.whole.lattice)
    if grid.frame_change is not None:
        tree["frame_change"] = astuple(grid.frame_change)
    if isinstance(grid, Cropped):
        tree |= {"nside": grid.nside, "pixels": grid.pixels}
    return tree


def _grid_from_tree(tree: Tree, weight: Array) -> PixelGrid:
    whole: PixelGrid
    if "car" in tree:
        whole = car(Lattice(*tree["car"]))
    else:
        whole = healpix(tree["nside"]) if "pixels" in tree else healpix_of(weight)
    if "frame_change" in tree:
        whole = whole.rotated(FrameChange(*tree["frame_change"]))
    return Cropped.of(whole, tree["pixels"]) if "pixels" in tree else whole


def _transform_to_tree(transform: WeightedTransform) -> Tree:
    tree = {
        "lmax": transform.lmax,
        "fields": transform.stokes.name,
        "weights": listed(transform.weights),
        "templates": transform.templates,
        "inverse_gram": transform.inverse_gram,
        "modes": transform.modes,
        **_grid_to_tree(transform.grid),
    }
    if transform.weight_alm is not None:  # from which the modes of the monopole and dipole follow
        tree |= {"modes": transform.modes[LOWEST_MODES:], "weight_alm": transform.weight_alm}
    if isinstance(transform, PureTransform):
        tree["spin_weights"] = transform.spin_weights
    return tree


def _matrix_to_tree(matrix: Array | None) -> Tree:
    """A matrix in double precision is stored in single precision if that holds it exactly."""
    if matrix is not None and matrix.dtype == float:
        single = matrix.astype(np.float32)
        if np.array_equal(single, matrix):
            return {"matrix": single, "is_double": True}
    return {"matrix": matrix}


def _filter_to_tree(map_filter: Filter) -> Tree:
    tree = _transform_to_tree(map_filter.transform) | _matrix_to_tree(map_filter.matrix)
    if isinstance(map_filter, PatchFilter):
        bases = []
        for basis, root in zip(map_filter.bases, map_filter.roots, strict=True):
            packed_root, _ = strttp(root.T)
            bases.append({**{key: getattr(basis, key) for key in _BASIS_KEYS}, "root": packed_root})
        tree |= {"bases": listed(bases), "beam": map_filter.beam}
    return tree


def filters_to_trees(filters: Sequence[Filter]) -> list[Tree]:
    """A filter that several maps share gives one tree, whose arrays the file then holds once."""
    trees = {map_filter: _filter_to_tree(map_filter) for map_filter in dict.fromkeys(filters)}
    return [trees[map_filter] for map_filter in filters]


def _with_lowest_modes(template_modes: Array, weight_alm: Array) -> Array:
    modes = np.zeros((LOWEST_MODES + len(template_modes), *template_modes.shape[1:]), complex)
    harmonic.times_monopole_and_dipoles(weight_alm, harmonic.lmax_of(template_modes), modes[:LOWEST_MODES, 0])
    modes[LOWEST_MODES:] = template_modes
    return modes


def _without_subnormals(matrix: Array, nrows: int) -> Array:
    """A stored matrix Z, or a flushed copy if it holds the negligible entries that make its products slow."""
    sample = np.array(matrix[::_SAMPLE_STEP])
    flush_matrix(sample, nrows, matrix.dtype)
    if np.array_equal(sample, matrix[::_SAMPLE_STEP]):
        return matrix
    flushed = np.array(matrix)
    flush_matrix(flushed, nrows, matrix.dtype)
    return flushed


def _lower_triangle(packed: Array) -> Array:
    upper, _ = stpttr(isqrt(2 * len(packed)), packed)
    return np.asarray(upper.T)


class _Unpacker:
    """Unpacks each stored array once. The file gives filters that shared an array one array again."""

    def __init__(self) -> None:
        self._unpacked: list[tuple[Array, Array]] = []

    def __call__(self, unpack: Callable[..., Array], stored: Array, *arguments: object) -> Array:
        for earlier, result in self._unpacked:
            if earlier is stored:
                return result
        result = unpack(stored, *arguments)
        self._unpacked.append((stored, result))
        return result


def _transform_from_tree(tree: Tree, once: _Unpacker) -> WeightedTransform:
    weights = tuple(tree["weights"].values())
    weight_alm = tree.get("weight_alm")
    transform = WeightedTransform(
        grid=_grid_from_tree(tree, weights[0]),
        stokes=STOKES[tree["fields"]],
        lmax=tree["lmax"],
        weights=weights,
        templates=tree["templates"],
        modes=tree["modes"] if weight_alm is None else once(_with_lowest_modes, tree["modes"], weight_alm),
        inverse_gram=tree["inverse_gram"],
        weight_alm=weight_alm,
    )
    return PureTransform.of(transform, tree["spin_weights"]) if "spin_weights" in tree else transform


def _filter_from_tree(tree: Tree, once: _Unpacker) -> Filter:
    transform = _transform_from_tree(tree, once)
    if "bases" in tree:
        stored_bases = tree["bases"].values()
        bases = tuple(PatchBasis(*(basis[key] for key in _BASIS_KEYS)) for basis in stored_bases)
        roots = tuple(once(_lower_triangle, basis["root"]) for basis in stored_bases)
        return PatchFilter(transform, bases=bases, roots=roots, beam=tree["beam"])
    if tree["matrix"] is None:
        return Filter(transform)
    if "is_double" in tree:
        return Filter(transform, once(np.asarray, tree["matrix"], float))
    return Filter(transform, once(_without_subnormals, tree["matrix"], len(transform.stokes)))


def filters_from_trees(trees: Sequence[Tree]) -> tuple[Filter, ...]:
    once = _Unpacker()
    return tuple(_filter_from_tree(tree, once) for tree in trees)
