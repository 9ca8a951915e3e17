"""Where each pair of channels lies in the covariance over all pairs."""

from collections.abc import Mapping
from typing import Protocol

from ..arrays import Array, consecutive_slices
from ..spectra.channels import Pair
from ..spectra.layout import Layout


class PairEstimator(Protocol):
    """The band powers of one pair of channels, as a weighted sum of the components' statistics."""

    @property
    def layout(self) -> Layout: ...

    @property
    def weights(self) -> dict[str, Array]: ...


def joint_layout(estimators: Mapping[Pair, PairEstimator]) -> Layout:
    """The layouts of the pairs, end to end."""
    parts = []
    for pair, estimator in estimators.items():
        names = [f"{pair} {kind}" for kind in estimator.layout.spans]
        parts.append((estimator.layout, names))
    return Layout.joined(parts)


def pair_rows(estimators: Mapping[Pair, PairEstimator]) -> dict[Pair, slice]:
    """The rows of each pair in `joint_layout`."""
    return consecutive_slices({pair: len(estimator.layout) for pair, estimator in estimators.items()})
