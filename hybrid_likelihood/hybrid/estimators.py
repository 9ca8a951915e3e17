"""From the stages' results to the operators: linear estimators, each with the estimate that it expects."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, as_slice, submatrix
from ..bandpowers.estimate import Estimate, cut_to_ranges, with_own_fields
from ..covariance.pairs import pair_rows
from ..model.sky import SkyModel
from ..plan.plan import Plan
from ..qml.component import fisher_matrix
from ..spectra.channels import Pair, in_cmb_letters
from ..spectra.layout import Layout
from ..spectra.theory import resized_theory
from .galaxies.tracer_maps import TracerMap
from .operators import Operators
from .results import Combination, Moments, PairSolution, Solution
from .solution.pair_offsets import PairOffsets, band_powers
from .solution.pair_operators import LinearEstimator, PairOperators


@dataclass(frozen=True, eq=False)
class _PairAssembler:
    """Makes the operators of one pair of channels."""

    pair: Pair
    fiducial: SkyModel
    plan: Plan
    moments: Moments
    metadata: dict[str, Any]

    @property
    def _keys(self) -> dict[str, str]:
        """The key in the estimate of each kind of spectrum. The estimators call every field of spin 0 T."""
        return {in_cmb_letters(key): key for key in self.fiducial.spectra_of(self.pair)}

    def _by_key(self, by_kind: Mapping[str, Any]) -> dict[str, Any]:
        keys = self._keys
        return {keys[kind]: value for kind, value in by_kind.items()}

    def _expected(self, solution: Solution, names: Collection[str]) -> Estimate:
        """The estimate of the fiducial sky, with no scatter. `names` are the components that it rests on."""
        length = solution.windows.lmax + 1
        fiducial = self._by_key(resized_theory(self.fiducial.of(self.pair), length))
        offsets = PairOffsets(self.pair, self.fiducial, self.moments, self.plan)
        has_noise = len(solution.parts) > 1
        expected = Estimate(
            fields=self.fiducial.stokes.name,
            edges=solution.layout.bands.edges,
            cl=self._by_key(band_powers(solution, self.fiducial.of(self.pair))),
            covariance=solution.parts.sum(axis=0) if has_noise else solution.parts[0],
            signal_covariance=solution.parts[0] if has_noise else None,
            noise_covariance=solution.parts[2] if has_noise else None,
            windows=solution.windows,
            fiducial=fiducial,
            offset=self._by_key(offsets.of(solution, names)),
            metadata=self.metadata,
            channels=tuple(self.fiducial.channels[channel] for channel in dict.fromkeys(self.pair)),
        )
        return with_own_fields(expected)

    def _estimator(self, solution: Solution, expected: Estimate) -> LinearEstimator | None:
        """The estimator of the bands within each spectrum's range, or None if there are none."""
        kept, rows = cut_to_ranges(expected, self.plan.ranges)
        if kept is None:
            return None
        return LinearEstimator({name: matrix[as_slice(rows)] for name, matrix in solution.weights.items()}, kept)

    def _estimators(
        self, solutions: Mapping[str, Solution], names: list[str], is_deconvolved: bool
    ) -> dict[str, LinearEstimator]:
        estimators = {}
        for name in names:
            expected = self._expected(solutions[name], [name] if is_deconvolved else [])
            estimator = self._estimator(solutions[name], expected)
            if estimator is not None:
                estimators[name] = estimator
        return estimators

    def _fisher_matrix(self) -> Array | None:
        pair_plan = self.plan.pairs[self.pair]
        for name, role in pair_plan.roles.items():
            if role.has_fisher_matrix:
                statistic = self.moments.components[name].statistics[self.pair]
                return fisher_matrix(statistic, self.moments.means[name][self.pair].response, pair_plan.qml_count)
        return None

    def operators(self, solution: PairSolution) -> PairOperators:
        roles = self.plan.pairs[self.pair].roles
        names = sorted(solution.components, key=lambda name: not roles[name].has_fisher_matrix)  # the QML is first
        components = self._estimators(solution.components, names, is_deconvolved=True)

        hybrid: LinearEstimator | None
        if len(roles) == 1:  # the hybrid shares its arrays with its only component
            (name,) = roles
            expected = components[name].expected
            hybrid = replace(components[name], expected=replace(expected, shares={name: np.ones(len(expected.layout))}))
        else:
            expected = self._expected(solution.hybrid, roles)
            shares = {name: solution.shares[name] for name in names}
            hybrid = self._estimator(solution.hybrid, replace(expected, shares=shares))
        assert hybrid is not None, "the plan keeps only the pairs that have a band in range"

        return PairOperators(
            biases={name: self.moments.means[name][self.pair].noise_bias for name in roles},
            hybrid=hybrid,
            components=components,
            convolved=self._estimators(solution.convolved, names, is_deconvolved=False),
            fisher=self._fisher_matrix(),
        )

    def kept_rows(self, solution: Solution, estimator: LinearEstimator) -> Array:
        """The rows of a solution that its estimator has kept."""
        layout = Layout(solution.layout.bands, self._by_key(solution.layout.spans))
        return layout.locate(estimator.expected.layout)


def assemble_operators(
    fiducial: SkyModel,
    plan: Plan,
    moments: Moments,
    combination: Combination,
    tracers: dict[int, TracerMap],
    metadata: dict[str, Any],
) -> Operators:
    """The operators of all pairs of channels, with each spectrum cut to its range."""
    pairs = {}
    kept_rows = []
    for pair, rows in pair_rows(combination.hybrids).items():
        assembler = _PairAssembler(pair, fiducial, plan, moments, metadata)
        solution = combination.solutions[pair]
        pairs[pair] = assembler.operators(solution)
        kept_rows.append(rows.start + assembler.kept_rows(solution.hybrid, pairs[pair].hybrid))

    covariance = submatrix(combination.covariance, np.concatenate(kept_rows))
    theory = resized_theory(fiducial.theory, plan.signal_lmax + 1)
    return Operators.of(tuple(moments.components.values()), pairs, fiducial.channels, covariance, theory, tracers)
