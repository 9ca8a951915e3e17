"""Format 1 knew one channel, which had no name, and held every spectrum in every band."""

from ..tree import Tree, listed, named

_CHANNELS = ("cmb",)
_PAIR = (0, 0)


def estimate(old: Tree) -> Tree:
    """Format 1 kept each component's share of the hybrid within that component."""
    components = old["components"].values()
    shares = {component["name"]: component["share"] for component in components if component["share"] is not None}
    return {
        **old,
        "channels": _CHANNELS,
        "spans": {},
        "components": listed(estimate(component) for component in components),
        "shares": named(shares),
    }


def band_powers(old: Tree) -> Tree:
    """Format 1 called each component's array `vectors`, and kept the theory in a plain group."""
    components = {component["name"]: component["vectors"] for component in old["components"].values()}
    return {
        **old,
        "channels": _CHANNELS,
        "spans": {},
        "components": named(components),
        "theory": named(old["theory"]),
    }


def operators(old: Tree) -> Tree:
    """Format 1 called a component a statistic, and referred to it by its number."""
    statistics = old["statistics"]
    names = {number: statistic["name"] for number, statistic in statistics.items()}
    pair = {
        "pair": _PAIR,
        "biases": named({statistic["name"]: statistic["bias"] for statistic in statistics.values()}),
        "hybrid": _estimator(old["hybrid"], names),
        "components": named({entry["name"]: _estimator(entry, names) for entry in old["components"].values()}),
        "convolved": named({entry["name"]: _estimator(entry, names) for entry in old["convolved"].values()}),
        "fisher": old["fisher"],
    }
    expected = old["hybrid"]["expected"]
    return {
        "metadata": old["metadata"],
        "fields": expected["fields"],
        "channels": _CHANNELS,
        "covariance": expected["covariance"],
        "fiducial": named(expected["fiducial"]),
        "components": listed(_component(statistic) for statistic in statistics.values()),
        "pairs": listed([pair]),
    }


def _estimator(old: Tree, component_names: dict[str, str]) -> Tree:
    """Format 1 kept an estimator's shares beside its expected estimate, and not within it."""
    weights = {component_names[number]: matrix for number, matrix in old["weights"].items()}
    shares = {entry["name"]: entry["share"] for entry in old["shares"].values()}
    expected = {**estimate(old["expected"]), "shares": named(shares)}
    return {"weights": named(weights), "expected": expected}


def _component(statistic: Tree) -> Tree:
    """A statistic of format 1 read all the maps, or else all the low-resolution maps, which follow them in a sky."""
    views = statistic["views"].values()
    filters = [{**view, "lmax": statistic["lmax"], "matrix": view["filter"]} for view in views]
    filter_numbers = list(range(len(filters)))
    first_map = len(filters) if statistic["low_resolution"] else 0
    statistic_of_pair = {
        "pair": _PAIR,
        "first": filter_numbers,
        "second": filter_numbers,
        "coefficients": statistic["pairs"],
        "edges": statistic["edges"],
        "band_weights": statistic["band_weights"],
    }
    return {
        "name": statistic["name"],
        "maps": [first_map + number for number in filter_numbers],
        "filters": listed(filters),
        "statistics": listed([statistic_of_pair]),
    }


def _with_splits(old: Tree) -> Tree:
    """Format 1 gave the number of its channel's maps only among the fingerprints."""
    count = int(old["metadata"].get("fingerprints", {}).get("maps", 1))
    return {**old, "metadata": {"splits": {_CHANNELS[0]: count}, **old["metadata"]}}


def estimate_file(old: Tree) -> Tree:
    return estimate(_with_splits(old))


def operators_file(old: Tree) -> Tree:
    return operators(_with_splits(old))


BY_KIND = {"estimate": estimate_file, "band_powers": band_powers, "operators": operators_file}
