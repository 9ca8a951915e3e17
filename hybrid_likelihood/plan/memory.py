"""The memory that a precompute needs, from the sizes of its largest arrays.

Every size is in bytes. A factor of 8 is a number in double precision, or half of a complex one: a_lm up to lmax
take about 8 lmax^2. The other factors count the arrays that a step holds at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..covariance.sampled import USUAL_BLOCK, block_size, least_simulations
from ..filters.edges import TAIL_LMAX
from ..model.analysis import Analysis
from ..model.field import ObservedMap
from ..model.survey import Survey
from ..parallel.runtime import require_memory, threads
from ..parallel.sharing import maps_at_once
from ..quadratic.runs import runs_at_once
from ..quadratic.splits import allowed_products
from ..sphere.pixels.products import CONVOLVED_BYTES
from .engine import patch_points, qml_filter_count
from .plan import Plan

#: A default takes a costlier course only within this memory. It is fixed, so that no result depends on the machine.
DEFAULT_BUDGET = 8 * 2**30

_WORKSPACE = 2e7  # for libraries and small arrays
_SAMPLING_WORKSPACE = 3e8
_XI_BYTES = 2**30  # for the Xi matrices that are kept between pairs
_MOST_XI_MATRICES = 512
# Copies of the covariance over all pairs, while probes correct it and while they only check it.
_COPIES_TO_CORRECT = 7
_COPIES_TO_CHECK = 3


def xi_capacity(plan: Plan) -> int:
    """How many Xi matrices there is room for."""
    return min(int(_XI_BYTES / (8 * (plan.lmax + 1) ** 2)), _MOST_XI_MATRICES)


def kept_xi_matrices(plan: Plan) -> int:
    """How many Xi matrices wait for other pairs, which need the same ones if their masks are the same."""
    return 0 if len(plan.pairs) == 1 else xi_capacity(plan)


def band_power_counts(survey: Survey, plan: Plan) -> list[int]:
    """How many band powers each pair solves for."""
    return [len(survey.kinds(pair)) * len(pair_plan.solved) for pair, pair_plan in plan.pairs.items()]


@dataclass(frozen=True, eq=False)
class _Sizes:
    """The sizes of a precompute's arrays. What maps with the same masks, beams or noise share is counted once."""

    analysis: Analysis
    plan: Plan

    @property
    def _survey(self) -> Survey:
        return self.analysis.survey

    @property
    def _nweights(self) -> int:
        return len(self.plan.weights)

    @property
    def _map_item(self) -> int:
        """The size of a number in the transforms of weights and probes."""
        return np.dtype(self.plan.map_dtype).itemsize

    @property
    def _most_pixels(self) -> int:
        return max(observed.grid.npix for observed in self._survey)

    @property
    def _nside(self) -> int:
        return self._survey.max_nside

    @cached_property
    def _patches(self) -> list[ObservedMap]:
        """One map from each group that shares its weights."""
        return [self._survey[number] for number in set(self._survey.patches())]

    @cached_property
    def _band_power_counts(self) -> list[int]:
        return band_power_counts(self._survey, self.plan)

    @property
    def _spectrum_counts(self) -> list[int]:
        return [len(self._survey.kinds(pair)) for pair in self.plan.pairs]

    @cached_property
    def _patch_qml_rows(self) -> list[int]:
        """The order of the QML's covariance of each field, in the basis of the patch."""
        has_points = self.plan.qml_bands and self.plan.has_patch_qml
        points = patch_points(self._survey, self.plan.exact_lmax) if has_points else 0
        return [2 * points if spin else points for spin, _ in self._survey.stokes.spins]

    def _responses(self) -> float:
        """The responses of all the weights to every multipole."""
        rows_times_spectra = np.dot(self._band_power_counts, self._spectrum_counts)
        return float(8.0 * self._nweights * rows_times_spectra * self.plan.signal_lmax)

    def _qml_filters(self) -> float:
        plan = self.plan
        if not plan.qml_bands:
            return 0.0
        if plan.has_patch_qml:
            filter_size = 4 * sum(rows**2 for rows in self._patch_qml_rows)
        else:
            lmax = max(bands.lmax for bands in plan.qml_bands.values())
            entries = (self._survey.most_rows * (plan.exact_lmax + 1) * (lmax + 1)) ** 2
            filter_size = np.dtype(plan.low_dtype).itemsize * entries
        return float(filter_size * qml_filter_count(self._survey))

    def _weight_transforms(self) -> float:
        return float(self._map_item * self._nweights * len(self._patches) * self.plan.weight_lmax**2)

    def _exact_covariance(self) -> float:
        """Three parts for every two components, which grow as the square of the number of spectra."""
        ncomponents = len(self.plan.exact_weights) + 1
        nblocks = ncomponents * (ncomponents + 1) / 2
        return 8.0 * 3 * nblocks * (sum(self._spectrum_counts) * self.plan.exact_lmax) ** 2

    def _probe(self) -> float:
        """The maps, filtered a_lm and sky of one probe, and a transform's workspace."""
        if not self._nweights:
            return 0.0
        survey = self._survey
        plan = self.plan
        nchannels = len(self.analysis.fiducial.channels)
        pixels = sum(observed.grid.npix for observed in survey) + (nchannels + 1) * self._most_pixels
        ring_modes = 8 * self._nside * plan.signal_lmax
        alm = len(survey) * (self._nweights + 2) * plan.lmax**2 + 2 * nchannels * plan.signal_lmax**2
        return float(survey.most_rows * (self._map_item * (pixels + ring_modes) + 8 * alm))

    def kept(self) -> float:
        """What lasts through every stage: the weights, the modes that they remove, the responses and QML filters."""
        survey = self._survey
        nmodes = survey.most_rows * max(len(observed.templates) for observed in survey)
        if "T" in survey.stokes.name:
            nmodes += 5  # the monopole, the three dipoles and the weight itself
        modes = 8 * self.plan.lmax**2 * nmodes * self._nweights * len(self._patches)
        nmaps = len(survey.stokes.spins) * sum(choice.kind != "equal" for choice in self.plan.weights.values())
        maps = 4 * nmaps * sum(observed.grid.npix for observed in self._patches)
        return modes + maps + self._responses() + self._qml_filters()

    def coupling(self) -> float:
        """The weights' transforms, a further transform's workspace, and the coupling matrices of one weight."""
        plan = self.plan
        size = self._weight_transforms() + self._map_item * self._most_pixels
        if self._nweights:
            nmatrices = 2 if self._survey.most_rows == 1 else 6
            size += 8 * self._map_item * self._nside * plan.weight_lmax + 8 * nmatrices * plan.lmax * plan.signal_lmax
        return size

    def _wick_sums(self) -> float:
        """The sums of products of B for one run of multipoles, which go as the fourth power of the number of maps."""
        survey = self._survey
        auto_spectra = self.analysis.options.auto_spectra
        map_pairs = [allowed_products(survey.splits(a), survey.splits(b), auto_spectra) for a, b in self.plan.pairs]
        nterms = sum(allowed.sum() for allowed in map_pairs) * survey.most_rows**2
        nblocks = survey.most_rows**2 * len(survey) * (len(survey) + 1)
        return float(8.0 * 3 * self.plan.exact_lmax * (nblocks**2 / 3 + nterms**2))

    def _edge_maps(self, nfilters: int) -> float:
        """The maps from which `filters.edges` finds the variance of the small scales, for some filters."""
        stokes = self._survey.stokes
        if self.plan.signal_lmax <= self.plan.sky_lmax:
            return 0.0
        lmax = min(TAIL_LMAX[stokes.name], self.plan.signal_lmax) + 2 * self.plan.exact_lmax
        nmaps = nfilters * sum(4 if spin else 1 for spin, _ in stokes.spins)
        return float(min(2 * lmax**2 * self._map_item * nmaps, CONVOLVED_BYTES))

    def exact(self) -> float:
        """The QML's inversion; or else the columns of B between every two maps, and the sums of their products."""
        survey = self._survey
        lmax = self.plan.exact_lmax
        nmaps = len(survey)
        item = np.dtype(self.plan.low_dtype).itemsize
        nmodes = survey.most_rows * (lmax + 1) ** 2
        nfilters = len(self.plan.exact_weights) * len(self._patches) + nmaps
        ring_modes = (lmax + self.plan.sky_lmax) * self.plan.sky_lmax
        at_once = min(threads(), runs_at_once(nmaps))
        transform_workspace = 2500 * item * ring_modes

        inversion = at_once * transform_workspace
        if self.plan.qml_bands:
            inversion += 2 * item * nmodes**2

        # Between two filters each field has a matrix for the signal and one for the noise, and Q and U have two more.
        nmatrices = sum(4 if spin else 2 for spin, _ in survey.stokes.spins)
        between_filters = 4 * lmax**2 * nfilters**2 * nmatrices
        to_sky = 5 * ring_modes * nfilters * len(survey.stokes.spins)
        multipliers = item * lmax * (to_sky + between_filters) + self._edge_maps(nfilters)
        ncolumns = max(300, 2 * survey.most_rows * lmax)
        columns = transform_workspace * (1 + (nmaps - 1) / 6) + item * ncolumns * nmodes * nmaps * (nfilters + nmaps)
        summation = multipliers + at_once * (columns + self._wick_sums()) + self._exact_covariance()
        return float(self._weight_transforms() + max(inversion, summation))

    def estimating(self) -> float:
        """A map's weighted copy in double precision, its Fourier modes on the rings, and every map's a_lm."""
        survey = self._survey
        lmax = self.plan.lmax
        return float(8 * survey.most_rows * (self._most_pixels + 10 * self._nside * lmax + len(survey) * lmax**2))

    def sampling(self) -> float:
        """The QML's covariance with its factor; or a block of simulations, their samples and the sums of those."""
        survey = self._survey
        plan = self.plan
        ncomponents = self._nweights + (1 if plan.qml_bands else 0)
        numbers = len(survey) * survey.most_rows * ncomponents * plan.lmax**2  # in one filtered simulation
        nrows = ncomponents * sum(self._band_power_counts)
        words = 1 if plan.allows_single else 2  # of 4 bytes in each number
        least_pairs = sum(self._band_power_counts) / self.analysis.options.tolerance
        count = block_size(words * numbers, words * nrows, least_simulations(self.analysis), least_pairs)

        simulations = 4 * words * (count + min(count, USUAL_BLOCK)) * numbers
        samples = 4 * words * nrows * count**2
        block = simulations + samples + 16 * nrows**2 + _SAMPLING_WORKSPACE
        qml_covariance = 20.0 * max(self._patch_qml_rows) ** 2
        has_pure_b = any(choice.purify for choice in plan.weights.values())
        wigner_tables = 72.0 * plan.weight_lmax**2 if has_pure_b else 0.0
        return self._weight_transforms() + self._probe() + max(qml_covariance, block, wigner_tables)

    def _analytic_covariance(self, nparts: int) -> float:
        """The transforms of products of weights, and the Xi matrices that are made from them."""
        if not self._nweights:
            return 0.0
        survey = self._survey
        nuneven = sum(not isinstance(field.noise.variance, float) for observed in survey for field in observed.fields)
        nmaps = self._nweights * len(self._patches) * len(set(survey[0].footprint))
        nproducts = (nmaps * (nmaps + 1) + self._nweights * (self._nweights + 1) * nuneven) / 2
        nedge_maps = self._nweights * len(self._patches) if "U" in survey.stokes.name else 0
        nproducts += nedge_maps * (nedge_maps + 1) / 2
        nkept = min(kept_xi_matrices(self.plan), (nmaps + nuneven) ** 2)
        nmatrices = nparts + 4 * len(survey.stokes.spins) + nkept
        return 8 * self.plan.lmax**2 * (nproducts + nmatrices) + (8 + self._map_item * nedge_maps) * self._most_pixels

    def solving(self) -> float:
        """The pairs' solutions, beside the blocks of one pair or the probes of the covariance over all pairs."""
        survey = self._survey
        nweights = self._nweights
        nparts = 3 if any(observed.has_noise for observed in survey) else 1
        matrix_sizes = [8.0 * count**2 for count in self._band_power_counts]
        whole_covariance = 8.0 * sum(self._band_power_counts) ** 2

        # These count matrices of a pair's size: those that every pair leaves, and those of the pair in hand.
        kept_matrices = nweights * (2 * nparts + 2.0)
        working_matrices = 2 + nparts * nweights * (nweights - 1) * self._map_item / 16
        if nweights > 1 or self.plan.qml_bands:
            kept_matrices += nparts + 1.5 * nweights
            working_matrices += (nweights / survey.most_rows) ** 2 / 2 + 3 * nweights
        solutions = kept_matrices * sum(matrix_sizes) + 1.3 * self._responses()
        blocks = max(working_matrices * max(matrix_sizes), whole_covariance)
        combination = self._exact_covariance() + self._analytic_covariance(nparts) + blocks

        probes = self.analysis.options.probes
        copies = _COPIES_TO_CHECK if probes in (0, "none") else _COPIES_TO_CORRECT
        check = copies * whole_covariance + 2 * nweights * sum(matrix_sizes)
        if probes != "none":
            check += self._probe() * min(threads(), maps_at_once(survey.value_count))
        return solutions + max(combination, check)


def memory_needed(analysis: Analysis, plan: Plan) -> float:
    """The peak memory of a precompute in bytes, beyond what the experiment already holds."""
    sizes = _Sizes(analysis, plan)
    steps = [sizes.coupling(), sizes.estimating()]
    steps.append(sizes.sampling() if plan.is_sampled else sizes.solving())
    if plan.exact_components:
        steps.append(sizes.exact())
    return float(_WORKSPACE + sizes.kept() + max(steps))


def check_memory(analysis: Analysis, plan: Plan) -> None:
    """Refuse a precompute that cannot fit in memory."""
    job = f"The precompute of {sum(band_power_counts(analysis.survey, plan))} band powers"
    if plan.qml_lmax is not None:
        job += f", with the QML to l = {plan.qml_lmax},"
    remedy = "Use wider 'bins', fewer 'weights' or a lower 'qml.lmax'"
    if len(plan.pairs) > 1:
        remedy += ", or drop pairs under 'ranges'"
    require_memory(memory_needed(analysis, plan), job, f"{remedy}.")
