"""Operators as a stored tree."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...arrays import Array
from ...bandpowers.estimate import pair_from_tree, pair_to_tree
from ...bandpowers.shared.factored_estimate import FactoredBands, FactoredEstimate
from ...galaxies.counts import Counts
from ...quadratic.component import Component
from ...quadratic.statistic import Statistic
from ...spectra.bands import Bands
from ...spectra.channels import Pair
from ...sphere.stokes import StokesPair
from ...store import hdf5
from ...store.tree import Json, Tree, by_name, listed, named
from ..galaxies.dipole_fit import DipoleFit
from ..galaxies.tracer_maps import MeasuredNoise, TracerMap
from ..solution.factored_operators import FactoredOperators
from ..solution.pair_operators import LinearEstimator, PairOperators
from .filters import filters_from_trees, filters_to_trees

KIND = "operators"


class StoredOperators(NamedTuple):
    """The arguments of `Operators.of`."""

    components: tuple[Component, ...]
    pairs: dict[Pair, PairOperators]
    channels: tuple[str, ...]
    covariance: Array
    fiducial: Mapping[str, Array]
    tracers: dict[int, TracerMap]


def _pair_of(tree: Tree) -> Pair:
    first, second = tree["pair"]
    return first, second


def _statistic_to_tree(pair: Pair, statistic: Statistic) -> Tree:
    return {
        "pair": pair,
        "first": statistic.first,
        "second": statistic.second,
        "edges": statistic.bands.edges,
        "coefficients": statistic.coefficients,
        "band_weights": statistic.band_weights,
    }


def _component_to_tree(component: Component) -> Tree:
    return {
        "name": component.name,
        "maps": component.maps,
        "filters": listed(filters_to_trees(component.filters)),
        "statistics": listed(_statistic_to_tree(pair, statistic) for pair, statistic in component.statistics.items()),
    }


def _component_from_tree(tree: Tree) -> Component:
    filters = filters_from_trees(list(tree["filters"].values()))
    statistics = {}
    for stored in tree["statistics"].values():
        first = tuple(stored["first"])
        second = tuple(stored["second"])
        stokes = StokesPair(filters[first[0]].transform.stokes, filters[second[0]].transform.stokes)
        bands = Bands(stored["edges"])
        kinds = stokes.kinds(first == second)
        statistics[_pair_of(stored)] = Statistic(
            stokes, kinds, first, second, stored["coefficients"], bands, stored["band_weights"]
        )
    return Component(tree["name"], tuple(tree["maps"]), filters, statistics)


def _estimator_to_tree(estimator: LinearEstimator, with_covariance: bool = True) -> Tree:
    return {"weights": named(estimator.weights), "expected": pair_to_tree(estimator.expected, with_covariance)}


def _estimators_to_tree(estimators: Mapping[str, LinearEstimator]) -> Tree:
    return named({name: _estimator_to_tree(estimator) for name, estimator in estimators.items()})


def _pair_to_tree(pair: Pair, operators: PairOperators) -> Tree:
    return {
        "pair": pair,
        "biases": named(operators.biases),
        "hybrid": _estimator_to_tree(operators.hybrid, with_covariance=False),  # it is stored once, for all the pairs
        "components": _estimators_to_tree(operators.components),
        "convolved": _estimators_to_tree(operators.convolved),
        "fisher": operators.fisher,
    }


def _pair_from_tree(tree: Tree, metadata: dict[str, Any], joint_covariance: Array) -> PairOperators:
    """The hybrid is given the covariance of all the pairs, of which `Operators.of` then takes its part."""

    def estimator(stored: Tree) -> LinearEstimator:
        covariance = stored["expected"].get("covariance", joint_covariance)
        return LinearEstimator(by_name(stored["weights"]), pair_from_tree(stored["expected"], metadata, covariance))

    def estimators(stored: Tree) -> dict[str, LinearEstimator]:
        return {name: estimator(entry) for name, entry in by_name(stored).items()}

    return PairOperators(
        biases=by_name(tree["biases"]),
        hybrid=estimator(tree["hybrid"]),
        components=estimators(tree["components"]),
        convolved=estimators(tree["convolved"]),
        fisher=tree["fisher"],
    )


def _tracer_to_tree(tracer: TracerMap) -> Tree:
    counts, dipole, noise = tracer.counts, tracer.dipole, tracer.noise
    return {
        "channel": tracer.channel,
        "name": tracer.name,
        "counts": counts and {"expected": counts.expected, "mask": counts.mask, "dispersion": counts.dispersion},
        "dipole": dipole and {"weights": dipole.weights, "covariance": dipole.covariance},
        "noise": noise and {**vars(noise), "excesses": Json(noise.excesses)},
    }


def _tracer_from_tree(tree: Tree) -> TracerMap:
    counts = tree["counts"] and Counts(**tree["counts"])
    dipole = tree["dipole"] and DipoleFit(**tree["dipole"])
    noise = tree["noise"] and MeasuredNoise(**tree["noise"])
    return TracerMap(tree["channel"], tree["name"], counts, dipole, noise)


def write_operators(path: hdf5.PathLike, contents: StoredOperators, fields: str, metadata: dict[str, Any]) -> None:
    tree = {
        "metadata": Json(metadata),
        "fields": fields,
        "channels": contents.channels,
        "covariance": contents.covariance,
        "fiducial": named(contents.fiducial),
        "components": listed(_component_to_tree(component) for component in contents.components),
        "pairs": listed(_pair_to_tree(pair, operators) for pair, operators in contents.pairs.items()),
        "tracers": {str(number): _tracer_to_tree(tracer) for number, tracer in contents.tracers.items()},
    }
    hdf5.write(path, KIND, tree)


def write_factored_operators(path: hdf5.PathLike, operators: FactoredOperators, metadata: dict[str, Any]) -> None:
    def by_component(weights: Mapping[str, Mapping[str, Array]]) -> Tree:
        return named({name: named(matrices) for name, matrices in weights.items()})

    tree = {
        "metadata": Json(metadata),
        "components": listed(_component_to_tree(component) for component in operators.components),
        "factored": operators.expected.to_tree(),
        "convolved": named({name: bands.to_tree() for name, bands in operators.convolved.items()}),
        "hybrid_weights": named(operators.hybrid_weights),
        "component_weights": by_component(operators.component_weights),
        "convolved_weights": by_component(operators.convolved_weights),
        "pairs": listed(
            {"pair": pair, "biases": named(biases), "fisher": operators.fishers.get(pair)}
            for pair, biases in operators.biases.items()
        ),
    }
    hdf5.write(path, KIND, tree)


def _factored_from_tree(tree: Tree, components: tuple[Component, ...]) -> FactoredOperators:
    def by_component(stored: Tree) -> dict[str, dict[str, Array]]:
        return {name: by_name(matrices) for name, matrices in by_name(stored).items()}

    pairs = {_pair_of(stored): stored for stored in tree["pairs"].values()}
    return FactoredOperators(
        components=components,
        expected=FactoredEstimate.from_tree(tree["factored"]),
        convolved={name: FactoredBands.from_tree(bands) for name, bands in by_name(tree["convolved"]).items()},
        hybrid_weights=by_name(tree["hybrid_weights"]),
        component_weights=by_component(tree["component_weights"]),
        convolved_weights=by_component(tree["convolved_weights"]),
        biases={pair: by_name(stored["biases"]) for pair, stored in pairs.items()},
        fishers={pair: stored["fisher"] for pair, stored in pairs.items() if stored["fisher"] is not None},
    )


def _dense_from_tree(tree: Tree, components: tuple[Component, ...]) -> StoredOperators:
    metadata, covariance = tree["metadata"], tree["covariance"]
    return StoredOperators(
        components=components,
        pairs={_pair_of(stored): _pair_from_tree(stored, metadata, covariance) for stored in tree["pairs"].values()},
        channels=tuple(tree["channels"]),
        covariance=covariance,
        fiducial=by_name(tree["fiducial"]),
        tracers={int(number): _tracer_from_tree(stored) for number, stored in tree["tracers"].items()},
    )


@contextmanager
def read_operators(path: hdf5.PathLike) -> Iterator[tuple[StoredOperators | FactoredOperators, dict[str, Any]]]:
    """A file's contents and metadata. Within the block, a part that does not fit the rest is reported as damage."""
    with hdf5.read(path, KIND) as tree:
        components = tuple(_component_from_tree(stored) for stored in tree["components"].values())
        from_tree = _factored_from_tree if "factored" in tree else _dense_from_tree
        yield from_tree(tree, components), tree["metadata"]
