"""An estimate as a stored tree."""

from collections.abc import Mapping
from typing import Any

from ..arrays import Array
from ..bandpowers.estimate import Estimate, joined, windows_of
from ..bandpowers.windows import Windows
from ..spectra.channels import UNNAMED, Spectrum
from . import hdf5 as store

KIND = "estimate"
_PLAIN = ("fields", "edges", "cl", "signal_covariance", "noise_covariance", "offset")


def pair_to_tree(pair: Estimate, with_covariance: bool = True) -> store.Tree:
    """Users' names may not suit an HDF5 group, so whatever has one is stored in a list."""
    components = [{"name": name, **pair_to_tree(component)} for name, component in pair.components.items()]
    return {
        **{key: getattr(pair, key) for key in _PLAIN},
        "fiducial": {key: cl for key, cl in pair.fiducial.items() if " " not in key},
        **({"with_foregrounds": own} if (own := {k[-2:]: cl for k, cl in pair.fiducial.items() if " " in k}) else {}),
        **({"covariance": pair.covariance} if with_covariance else {}),
        "channels": pair.channels,
        "spans": store.Json({name: [span.start, span.stop] for name, span in pair.spans.items()}),
        "windows": vars(windows_of(pair)),
        "components": store.listed(components),
        "shares": store.named(pair.shares),
    }


def pair_from_tree(tree: Mapping[str, Any], metadata: dict[str, Any], covariance: Array | None = None) -> Estimate:
    """The inverse of `pair_to_tree`."""
    ends = tree["channels"][0], tree["channels"][-1]
    own = {Spectrum(*ends, kind).label: cl for kind, cl in tree.get("with_foregrounds", {}).items()}
    return Estimate(
        **{key: tree[key] for key in _PLAIN},
        fiducial={**tree["fiducial"], **own},
        covariance=tree["covariance"] if covariance is None else covariance,
        channels=tuple(tree["channels"]),
        spans={name: range(*ends) for name, ends in tree["spans"].items()},
        windows=Windows(**tree["windows"]),
        components={c["name"]: pair_from_tree(c, metadata) for c in tree["components"].values()},
        shares=store.by_name(tree["shares"]),
        metadata=metadata,
    )


def to_tree(estimate: Estimate) -> store.Tree:
    """An estimate of one pair or of several, without its metadata."""
    if not estimate.is_joint:
        return pair_to_tree(estimate)
    return {
        "channels": estimate.channels,
        "covariance": estimate.covariance,
        "fiducial": store.named(estimate.fiducial),
        "pairs": store.listed([pair_to_tree(pair, with_covariance=False) for pair in estimate.pairs.values()]),
    }


def from_tree(tree: Mapping[str, Any], metadata: dict[str, Any]) -> Estimate:
    """The inverse of `to_tree`."""
    if "pairs" not in tree:
        return pair_from_tree(tree, metadata)
    pairs = [pair_from_tree(pair, metadata, tree["covariance"]) for pair in tree["pairs"].values()]
    return joined(pairs, tree["covariance"], tuple(tree["channels"]), store.by_name(tree["fiducial"]), metadata)


def from_format_1(tree: Mapping[str, Any]) -> store.Tree:
    """Format 1 had one unnamed channel, and kept each share with its component."""
    components = tree["components"].values()
    return {
        **tree,
        "channels": [UNNAMED],
        "spans": {},
        "components": store.listed([from_format_1(component) for component in components]),
        "shares": store.named({c["name"]: c["share"] for c in components if c["share"] is not None}),
    }


def save_estimate(estimate: Estimate, path: store.PathLike) -> None:
    store.write(path, KIND, {**to_tree(estimate), "metadata": store.Json(estimate.metadata)})


def load_estimate(path: store.PathLike) -> Estimate:
    with store.read(path, KIND) as tree:
        return from_tree(from_format_1(tree) if tree["format_version"] == 1 else tree, tree["metadata"])
