"""A component's filter as a stored tree."""

from collections.abc import Mapping
from dataclasses import astuple, fields
from typing import Any

from scipy.linalg.lapack import stpttr, strttp

from ..arrays import Array
from ..filters.filter import Filter
from ..filters.patch import PatchBasis, PatchFilter
from ..filters.pure import PureTransform
from ..filters.weighted import WeightedTransform
from ..sphere.car import Car, Lattice, car
from ..sphere.pixel_grid import Cropped, PixelGrid, healpix, healpix_of
from ..sphere.stokes import Stokes
from . import store

_TRANSFORM = ("lmax", "templates", "modes", "inverse_gram")
_BASIS = [one.name for one in fields(PatchBasis)]


def _grid_to_tree(grid: PixelGrid) -> store.Tree:
    """Nothing for all of HEALPix's pixels, which the weights' size tells."""
    tree: store.Tree = {"car": astuple(grid.whole.lattice)} if isinstance(grid.whole, Car) else {}
    return tree | ({"nside": grid.nside, "pixels": grid.pixels} if isinstance(grid, Cropped) else {})


def _grid_from_tree(tree: Mapping[str, Any], weight: Array) -> PixelGrid:
    whole: PixelGrid
    if "car" in tree:
        whole = car(Lattice(*tree["car"]))
    else:
        whole = healpix(tree["nside"]) if "pixels" in tree else healpix_of(weight)
    return Cropped.of(whole, tree["pixels"]) if "pixels" in tree else whole


def filter_to_tree(one: Filter) -> store.Tree:
    transform = one.transform
    tree = {key: getattr(transform, key) for key in _TRANSFORM} | _grid_to_tree(transform.grid)
    tree |= {"weights": store.listed(transform.weights), "matrix": one.matrix, "fields": transform.stokes.name}
    if isinstance(transform, PureTransform):
        tree["spin_weights"] = transform.spin_weights
    if isinstance(one, PatchFilter):
        both = zip(one.bases, one.roots, strict=True)
        bases = [{key: getattr(basis, key) for key in _BASIS} | {"root": strttp(root.T)[0]} for basis, root in both]
        tree |= {"bases": store.listed(bases), "beam": one.beam}
    return tree


def filter_from_tree(tree: Mapping[str, Any], stokes: Stokes, roots: dict[int, Array]) -> Filter:
    """`roots` keeps those that have been unpacked, which filters may share."""
    arrays, weights = {key: tree[key] for key in _TRANSFORM}, tuple(tree["weights"].values())
    transform = WeightedTransform(_grid_from_tree(tree, weights[0]), stokes, weights=weights, **arrays)
    if "spin_weights" in tree:
        transform = PureTransform.of(transform, tree["spin_weights"])
    if "bases" not in tree:
        return Filter(transform, tree["matrix"])
    for packed in (own["root"] for own in tree["bases"].values() if id(own["root"]) not in roots):
        roots[id(packed)] = stpttr(int((2 * len(packed)) ** 0.5), packed)[0].T
    bases = tuple(PatchBasis(**{key: own[key] for key in _BASIS}) for own in tree["bases"].values())
    own_roots = tuple(roots[id(own["root"])] for own in tree["bases"].values())
    return PatchFilter(transform, bases=bases, roots=own_roots, beam=tree["beam"])
