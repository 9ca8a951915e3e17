"""Operators as a stored tree."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..galaxies.counts import Counts
from ..hybrid.galaxies.dipole_fit import DipoleFit
from ..hybrid.galaxies.tracer_maps import MeasuredNoise, TracerMap
from ..hybrid.operators import LinearEstimator, Operators, PairOperators
from ..quadratic.component import Component
from ..quadratic.statistic import Statistic
from ..spectra.bands import Bands
from ..spectra.channels import UNNAMED, Pair
from ..sphere.stokes import STOKES, StokesPair
from . import hdf5 as store
from .old_fingerprints import fingerprints_from_format_2
from .stored_estimate import from_format_1, pair_from_tree, pair_to_tree
from .stored_filters import filter_from_tree, filter_to_tree

KIND = "operators"

Stored = Mapping[str, Any]


def _component_to_tree(component: Component) -> store.Tree:
    made = {one: filter_to_tree(one) for one in dict.fromkeys(component.filters)}
    filters = [made[one] for one in component.filters]
    statistics = [
        {"pair": pair, "first": s.first, "second": s.second, "edges": s.bands.edges}
        | {"coefficients": s.coefficients, "band_weights": s.band_weights}
        for pair, s in component.statistics.items()
    ]
    return {
        "name": component.name,
        "maps": component.maps,
        "filters": store.listed(filters),
        "statistics": store.listed(statistics),
    }


def _component_from_tree(tree: Stored, fields: str) -> Component:
    unpacked: dict[int, Array] = {}
    filters = [filter_from_tree(one, STOKES[one.get("fields", fields)], unpacked) for one in tree["filters"].values()]
    statistics = {
        (s["pair"][0], s["pair"][1]): Statistic(
            StokesPair(*(filters[s[end][0]].transform.stokes for end in ("first", "second"))),
            tuple(s["first"]),
            tuple(s["second"]),
            s["coefficients"],
            Bands(s["edges"]),
            s["band_weights"],
        )
        for s in tree["statistics"].values()
    }
    return Component(tree["name"], tuple(tree["maps"]), tuple(filters), statistics)


def _estimator_to_tree(estimator: LinearEstimator, with_covariance: bool = True) -> store.Tree:
    return {"weights": store.named(estimator.weights), "expected": pair_to_tree(estimator.expected, with_covariance)}


def _pair_to_tree(pair: Pair, own: PairOperators) -> store.Tree:
    """The hybrid's covariance is stored once, for all pairs."""
    return {
        "pair": pair,
        "biases": store.named(own.biases),
        "hybrid": _estimator_to_tree(own.hybrid, with_covariance=False),
        "components": store.named({name: _estimator_to_tree(one) for name, one in own.components.items()}),
        "convolved": store.named({name: _estimator_to_tree(one) for name, one in own.convolved.items()}),
        "fisher": own.fisher,
    }


def _pair_from_tree(tree: Stored, root: Stored) -> PairOperators:
    def estimator(one: Stored) -> LinearEstimator:
        covariance = one["expected"].get("covariance", root["covariance"])
        return LinearEstimator(
            store.by_name(one["weights"]), pair_from_tree(one["expected"], root["metadata"], covariance)
        )

    components, convolved = (
        {name: estimator(one) for name, one in store.by_name(tree[key]).items()} for key in ("components", "convolved")
    )
    return PairOperators(
        store.by_name(tree["biases"]), estimator(tree["hybrid"]), components, convolved, tree["fisher"]
    )


def _tracer_to_tree(tracer: TracerMap) -> store.Tree:
    counts = tracer.counts and {key: getattr(tracer.counts, key) for key in ("expected", "mask", "dispersion")}
    noise = tracer.noise and vars(tracer.noise) | {"excesses": store.Json(tracer.noise.excesses)}
    return vars(tracer) | {"counts": counts, "dipole": tracer.dipole and vars(tracer.dipole), "noise": noise}


def _tracer_from_tree(tree: Stored) -> TracerMap:
    counts = tree["counts"] and Counts(**tree["counts"])
    dipole = tree["dipole"] and DipoleFit(**tree["dipole"])
    noise = MeasuredNoise(**tree["noise"]) if tree.get("noise") else None  # formats 1 and 2 have none
    return TracerMap(tree["channel"], tree["name"], counts, dipole, noise)


def _component_from_format_1(statistic: Stored) -> store.Tree:
    """Format 1 had one statistic for each component, over all the maps or all their low-resolution ones."""
    numbers = list(range(len(statistic["views"])))
    filters = [{**one, "lmax": statistic["lmax"], "matrix": one["filter"]} for one in statistic["views"].values()]
    own = {**statistic, "pair": [0, 0], "first": numbers, "second": numbers, "coefficients": statistic["pairs"]}
    maps = [i + len(numbers) * statistic["low_resolution"] for i in numbers]
    return {
        "name": statistic["name"],
        "maps": maps,
        "filters": store.listed(filters),
        "statistics": store.listed([own]),
    }


def _operators_from_format_1(tree: Stored) -> store.Tree:
    """Format 1 had one unnamed channel, and knew the components by their numbers."""
    statistics = tree["statistics"]

    def estimator(one: Stored) -> store.Tree:
        shares = store.named({entry["name"]: entry["share"] for entry in one["shares"].values()})
        weights = store.named({statistics[k]["name"]: matrix for k, matrix in one["weights"].items()})
        return {"weights": weights, "expected": {**from_format_1(one["expected"]), "shares": shares}}

    pair = {
        "pair": [0, 0],
        "biases": store.named({s["name"]: s["bias"] for s in statistics.values()}),
        "hybrid": estimator(tree["hybrid"]),
        **{
            key: store.named({e["name"]: estimator(e) for e in tree[key].values()})
            for key in ("components", "convolved")
        },
        "fisher": tree["fisher"],
    }
    expected = tree["hybrid"]["expected"]
    return {
        "metadata": tree["metadata"],
        "fields": expected["fields"],
        "channels": [UNNAMED],
        "covariance": expected["covariance"],
        "fiducial": store.named(expected["fiducial"]),
        "components": store.listed([_component_from_format_1(s) for s in statistics.values()]),
        "pairs": store.listed([pair]),
    }


def save_operators(
    components: Sequence[Component],
    pairs: Mapping[Pair, PairOperators],
    expected: Estimate,
    tracers: Mapping[int, TracerMap],
    path: store.PathLike,
) -> None:
    tree = {
        "metadata": store.Json(expected.metadata),
        "fields": expected.fields,
        "channels": expected.channels,
        "covariance": expected.covariance,
        "fiducial": store.named(expected.fiducial),
        "components": store.listed([_component_to_tree(component) for component in components]),
        "pairs": store.listed([_pair_to_tree(pair, own) for pair, own in pairs.items()]),
        "tracers": {str(i): _tracer_to_tree(one) for i, one in tracers.items()},
    }
    store.write(path, KIND, tree)


def load_operators(path: store.PathLike) -> Operators:
    with store.read(path, KIND) as stored:
        tree = _operators_from_format_1(stored) if stored["format_version"] == 1 else stored
        if stored["format_version"] < 3:
            fingerprints = fingerprints_from_format_2(tree["metadata"]["fingerprints"])
            tree = {**tree, "metadata": {**tree["metadata"], "fingerprints": fingerprints}}
        components = tuple(_component_from_tree(one, tree["fields"]) for one in tree["components"].values())
        pairs = {(one["pair"][0], one["pair"][1]): _pair_from_tree(one, tree) for one in tree["pairs"].values()}
        tracers = {int(i): _tracer_from_tree(one) for i, one in tree.get("tracers", {}).items()}
        return Operators.of(
            components, pairs, tuple(tree["channels"]), tree["covariance"], store.by_name(tree["fiducial"]), tracers
        )
