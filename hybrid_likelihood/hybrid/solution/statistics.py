"""The statistics of one pair of channels, as both ways of combining them read them."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, safe_ratio
from ...model.analysis import Analysis
from ...plan.pairs import ComponentRole, PairPlan
from ...plan.plan import Plan
from ...quadratic.statistic import Statistic
from ...spectra.bands import Bands
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from ...spectra.theory import Theory
from ..results import Moments
from .deconvolution import band_response


@dataclass(frozen=True, eq=False)
class PairStatistics:
    """Each component's statistic of one pair, with its response. Dicts are keyed by the components' names."""

    plan: PairPlan
    statistics: dict[str, Statistic]
    responses: dict[str, Array]  # to each multipole, (rows, nspectra, l)
    fiducial: Theory  # the pair's spectra, by their kind
    exact_ends: dict[str, int]  # the last multipole of each component's exact covariance
    is_shared: bool  # whether the analysis has stand-ins, so that its estimators will serve other channels

    @classmethod
    def of(cls, pair: Pair, plan: Plan, moments: Moments, analysis: Analysis) -> "PairStatistics":
        names = plan.pairs[pair].roles
        statistics = {name: moments.components[name].statistics[pair] for name in names}
        responses = {name: moments.means[name][pair].response for name in names}
        wholly_analytic = set(plan.weights).difference(plan.exact_weights)
        exact_ends = {name: 0 if name in wholly_analytic else plan.exact_lmax for name in names}
        fiducial = analysis.fiducial.of(pair)
        return cls(plan.pairs[pair], statistics, responses, fiducial, exact_ends, analysis.survey.has_stand_ins)

    @property
    def names(self) -> list[str]:
        return list(self.statistics)

    @property
    def roles(self) -> dict[str, ComponentRole]:
        return self.plan.roles

    @property
    def kinds(self) -> tuple[str, ...]:
        """The pair's kinds of spectrum, such as "te"."""
        return next(iter(self.statistics.values())).kinds

    def as_between_two_maps(self, blocks: dict[tuple[str, str], Array]) -> dict[tuple[str, str], Array]:
        """The blocks (part, rows, rows') of the covariance that the weights are to be found for.

        They are the given ones, unless the pair is a stand-in with itself. The TE of one map is its ET, so their
        difference has no variance. Between two channels it has about as much as their sum, and is given that.
        """
        statistic = next(iter(self.statistics.values()))
        signs = [np.sign("teb".index(kind[1]) - "teb".index(kind[0])) for kind in self.kinds]
        if statistic.first != statistic.second or min(signs) >= 0:
            return blocks
        row_signs = {name: np.repeat(signs, len(statistic.bands)) for name, statistic in self.statistics.items()}
        return {
            (a, b): block * (1 + np.outer(row_signs[a], row_signs[b])).astype(block.dtype)
            for (a, b), block in blocks.items()
        }

    def layout(self, bands: Bands, numbers: Array) -> Layout:
        """The layout of some of these bands in every spectrum."""
        return Layout(bands.select(numbers), dict.fromkeys(self.kinds, range(len(numbers))))

    def band_response(self, name: str, bands: Bands) -> Array:
        """A component's response to the power in each of some bands, (rows, nspectra nbands)."""
        return band_response(self.responses[name], bands, self.kinds, self.fiducial)

    def convolved_rows(self, name: str) -> tuple[Array, Array]:
        """The rows that a component reports before deconvolution, and the factor on each.

        A pseudo-C_l (equation 7) is reported as it is. The QML's y_l is divided by the sum of its row of the Fisher
        matrix (equation 26).
        """
        role = self.roles[name]
        rows = self.statistics[name].rows(role.reported)
        if not role.has_fisher_matrix:
            return rows, np.ones(len(rows))
        nspectra = len(self.kinds)
        response = self.responses[name][rows].reshape(nspectra, len(role.reported), nspectra, -1)
        return rows, safe_ratio(np.ones(1), np.einsum("sbsl->sb", response).ravel())
