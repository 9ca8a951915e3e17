"""The operators of channels that all share one footprint, which hold each matrix once for all the pairs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import Estimate, changed, factored_pairs
from ...bandpowers.shared.factored import FactoredEstimator
from ...bandpowers.shared.factored_estimate import FactoredBands, FactoredEstimate
from ...quadratic.component import Component
from ...spectra.channels import Pair
from .pair_operators import LinearEstimator, PairOperators


@dataclass(frozen=True, eq=False)
class _PairRows:
    """The steps before and after a shared matrix of weights that are particular to one pair of channels."""

    estimator: FactoredEstimator
    pair: Pair

    @cached_property
    def sources(self) -> Array:
        return self.estimator.view(self.pair).sources

    @cached_property
    def rebinning(self) -> Any:
        estimator = self.estimator
        return estimator.rebinning.of_pair(estimator.view(self.pair))[estimator.reported_rows(self.pair)]


@dataclass(frozen=True, eq=False)
class _SharedWeights:
    """Acts as the matrix that takes one component's statistic of a pair to that pair's band powers."""

    matrix: Array
    rows: _PairRows

    def __matmul__(self, statistic: Array) -> Array:
        sources = self.rows.sources
        by_kind = statistic.reshape(-1, self.matrix.shape[1] // len(sources))
        return np.asarray(self.rows.rebinning @ (self.matrix @ by_kind[sources].ravel()))


def _linear_estimator(
    weights: Mapping[str, Array], bands: FactoredBands, pair: Pair, expected: Estimate
) -> LinearEstimator:
    rows = _PairRows(bands.estimator, pair)
    shared_weights = {name: _SharedWeights(matrix, rows) for name, matrix in weights.items()}
    return LinearEstimator(shared_weights, changed(expected, components={}))


@dataclass(frozen=True, eq=False)
class FactoredOperators:
    """All that `Operators` are made from, if every channel has the same footprint.

    Attributes
    ----------
    components
        With a filter for each map, and a statistic for each pair of channels.
    expected, convolved
        What the estimators give for the fiducial.
    hybrid_weights
        By the component's name: the matrix from the stand-in's statistic to its sub-bands.
    component_weights, convolved_weights
        The same for each component's own estimators.
    biases
        By the pair and the component's name.
    fishers
        The QML's Fisher matrix of each pair, if there is a QML.
    """

    components: tuple[Component, ...]
    expected: FactoredEstimate
    convolved: dict[str, FactoredBands]
    hybrid_weights: dict[str, Array]
    component_weights: dict[str, dict[str, Array]]
    convolved_weights: dict[str, dict[str, Array]]
    biases: dict[Pair, dict[str, Array]]
    fishers: dict[Pair, Array]

    def by_pair(self, expected: Estimate) -> dict[Pair, PairOperators]:
        """The operators of each pair, given the estimate that `join_factored` has made of `self.expected`."""
        model = self.expected
        metadata = expected.metadata
        convolved = {name: factored_pairs(bands, model.sky, metadata) for name, bands in self.convolved.items()}
        operators = {}
        for pair, estimate in zip(model.hybrid.estimator.layouts, expected.pairs.values(), strict=True):
            operators[pair] = PairOperators(
                biases=self.biases[pair],
                hybrid=_linear_estimator(self.hybrid_weights, model.hybrid, pair, estimate),
                components={
                    name: _linear_estimator(self.component_weights[name], model.components[name], pair, component)
                    for name, component in estimate.components.items()
                },
                convolved={
                    name: _linear_estimator(self.convolved_weights[name], self.convolved[name], pair, estimates[pair])
                    for name, estimates in convolved.items()
                    if pair in estimates
                },
                fisher=self.fishers.get(pair),
            )
        return operators
