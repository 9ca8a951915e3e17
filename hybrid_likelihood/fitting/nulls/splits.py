"""Null tests between the splits of a channel: the spectra of their differences, in which the sky cancels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ...arrays import Array, correlation, resized, safe_ratio
from ...bandpowers.estimate import Estimate
from ...config.experiment import Experiment
from ...errors import InputError
from ...hybrid.operators import Operators
from ...hybrid.precompute import build_operators
from ...model.analysis import Analysis
from ...model.field import Field, ObservedMap
from ...model.sky import SkyModel
from ...model.sky_values import Sky, listed_maps
from ...model.survey import Survey
from ...processing.filtering import MapStream
from ...remarks import warn
from ...sphere.pixels.grids import PixelGrid
from .circular import kinds_with_measured_noise, report_circular
from .result import NullTest


@dataclass(frozen=True)
class _NullSpectra:
    """The spectra of one difference of two splits with itself, or the cross-spectra of two such differences.

    Attributes
    ----------
    differences
        The numbers of the two maps in each difference.
    """

    differences: tuple[tuple[int, int], ...]

    @property
    def is_cross(self) -> bool:
        """Whether there are two differences. Their cross-spectra have no noise to subtract."""
        return len(self.differences) == 2

    @property
    def name(self) -> str:
        names = [f"(maps[{first}] - maps[{second}])" for first, second in self.differences]
        return f"{names[0]} x {names[-1]}"


def _sky_left_in_difference(first: ObservedMap, second: ObservedMap) -> Array:
    """(b - b') / (b + b'), as (n_ell, n_rows): the share of the sky that unequal beams leave in half the difference."""
    lmax = max(first.signal_lmax, second.signal_lmax)
    first_beam = first.transfer(lmax)
    second_beam = second.transfer(lmax)
    return safe_ratio(first_beam - second_beam, first_beam + second_beam)


def _null_spectra_of(survey: Survey, splits: Sequence[int]) -> list[_NullSpectra]:
    """What is tested of some splits that share their pixels.

    Four or more splits with one beam give cross-spectra of two differences. Otherwise each difference stands alone.
    """
    have_one_beam = not any(_sky_left_in_difference(survey[splits[0]], survey[split]).any() for split in splits)
    if len(splits) < 4 or not have_one_beam:
        return [_NullSpectra((difference,)) for difference in combinations(splits, 2)]
    # Each run of four around the ring of splits gives a test. In a ring of four, the last two would repeat the first.
    ring = [*splits, *splits]
    starts = range(2) if len(splits) == 4 else range(len(splits))
    return [_NullSpectra(((ring[start], ring[start + 1]), (ring[start + 2], ring[start + 3]))) for start in starts]


def _all_null_spectra(analysis: Analysis) -> list[_NullSpectra]:
    """What is tested in all the channels. Maps are never reprojected, so only splits on one grid are subtracted."""
    survey = analysis.survey
    null_spectra = []
    channels_with_several_grids = []
    for channel, name in enumerate(analysis.fiducial.channels):
        splits_by_grid: dict[PixelGrid, list[int]] = {}
        for split in survey.splits(channel):
            splits_by_grid.setdefault(survey[split].grid, []).append(split)
        for splits in splits_by_grid.values():
            null_spectra += _null_spectra_of(survey, splits)
        if len(splits_by_grid) > 1:
            channels_with_several_grids.append(name)
    if not channels_with_several_grids and not null_spectra:
        raise InputError("No channel has two maps. Give splits, or test the channels in the estimate.")
    if channels_with_several_grids:
        message = (
            "Splits that differ in their pixels or coordinates have no null test, and some of "
            f"{' and '.join(channels_with_several_grids)} do. Make those alike, or give them different channels and "
            "test the estimate."
        )
        if not null_spectra:
            raise InputError(message)
        warn(message)
    return null_spectra


def _require_same_processing(first: ObservedMap, second: ObservedMap) -> None:
    have_one_filter = first.filtering is second.filtering
    simulations_agree = (first.noise_simulations is None) == (second.noise_simulations is None)
    # A measured noise level is that after the filter, and a stated one is that before it.
    noise_levels_agree = first.filtering is None or first.is_noise_measured == second.is_noise_measured
    if not (have_one_filter and simulations_agree and noise_levels_agree):
        raise InputError(
            "Splits that differ in their filter, or in how their noise is given, have no null test. Make those alike."
        )


def _noise_simulations_of_difference(first: MapStream | None, second: MapStream | None) -> MapStream | None:
    if first is None or second is None:
        return None
    return MapStream(min(len(first), len(second)), lambda index: (first[index] - second[index]) / 2)


def _half_difference(first: ObservedMap, second: ObservedMap) -> ObservedMap:
    """The model of (first - second) / 2, as a map of channel 0 with the mean of the two beams."""
    _require_same_processing(first, second)
    lmax = max(first.signal_lmax, second.signal_lmax)
    fields = [
        Field(
            mask=np.minimum(first_field.mask, second_field.mask),
            transfer=(first_field.transfer + second_field.transfer) / 2,
            noise=(first_field.noise + second_field.noise).scaled(1 / 4),
        )
        for first_field, second_field in zip(first.up_to(lmax).fields, second.up_to(lmax).fields, strict=True)
    ]
    dense_noises = [split.noise_covariance for split in (first, second) if split.noise_covariance is not None]
    return replace(
        first,
        channel=0,
        fields=tuple(fields),
        noise_covariance=np.sum(dense_noises, axis=0) / 4 if dense_noises else None,
        noise_simulations=_noise_simulations_of_difference(first.noise_simulations, second.noise_simulations),
    )


def _sky_of_difference(sky: SkyModel, first: ObservedMap, second: ObservedMap) -> SkyModel:
    """The sky that half the difference of two splits sees through their mean beam. It is zero if they share a beam."""
    share = _sky_left_in_difference(first, second)
    theory = {}
    for kind, cl in sky.of((first.channel, first.channel)).items():
        first_row, second_row = first.stokes.rows_of(kind)
        theory[kind] = resized(cl, len(share)) * share[:, first_row] * share[:, second_row]
    return SkyModel(first.stokes, (sky.channels[first.channel],), theory)


def _analysis_of_differences(analysis: Analysis, null_spectra: _NullSpectra) -> Analysis:
    """An analysis whose maps are the half differences. It has no QML, and its weights are chosen for those maps."""
    survey = analysis.survey
    maps = tuple(_half_difference(survey[first], survey[second]) for first, second in null_spectra.differences)
    for half_difference, (first, second) in zip(maps, null_spectra.differences, strict=True):
        if not half_difference.has_noise:
            raise InputError(f"maps[{first}] and maps[{second}] have no noise. State it.")
    first, second = null_spectra.differences[0]
    sky = _sky_of_difference(analysis.fiducial, survey[first], survey[second])
    options = replace(analysis.options, qml=False, qml_lmax=None, weights=None, auto_spectra=False)
    return Analysis(Survey(maps), sky, options)


def _circular_kinds(experiment: Experiment, null_spectra: _NullSpectra) -> set[str]:
    """The kinds of spectrum whose noise `noise: auto` measured from the difference that is tested."""
    if null_spectra.is_cross:
        return set()
    first, second = (experiment.settings["maps"][split] for split in null_spectra.differences[0])
    return kinds_with_measured_noise(first) | kinds_with_measured_noise(second)


def _tests_of(null_spectra: _NullSpectra, estimate: Estimate, expected: Estimate) -> Iterator[NullTest]:
    """A test for each kind of spectrum in the estimate of some differences."""
    pulls = (estimate.vector - expected.vector) / np.sqrt(estimate.covariance.diagonal())
    for kind in estimate.layout.held:
        rows = estimate.layout.rows[kind]
        bands = estimate.layout.bands_of(kind)
        chi2 = pulls[rows] @ np.linalg.solve(correlation(estimate.covariance[rows, rows]), pulls[rows])
        is_auto = estimate.spectra[kind].is_auto and not null_spectra.is_cross
        fsky = estimate.metadata["fsky"]
        yield NullTest.from_chi2(null_spectra.name, kind, bands, chi2=chi2, dof=len(bands), fsky=fsky, is_auto=is_auto)


class SplitTests:
    """The null tests between an experiment's splits. Call it with the experiment's maps, or with a simulation.

    Whatever cannot be tested is refused at once. The operators are made at the first call, and serve all later ones.
    """

    def __init__(self, experiment: Experiment) -> None:
        analysis = experiment.analysis
        self._first_map = analysis.survey[0]
        self._circular_tests: list[tuple[str, str]] = []  # the name and the kind of spectrum of each
        useful_spectra = []
        for null_spectra in _all_null_spectra(analysis):
            first_split, _ = null_spectra.differences[0]
            kinds = analysis.survey[first_split].stokes.spectra
            circular_kinds = _circular_kinds(experiment, null_spectra)
            self._circular_tests += [(null_spectra.name, kind) for kind in kinds if kind in circular_kinds]
            if not circular_kinds.issuperset(kinds):
                useful_spectra.append(null_spectra)
        report_circular(
            self._circular_tests,
            "'noise: auto' measured the noise of these splits from their own differences",
            "State their noise, or give four splits with one beam.",
            is_any_left=bool(useful_spectra),
        )
        self._analyses = {spectra: _analysis_of_differences(analysis, spectra) for spectra in useful_spectra}

    @cached_property
    def _operators(self) -> dict[_NullSpectra, Operators]:
        return {null_spectra: build_operators(analysis, {}) for null_spectra, analysis in self._analyses.items()}

    def __call__(self, sky: Sky) -> list[NullTest]:
        maps = listed_maps(sky, self._first_map.stokes, self._first_map.grid)
        tests: list[NullTest] = []
        for null_spectra, operators in self._operators.items():
            half_differences = [(maps[first] - maps[second]) / 2 for first, second in null_spectra.differences]
            estimate = operators.estimate(half_differences, check=False)
            tests += _tests_of(null_spectra, estimate, operators.expected)
        return [test for test in tests if (test.name, test.spectrum) not in self._circular_tests]
