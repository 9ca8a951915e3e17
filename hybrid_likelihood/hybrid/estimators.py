"""From one pair's solution to its linear estimators, each with the estimate that it expects."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, as_slice, resized
from ..bandpowers.estimate import Estimate, within
from ..model.sky import SkyModel
from ..plan.plan import PairPlan
from ..qml.component import NAME as QML
from ..qml.component import fisher_matrix
from ..spectra.channels import Pair, in_cmb_letters
from ..spectra.layout import Layout
from ..spectra.ranges import Ranges
from ..spectra.theory import stacked
from .moments import Moments
from .operators import LinearEstimator, PairOperators
from .solution.offsets import offsets, qml_b_mode_total
from .solution.pair import PairSolution, Solution


def _summed(parts: Array) -> Array:
    """The whole covariance. It takes the place of the signal-noise term, which an estimate does not keep."""
    total = parts[len(parts) // 2]
    for other in parts[::2] if len(parts) > 1 else ():
        total += other
    return np.asarray(total)


@dataclass(frozen=True, eq=False)
class PairFinisher:
    pair: Pair
    plan: PairPlan
    moments: Moments
    fiducial: SkyModel
    ranges: Ranges
    metadata: dict[str, object]

    def _low_bb_total(self) -> Array:
        """C_b + N_b of a channel's own BB, in the reported bands that the QML covers."""
        spectra = self.fiducial.of(self.pair)
        if (
            self.plan.qml_bands is None
            or not self.moments.own_modes
            or "bb" not in spectra
            or self.pair[0] != self.pair[1]
        ):
            return np.zeros(0)
        statistic, response = (
            self.moments.components[QML].statistics[self.pair],
            self.moments.means[QML][self.pair].response,
        )
        signal = statistic.bands.total(spectra["bb"]) / np.diff(statistic.bands.edges)
        own_modes, b_modes = (values[list(statistic.first)] for values in self.moments.own_modes[QML])
        totals = qml_b_mode_total(statistic, response, own_modes, b_modes, signal)
        return np.asarray(totals[self.plan.qml_reported])

    @property
    def _names(self) -> dict[str, str]:
        """Each kind's key in the estimate."""
        return {in_cmb_letters(name): name for name in self.fiducial.spectra_of(self.pair)}

    def _layout(self, solution: Solution) -> Layout:
        return Layout(solution.layout.bands, {self._names[kind]: span for kind, span in solution.layout.spans.items()})

    def _expected(self, solution: Solution, low_bb: Array) -> Estimate:
        parts, length, spectra = solution.parts, solution.windows.lmax + 1, self.fiducial.spectra_of(self.pair)
        names, layout = self._names, self._layout(solution)
        fiducial = {names[kind]: resized(cl, length) for kind, cl in self.fiducial.of(self.pair).items()}
        cl = solution.layout.split(solution.windows.apply(stacked(fiducial, spectra.values(), length)))
        if len(low_bb):  # a flat spectrum, as a band in which D_l is flat measures it
            flat = solution.windows.apply(stacked({"bb": np.arange(length) >= 2}, spectra.values(), length))
            low_bb = low_bb * layout.split(flat)["bb"][: len(low_bb)]
        leaked_b = None if solution.leaked_b is None else layout.split(solution.leaked_b).get("bb")
        is_one_sky = self.pair[0] == self.pair[1] or all(one.is_cmb for one in spectra.values())
        offset = offsets(cl, parts, low_bb, leaked_b) if is_one_sky else {}
        return Estimate(
            fields=self.fiducial.stokes.name,
            edges=layout.bands.edges,
            cl={names[kind]: values for kind, values in cl.items()},
            covariance=_summed(parts),
            signal_covariance=parts[0] if len(parts) > 1 else None,
            noise_covariance=parts[2] if len(parts) > 1 else None,
            windows=solution.windows,
            fiducial=fiducial,
            offset={names[kind]: values for kind, values in offset.items()},
            metadata=self.metadata,
            channels=tuple(self.fiducial.channels[c] for c in dict.fromkeys(self.pair)),
        )

    def _estimator(self, solution: Solution, expected: Estimate) -> tuple[LinearEstimator | None, Array]:
        cut, rows = within(expected, self.ranges)
        weights = {name: matrix[as_slice(rows)] for name, matrix in solution.weights.items()}
        return None if cut is None else LinearEstimator(weights, cut), rows

    def finish(self, solution: PairSolution) -> tuple[PairOperators, Array]:
        """The pair's operators, cut to each spectrum's range; and the rows of the hybrid that are left."""
        low_bb, none, names = self._low_bb_total(), np.zeros(0), self.moments.of_pair(self.pair)
        order = sorted(solution.components, key=lambda name: name != QML)

        def estimators(solutions: dict[str, Solution], qml_bb: Array) -> dict[str, LinearEstimator]:
            made = {
                a: self._estimator(solutions[a], self._expected(solutions[a], qml_bb if a == QML else none))[0]
                for a in order
            }
            return {name: estimator for name, estimator in made.items() if estimator is not None}

        components = estimators(solution.components, low_bb)
        expected = self._expected(solution.hybrid, low_bb) if len(names) > 1 else None
        shares = {name: solution.shares[name] for name in order}
        if expected is None:  # it shares its arrays with its one component
            alone = components[names[0]]
            hybrid = replace(
                alone, expected=replace(alone.expected, shares={names[0]: np.ones(len(alone.expected.layout))})
            )
            rows = self._layout(solution.hybrid).locate(alone.expected.layout)
        else:
            found, rows = self._estimator(solution.hybrid, replace(expected, shares=shares))
            assert found is not None
            hybrid = found
        fisher = None
        if QML in names:
            statistic, mean = self.moments.components[QML].statistics[self.pair], self.moments.means[QML][self.pair]
            fisher = fisher_matrix(statistic, mean.response, self.plan.qml_count)
        biases = {name: self.moments.means[name][self.pair].noise_bias for name in names}
        return PairOperators(biases, hybrid, components, estimators(solution.convolved, none), fisher), rows
