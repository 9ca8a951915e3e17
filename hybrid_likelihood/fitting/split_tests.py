"""Null tests between the splits of a channel: the spectra of their differences, in which the sky cancels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ..arrays import Array, correlation, safe_ratio
from ..bandpowers.estimate import Estimate, require_cmb
from ..config.experiment import Experiment
from ..errors import InputError
from ..hybrid.precompute import build_operators
from ..model.analysis import Analysis
from ..model.field import Field, Noise, ObservedMap
from ..model.sky import SkyModel
from ..model.sky_values import Sky, as_sky, listed_maps
from ..model.survey import Survey
from ..processing.filtering import MapStream
from .nulls.channels import channel_tests
from .nulls.circular import kinds_with_measured_noise, report_circular
from .nulls.result import NullTest

Difference = tuple[int, int]  # the numbers of two maps


def _quarter_sum(first: Any, second: Any) -> Any:
    given = [one for one in (first, second) if one is not None]
    return sum(given) / 4 if given else None


def _noise(first: Noise, second: Noise) -> Noise:
    return (first + second).scaled(1 / 4)


def _half_difference(first: ObservedMap, second: ObservedMap) -> ObservedMap:
    """As a map of channel 0, with the mean of the two beams."""
    if first.grid != second.grid:
        raise InputError("Splits that differ in their pixels or coordinates have no null test. Make those alike.")
    fields = tuple(
        Field(np.minimum(a.mask, b.mask), (a.transfer + b.transfer) / 2, _noise(a.noise, b.noise))
        for a, b in zip(first.fields, second.fields, strict=True)
    )
    ours, theirs, given = first.noise_simulations, second.noise_simulations, None
    if (
        first.filtering is not second.filtering
        or (ours is None) != (theirs is None)
        or (first.filtering and first.is_noise_measured != second.is_noise_measured)
    ):
        raise InputError(
            "Splits that differ in their filter, or in how their noise is given, have no null test. Make those alike."
        )
    if ours is not None and theirs is not None:
        given = MapStream(min(len(ours), len(theirs)), lambda k: (ours[k] - theirs[k]) / 2)
    dense = _quarter_sum(first.noise_covariance, second.noise_covariance)
    return replace(first, channel=0, fields=fields, noise_covariance=dense, noise_simulations=given)


def _leftover(first: ObservedMap, second: ObservedMap) -> Array:
    """The share of the sky's a_lm that unequal beams leave in the difference, (l, nrows)."""
    a, b = (one.transfer(first.signal_lmax) for one in (first, second))
    return safe_ratio(a - b, a + b)


def _designs(survey: Survey, splits: Sequence[int]) -> Iterator[list[Difference]]:
    """Two differences of four maps, whose cross-spectrum needs no noise model; or else each difference alone."""
    if len(splits) < 4 or any(_leftover(survey[splits[0]], survey[i]).any() for i in splits):
        yield from ([pair] for pair in combinations(splits, 2))
        return
    ring = [*splits, *splits]
    for k in range(len(splits) if len(splits) > 4 else 2):
        yield [(ring[k], ring[k + 1]), (ring[k + 2], ring[k + 3])]


def _null_analysis(analysis: Analysis, differences: Sequence[Difference]) -> Analysis:
    survey, sky = analysis.survey, analysis.fiducial
    first, second = (survey[i] for i in differences[0])
    share, rows = _leftover(first, second), sky.stokes.harmonics.index
    theory = {
        kind: cl[: len(share)] * share[:, rows(kind[0])] * share[:, rows(kind[1])]
        for kind, cl in sky.of((first.channel, first.channel)).items()
    }
    maps = tuple(_half_difference(survey[i], survey[j]) for i, j in differences)
    if not all(one.has_noise for one in maps):
        raise InputError(f"maps[{differences[0][0]}] and maps[{differences[0][1]}] have no noise. State it.")
    options = replace(analysis.options, qml=False, qml_lmax=None, weights=None, auto_spectra=False)
    return Analysis(Survey(maps), SkyModel(sky.stokes, (sky.channels[first.channel],), theory), options)


def _name(differences: Sequence[Difference]) -> str:
    return " x ".join(f"(maps[{i}] - maps[{j}])" for i, j in (differences[0], differences[-1]))


def _tests_of(name: str, found: Estimate, expected: Estimate, is_auto: bool) -> Iterator[NullTest]:
    pulls = (found.vector - expected.vector) / np.sqrt(found.covariance.diagonal())
    for kind in found.layout.held:
        rows, bands = found.layout.rows[kind], found.layout.bands_of(kind)
        chi2 = pulls[rows] @ np.linalg.solve(correlation(found.covariance[rows, rows]), pulls[rows])
        is_square = is_auto and kind[0] == kind[1]
        fsky = found.metadata["fsky"]
        yield NullTest.from_chi2(name, kind, bands, chi2=chi2, dof=len(bands), fsky=fsky, is_auto=is_square)


class SplitTests:
    """The operators of an experiment's differences, made once for any number of skies."""

    def __init__(self, experiment: Experiment) -> None:
        self._analysis = analysis = experiment.analysis
        survey = analysis.survey
        designs = [own for c in range(len(experiment.channels)) for own in _designs(survey, survey.splits(c))]
        measured = [kinds_with_measured_noise(entry) for entry in experiment.settings["maps"]]
        self._circular: list[tuple[str, str]] = []  # the name and the spectrum of each such test
        useful = []
        for design in designs:
            first, second = design[0]
            # The cross-spectrum of two differences has no noise to subtract.
            subtracted = measured[first] | measured[second] if len(design) == 1 else set()
            kinds = [kind for kind in survey.stokes.spectra if kind in subtracted]
            self._circular += [(_name(design), kind) for kind in kinds]
            if len(kinds) < len(survey.stokes.spectra):
                useful.append(design)
        report_circular(
            self._circular,
            "'noise: auto' measured the noise of these splits from their own differences",
            "State their noise, or give four splits with one beam.",
            is_any_left=bool(useful),
        )
        self._operators = [(design, build_operators(_null_analysis(analysis, design), {})) for design in useful]

    def __call__(self, sky: Sky) -> list[NullTest]:
        maps = listed_maps(sky, self._analysis.survey[0].stokes, self._analysis.survey[0].grid)
        out: list[NullTest] = []
        for differences, operators in self._operators:
            found = operators.estimate(
                as_sky(
                    [np.atleast_2d(maps[i] - maps[j]) / 2 for i, j in differences],
                    [self._analysis.survey[i].grid for i, _ in differences],
                ),
                check=False,
            )
            tests = _tests_of(_name(differences), found, operators.expected, len(differences) == 1)
            out += [test for test in tests if (test.name, test.spectrum) not in self._circular]
        return out


def null_tests(
    source: Estimate | Experiment, *, priors: Mapping[str, Any] | None = None, **options: Any
) -> list[NullTest]:
    """The differences of an estimate's channels, or of the splits of each channel in an experiment's maps.

    An estimate takes the options of `SpectrumLikelihood`, whose nuisance parameters are fitted, and `priors` for those.
    A test is left out if `noise: auto` measured the noise from the difference that it tests, since it could not fail.
    """
    if isinstance(source, Experiment):
        source.analysis.fiducial.require_cmb("null_tests")
        if priors or options:
            raise InputError("The differences of splits depend on no nuisance parameter. Give the experiment alone.")
        if len(source.analysis.survey) == len(source.channels):
            raise InputError("No channel has two maps. Give splits, or test the channels in the estimate.")
        sky = source.read_maps()
        return SplitTests(source)(sky)
    if not isinstance(source, Estimate):
        raise InputError(f"The source is a {type(source).__name__}. Give an Estimate or an Experiment.")
    require_cmb(source, "null_tests")
    if len(source.pair_rows) < 2 or not (found := channel_tests(source, priors, options)):
        raise InputError("No two channels have their own spectra in the same bands. For splits, give the experiment.")
    return found
