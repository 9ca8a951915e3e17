"""From the stages' results to the operators: linear estimators, each with the estimate that it expects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, as_slice, resized, submatrix
from ..bandpowers.estimate import Estimate, cut_to_ranges, with_own_fields
from ..covariance.pairs import pair_rows
from ..model.sky import SkyModel
from ..plan.plan import Plan
from ..plan.sky_properties import sees_one_sky
from ..qml.component import fisher_matrix
from ..spectra.channels import Pair, in_cmb_letters
from ..spectra.layout import Layout
from ..spectra.theory import stack_spectra
from .galaxies.tracer_maps import TracerMap
from .operators import Operators
from .results import Combination, Moments, PairSolution, Solution
from .solution.offsets import offsets, qml_b_mode_total
from .solution.pair_operators import LinearEstimator, PairOperators

_NO_BANDS = np.zeros(0)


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

    def _bb_totals(self, name: str) -> Array:
        """C_b + N_b of a channel's own BB in the bands that a component reports, if its response to B is known."""
        spectra = self.fiducial.of(self.pair)
        b_response = self.moments.b_responses.get(name)
        if b_response is None or "bb" not in spectra or self.pair[0] != self.pair[1]:
            return _NO_BANDS
        statistic = self.moments.components[name].statistics[self.pair]
        response = self.moments.means[name][self.pair].response
        signal = statistic.bands.total(spectra["bb"]) / np.diff(statistic.bands.edges)
        splits = list(statistic.first)
        totals = qml_b_mode_total(
            statistic, response, b_response.traces[splits], b_response.lowest_modes[splits], signal
        )
        return np.asarray(totals[self.plan.pairs[self.pair].roles[name].reported])

    def _band_powers(self, solution: Solution, theory: Mapping[str, Array]) -> dict[str, Array]:
        """The mean band powers of a theory, by their kind."""
        spectra = stack_spectra(theory, self.fiducial.spectra_of(self.pair).values(), solution.windows.lmax + 1)
        return solution.layout.split(solution.windows.apply(spectra))

    def _offsets(self, solution: Solution, band_powers: Mapping[str, Array], bb_totals: Array) -> dict[str, Array]:
        if not sees_one_sky(self.fiducial, self.pair):
            return {}
        if len(bb_totals):  # they are of a flat C_l, which a band of flat D_l measures a little differently
            flat = self._band_powers(solution, {"bb": np.arange(solution.windows.lmax + 1) >= 2})
            bb_totals = bb_totals * flat["bb"][: len(bb_totals)]
        leaked_b = None if solution.leaked_b is None else solution.layout.split(solution.leaked_b).get("bb")
        return offsets(band_powers, solution.parts, bb_totals, leaked_b)

    def _expected(self, solution: Solution, bb_totals: Array) -> Estimate:
        """The estimate of the fiducial sky, with no scatter."""
        length = solution.windows.lmax + 1
        fiducial = self._by_key({kind: resized(cl, length) for kind, cl in self.fiducial.of(self.pair).items()})
        band_powers = self._band_powers(solution, fiducial)
        has_noise = len(solution.parts) > 1
        expected = Estimate(
            fields=self.fiducial.stokes.name,
            edges=solution.layout.bands.edges,
            cl=self._by_key(band_powers),
            covariance=solution.parts.sum(axis=0) if has_noise else solution.parts[0],
            signal_covariance=solution.parts[0] if has_noise else None,
            noise_covariance=solution.parts[2] if has_noise else None,
            windows=solution.windows,
            fiducial=fiducial,
            offset=self._by_key(self._offsets(solution, band_powers, bb_totals)),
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
        self, solutions: Mapping[str, Solution], names: list[str], bb_totals: Mapping[str, Array]
    ) -> dict[str, LinearEstimator]:
        estimators = {}
        for name in names:
            expected = self._expected(solutions[name], bb_totals.get(name, _NO_BANDS))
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
        bb_totals = {name: self._bb_totals(name) for name in roles}
        components = self._estimators(solution.components, names, bb_totals)

        hybrid: LinearEstimator | None
        if len(roles) == 1:  # the hybrid shares its arrays with its only component
            (name,) = roles
            expected = components[name].expected
            hybrid = replace(components[name], expected=replace(expected, shares={name: np.ones(len(expected.layout))}))
        else:
            expected = self._expected(solution.hybrid, max(bb_totals.values(), key=len))
            shares = {name: solution.shares[name] for name in names}
            hybrid = self._estimator(solution.hybrid, replace(expected, shares=shares))
        assert hybrid is not None, "the plan keeps only the pairs that have a band in range"

        return PairOperators(
            biases={name: self.moments.means[name][self.pair].noise_bias for name in roles},
            hybrid=hybrid,
            components=components,
            convolved=self._estimators(solution.convolved, names, {}),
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
    theory = {name: resized(cl, plan.signal_lmax + 1) for name, cl in fiducial.theory.items()}
    return Operators.of(tuple(moments.components.values()), pairs, fiducial.channels, covariance, theory, tracers)
