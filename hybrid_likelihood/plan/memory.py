"""The memory that a precompute needs, from the sizes of its largest arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..covariance.correction.probes import probes_at_once
from ..covariance.sampled import USUAL_BLOCK, block_size, least_skies
from ..model.analysis import Analysis
from ..model.survey import Survey
from ..parallel.runtime import require_memory, threads
from ..quadratic.low_response import runs_at_once
from ..quadratic.splits import allowed_products
from .engine import distinct_filters, patch_points
from .plan import Plan

_WORKSPACE = 2e7  # bytes, for libraries and small arrays
_XI_BYTES = 2**30
_PROBED_COPIES = 7  # of the whole covariance, while probes correct it


def kept_xi_matrices(plan: Plan) -> int:
    """How many Xi matrices wait for other pairs, which need the same ones if their masks are the same."""
    return 0 if len(plan.pairs) == 1 else min(int(_XI_BYTES / (8 * (plan.lmax + 1) ** 2)), 512)


@dataclass(frozen=True, eq=False)
class _Sizes:
    """Sizes in bytes. They count what maps with the same masks, beams or noise share only once."""

    survey: Survey
    plan: Plan
    auto_spectra: bool
    is_probed: bool
    may_correct: bool  # whether probes may correct the covariance, or only check it
    least_skies: int
    tolerance: float

    @property
    def _count(self) -> int:
        return len(self.plan.weights)

    @property
    def _parts(self) -> int:
        return 3 if any(one.has_noise for one in self.survey) else 1

    @property
    def _item(self) -> int:
        """Of a number in the transforms of weights and probes."""
        return np.dtype(self.plan.map_dtype).itemsize

    @property
    def _patches(self) -> int:
        return len(set(self.survey.patches()))

    @property
    def _rows(self) -> list[int]:
        return [len(self.survey.kinds(pair)) * len(own.solved) for pair, own in self.plan.pairs.items()]

    @property
    def _responses(self) -> float:
        nspectra = [len(self.survey.kinds(pair)) for pair in self.plan.pairs]
        return float(8.0 * np.dot(self._rows, nspectra) * self.plan.signal_lmax)

    @cached_property
    def _patch_rows(self) -> list[int]:
        """Of the QML's covariance of each field, in the basis of the patch."""
        points = patch_points(self.survey, self.plan.exact_lmax) if self.plan.qml_bands else 0
        return [points * (2 if spin else 1) for spin, _ in self.survey.stokes.spins]

    @property
    def _qml_filters(self) -> float:
        if not self.plan.qml_bands:
            return 0.0
        if self.plan.is_sampled:
            return 4.0 * distinct_filters(self.survey) * sum(rows**2 for rows in self._patch_rows)
        lmax = max(bands.lmax for bands in self.plan.qml_bands.values())
        size = (
            np.dtype(self.plan.low_dtype).itemsize
            * (self.survey.most_rows * (self.plan.exact_lmax + 1) * (lmax + 1)) ** 2
        )
        return float(size * distinct_filters(self.survey))

    @property
    def _weight_spectra(self) -> float:
        return float(self._item * self._count * self._patches * self.plan.weight_lmax**2)

    @property
    def _corners(self) -> float:
        """The exact covariance, which grows as the square of the number of spectra."""
        nspectra = sum(len(self.survey.kinds(pair)) for pair in self.plan.pairs)
        count = len(self.plan.exact_weights)
        return 12.0 * (count + 1) * (count + 2) * (nspectra * self.plan.exact_lmax) ** 2

    def kept(self) -> float:
        """Weights, removed modes, responses and QML filters."""
        survey, plan = self.survey, self.plan
        templates = survey.most_rows * max(len(one.templates) for one in survey)
        modes = 8 * plan.lmax**2 * (5 * ("T" in survey.stokes.name) + templates)
        maps = 4 * max(g.npix for g in survey.grids) * sum(w.kind != "equal" for w in plan.weights.values())
        return self._patches * (self._count * modes + maps) + self._count * self._responses + self._qml_filters

    def coupling(self) -> float:
        survey, plan = self.survey, self.plan
        matrices = 8 * plan.lmax * plan.signal_lmax * (2 if survey.most_rows == 1 else 6)
        return (
            self._weight_spectra
            + self._item * max(g.npix for g in survey.grids)
            + bool(self._count) * (8 * self._item * survey.max_nside * plan.weight_lmax + matrices)
        )

    def exact(self) -> float:
        """Columns of B between every two maps; and sums of their products, as the maps' number to the fourth."""
        survey, plan, nrows, nmaps = self.survey, self.plan, self.survey.most_rows, len(self.survey)
        size, basis = np.dtype(plan.low_dtype).itemsize, nrows * (plan.exact_lmax + 1) ** 2
        width, filters = max(300, nrows * 2 * plan.exact_lmax), len(plan.exact_weights) * self._patches + nmaps
        rings = (plan.exact_lmax + plan.sky_lmax) * plan.sky_lmax
        multipliers = (
            size
            * plan.exact_lmax
            * (5 * rings * filters + 8 * plan.exact_lmax**2 * filters**2 * len(survey.stokes.spins) / 2)
        )
        columns = size * (rings * 2500 * (1 + (nmaps - 1) / 6) + width * basis * nmaps * (filters + nmaps))
        splits = [(survey.splits(a), survey.splits(b)) for a, b in plan.pairs]
        terms = sum(allowed_products(*own, self.auto_spectra).sum() for own in splits) * nrows**2
        sums = 8.0 * 3 * plan.exact_lmax * ((nrows**2 * nmaps * (nmaps + 1)) ** 2 / 3 + terms**2)
        at_once = min(threads(), runs_at_once(nmaps))
        solving = 2 * size * basis**2 * bool(plan.qml_bands)
        return float(
            self._weight_spectra
            + max(solving + at_once * size * rings * 2500, multipliers + at_once * (columns + sums) + self._corners)
        )

    def _probe(self) -> float:
        """The maps, filtered a_lm and skies of one probe, and a transform's workspace."""
        survey, plan, nmaps = self.survey, self.plan, len(self.survey)
        nchannels = len({one.channel for one in survey})
        working = max(g.npix for g in survey.grids) * (nmaps + nchannels + 1) + 8 * survey.max_nside * plan.signal_lmax
        alm = plan.lmax**2 * nmaps * (self._count + 2) + 2 * nchannels * plan.signal_lmax**2
        return float(survey.most_rows * (self._item * working + 8 * alm) * bool(self._count))

    def estimating(self) -> float:
        """A map's weighted copy in double precision, its Fourier modes on the rings, and every map's a_lm."""
        survey, lmax = self.survey, self.plan.lmax
        return float(
            8
            * survey.most_rows
            * (max(g.npix for g in survey.grids) + 10 * survey.max_nside * lmax + len(survey) * lmax**2)
        )

    def sampling(self) -> float:
        """The QML's covariance with its factor; or a block of skies, their samples and the sums of those."""
        survey, plan, count = self.survey, self.plan, self._count + bool(self.plan.qml_bands)
        numbers, rows = len(survey) * survey.most_rows * count * plan.lmax**2, count * sum(self._rows)
        width = 1 if plan.allows_single else 2
        skies = block_size(width * numbers, width * rows, self.least_skies, sum(self._rows) / self.tolerance)
        block = 4 * width * ((skies + min(skies, USUAL_BLOCK)) * numbers + rows * skies**2) + 16 * rows**2 + 3e8
        tables = 72.0 * plan.weight_lmax**2 * any(choice.purify for choice in plan.weights.values())
        return self._weight_spectra + self._probe() + max(20.0 * max(self._patch_rows) ** 2, block, tables)

    def solving(self) -> float:
        """What each pair leaves behind, beside the blocks of one pair or the matrix over all of them."""
        survey, plan, count, parts = self.survey, self.plan, self._count, self._parts
        several, squares = count > 1 or bool(plan.qml_bands), [8.0 * rows**2 for rows in self._rows]
        uneven = sum(not isinstance(f.noise.variance, float) for one in survey for f in one.fields)
        weights = count * self._patches * len({id(mask) for mask in survey[0].masks})
        products = 8 * plan.lmax**2 * (weights * (weights + 1) + count * (count + 1) * uneven) / 2
        xi = (
            8
            * plan.lmax**2
            * (parts + 4 * len(survey.stokes.spins) + min(kept_xi_matrices(plan), (weights + uneven) ** 2))
        )
        shared = self._corners + bool(count) * (products + xi + 8 * max(g.npix for g in survey.grids))
        left = (count * (2 * parts + 2) + several * (parts + 1.5 * count)) * sum(
            squares
        ) + count * self._responses * 1.3
        between, stacked = parts * count * (count - 1) * self._item / 16, (count / survey.most_rows) ** 2 / 2
        one_pair = (between + several * (stacked + 3 * count) + 2) * max(squares)
        whole = 8.0 * sum(self._rows) ** 2
        probes = self._probe() * min(threads(), probes_at_once(survey)) * self.is_probed
        copies = _PROBED_COPIES if self.may_correct else 3
        return left + max(shared + max(one_pair, whole), copies * whole + 2 * count * sum(squares) + probes)


def memory_needed(analysis: Analysis, plan: Plan) -> float:
    """The peak, in bytes, beyond what the experiment already holds."""
    options = analysis.options
    sizes = _Sizes(
        analysis.survey,
        plan,
        options.auto_spectra,
        options.probes != "none",
        options.probes not in (0, "none"),
        least_skies(analysis),
        options.tolerance,
    )
    steps = (sizes.sampling(),) if plan.is_sampled else (sizes.exact(), sizes.solving())
    return float(_WORKSPACE + sizes.kept() + max(sizes.coupling(), sizes.estimating(), *steps))


def check_memory(analysis: Analysis, plan: Plan) -> None:
    """Refuse a precompute that cannot fit."""
    count = sum(len(analysis.survey.kinds(pair)) * len(own.solved) for pair, own in plan.pairs.items())
    job = f"The precompute of {count} band powers"
    job += "" if plan.qml_lmax is None else f", with the QML to l = {plan.qml_lmax},"
    remedy = "Use wider 'bins', fewer 'weights' or a lower 'qml.lmax'"
    require_memory(
        memory_needed(analysis, plan), job, remedy + (", or drop pairs under 'ranges'." if len(plan.pairs) > 1 else ".")
    )
