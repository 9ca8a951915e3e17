"""The offsets of one pair's band powers, from whatever the precompute knows of them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...model.sky import SkyModel
from ...plan.plan import Plan
from ...plan.sky_properties import sees_one_sky
from ...spectra.channels import Pair
from ...spectra.theory import Theory, stack_kinds
from ..results import Moments, Solution
from .offsets import offsets, qml_b_mode_total

_NO_BANDS = np.zeros(0)


def band_powers(solution: Solution, spectra: Theory) -> dict[str, Array]:
    """The mean band powers of a pair's spectra. Both are keyed by their kind."""
    theory = stack_kinds(spectra, solution.layout.spans, solution.windows.lmax + 1)
    return solution.layout.split(solution.windows.apply(theory))


@dataclass(frozen=True, eq=False)
class PairOffsets:
    """Finds the offsets of any solution of one pair of channels."""

    pair: Pair
    fiducial: SkyModel
    moments: Moments
    plan: Plan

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

    def of(self, solution: Solution, names: Collection[str]) -> dict[str, Array]:
        """N_b of each auto-spectrum. `names` are the components whose deconvolved bands the solution rests on."""
        if solution.offsets is not None:
            return solution.offsets
        if not sees_one_sky(self.fiducial, self.pair):
            return {}
        bb_totals = max(map(self._bb_totals, names), key=len, default=_NO_BANDS)
        if len(bb_totals):  # they are of a flat C_l, which a band of flat D_l measures a little differently
            flat = band_powers(solution, {"bb": np.arange(solution.windows.lmax + 1) >= 2})
            bb_totals = bb_totals * flat["bb"][: len(bb_totals)]
        leaked_b = None if solution.leaked_b is None else solution.layout.split(solution.leaked_b).get("bb")
        expected = band_powers(solution, self.fiducial.of(self.pair))
        return offsets(expected, solution.parts.diagonal(0, 1, 2), bb_totals, leaked_b)
