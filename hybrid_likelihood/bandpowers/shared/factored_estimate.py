"""The few arrays from which the estimate of channels with one footprint is made, and how they are stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...arrays import Array
from ...model.sky import SkyModel
from ...sphere.stokes import STOKES
from ...store.tree import Tree, by_name, named
from .factored import FactoredEstimator


@dataclass(frozen=True, eq=False)
class FactoredBands:
    """What one estimator gives for all the pairs. The vectors run over the rows of `estimator.layouts`."""

    estimator: FactoredEstimator
    vector: Array
    offset: Array

    def to_tree(self) -> Tree:
        return {**self.estimator.to_tree(), "vector": self.vector, "offset": self.offset}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "FactoredBands":
        return cls(FactoredEstimator.from_tree(tree), tree["vector"], tree["offset"])


@dataclass(frozen=True, eq=False)
class FactoredEstimate:
    """All that an `Estimate` of channels with one footprint is made from.

    `shares` holds each component's part in each row of the hybrid, in the order of the hybrid's vectors.
    """

    hybrid: FactoredBands
    components: dict[str, FactoredBands]
    shares: dict[str, Array]
    sky: SkyModel

    def to_tree(self) -> Tree:
        return {
            "fields": self.sky.stokes.name,
            "channels": self.sky.channels,
            "fiducial": named(self.sky.theory),
            "hybrid": self.hybrid.to_tree(),
            "components": named({name: bands.to_tree() for name, bands in self.components.items()}),
            "shares": named(self.shares),
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "FactoredEstimate":
        sky = SkyModel(STOKES[tree["fields"]], tuple(tree["channels"]), by_name(tree["fiducial"]))
        components = {name: FactoredBands.from_tree(bands) for name, bands in by_name(tree["components"]).items()}
        return cls(FactoredBands.from_tree(tree["hybrid"]), components, by_name(tree["shares"]), sky)
