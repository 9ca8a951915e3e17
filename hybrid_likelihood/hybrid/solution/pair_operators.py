"""From the statistics of one pair of channels to its band powers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import Estimate, changed


@dataclass(frozen=True, eq=False)
class LinearEstimator:
    """Band powers as sum_a W_a (q_a - b_a), over the components a with the statistics q_a and noise biases b_a.

    Attributes
    ----------
    weights
        W_a, (band powers, rows of q_a), by the component's name. Each is an array, or else acts on a vector by `@`.
    expected
        The estimate that the fiducial gives, with its covariance and windows.
    """

    weights: Mapping[str, Any]
    expected: Estimate

    def __call__(self, debiased: Mapping[str, Array]) -> Estimate:
        """The estimate from each component's q - b."""
        band_powers = sum(weights @ debiased[name] for name, weights in self.weights.items())
        return self.expected.with_vector(np.asarray(band_powers))


@dataclass(frozen=True, eq=False)
class PairOperators:
    """All the estimators of one pair of channels. Dicts are keyed by the components' names.

    Attributes
    ----------
    biases
        The noise bias b of each component's statistic.
    hybrid
        The best combination of all the components.
    components
        Each component by itself.
    convolved
        Each component before deconvolution.
    fisher
        The QML's Fisher matrix over its bands, if the pair has a QML.
    """

    biases: dict[str, Array]
    hybrid: LinearEstimator
    components: dict[str, LinearEstimator]
    convolved: dict[str, LinearEstimator]
    fisher: Array | None

    @property
    def expected(self) -> Estimate:
        """The estimate that the fiducial gives, with each component's beside it."""
        components = {name: estimator.expected for name, estimator in self.components.items()}
        return changed(self.hybrid.expected, components=components)

    def expecting(self, expected: Estimate) -> "PairOperators":
        """A copy whose hybrid has another description of what it gives for the fiducial."""
        return replace(self, hybrid=replace(self.hybrid, expected=changed(expected, components={})))

    def estimate(self, debiased: Mapping[str, Array]) -> Estimate:
        """The hybrid from each component's q - b, with each component's own estimate beside it."""
        components = {name: estimator(debiased) for name, estimator in self.components.items()}
        return changed(self.hybrid(debiased), components=components)
