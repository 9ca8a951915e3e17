"""The components' means and covariance by simulation: for a patch's QML, pure B, filters and simulated noise."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, resized, safe_ratio
from ..covariance.sampled import Name, SampledCovariance, sample_covariance
from ..model.analysis import Analysis
from ..model.survey import Survey
from ..parallel.runtime import track
from ..pcl.pure_response import purify_means
from ..plan.plan import Plan
from ..qml.component import patch_component
from ..quadratic.component import Component, Mean
from ..quadratic.drawn_response import drawn_responses
from ..quadratic.leftovers import corrected, example_statistics
from ..quadratic.stacks import each_statistic
from ..quadratic.statistic import Statistic
from ..spectra.channels import Pair
from ..spectra.theory import Theory
from ..sphere.pixels.products import PixelProducts
from .moments import Moments, pcl_component, pcl_mean

_RIDGE = 1e-2  # on the correlations of the statistics whose means are known, so that their small faults do not grow


def _signal_mean(response: Array, statistic: Statistic, spectra: Theory) -> Array:
    """R C."""
    return np.tensordot(response, [resized(spectra.get(k, np.zeros(1)), response.shape[2]) for k in statistic.kinds], 2)


def _has_closed_form(analysis: Analysis, plan: Plan, name: str) -> bool:
    survey = analysis.survey
    if any(one.filtering or one.fine_nside for one in survey):
        return False
    return not (
        plan.weights[name].purify and any(one.templates[:, -2:].any() for one in survey if "U" in one.stokes.name)
    )


def _drawn_means(sampled: SampledCovariance, known: Mapping[Name, Array]) -> Array:
    """The means of signal and noise, (2, rows), less what their errors share with those of the `known` ones."""
    means = np.array([sampled.signal, sampled.noise])
    if not known or len(known) == len(sampled.rows):
        return means
    rows = np.concatenate([np.arange(len(sampled.total))[sampled.rows[name]] for name in known])
    block = sampled.total[np.ix_(rows, rows)]
    sigma, errors = np.sqrt(block.diagonal()), means[:, rows] - np.hstack(list(known.values()))
    factor = scipy.linalg.cho_factor(correlation(block) + _RIDGE * np.eye(len(rows)), overwrite_a=True)
    shifts = np.zeros(means.shape)
    shifts[:, rows] = scipy.linalg.cho_solve(factor, (errors / sigma).T).T / sigma
    return np.asarray(means - shifts @ sampled.total)


def _pinned(response: Array, predicted: Array, drawn: Array, variance: Array) -> Mean:
    """The mean that gives the `drawn` signal and noise at the fiducial, which rest on more skies than the response.

    A row is scaled as far as its signal stands above its scatter, and shifted by the rest.
    """
    change = safe_ratio((drawn[0] - predicted) * predicted, predicted**2 + variance)
    return Mean(response * (1 + change)[:, None, None], drawn[1] + drawn[0] - predicted * (1 + change))


def _add_bias_error(sampled: SampledCovariance, components: Mapping[str, Component], survey: Survey) -> None:
    """A noise bias that is the mean of n simulations has 1 / n of the noise's covariance."""
    for pair, parts in sampled.parts.items():
        names = [name for name in sampled.rows if name[1] == pair]
        own = {term.i for term in components[names[0][0]].statistics[pair].terms if term.i == term.j}
        if counts := [len(given) for i in own if (given := survey[i].noise_simulations)]:
            rows = slice(sampled.rows[names[0]].start, sampled.rows[names[-1]].stop)
            sampled.total[rows, rows] += parts[2] / min(counts)
            parts[2] *= 1 + 1 / min(counts)


def sample_moments(analysis: Analysis, plan: Plan, products: PixelProducts) -> tuple[Moments, SampledCovariance]:
    """A mean is exact wherever it has a closed form."""
    survey, fiducial, options = analysis.survey, analysis.fiducial, analysis.options
    components: dict[str, Component] = {}
    means: dict[str, dict[Pair, Mean]] = {}
    for name in track(list(plan.weights), "Coupling matrices"):
        component = pcl_component(analysis, plan, name, products)
        if _has_closed_form(analysis, plan, name):
            means[name] = pcl_mean(component, analysis, plan, products)[0]
            if plan.weights[name].purify:
                purify_means(means[name], component, survey, plan.signal_lmax)
        components[name] = component.trimmed()
    if plan.qml_bands:
        ranges = {"basis_lmax": plan.exact_lmax, "signal_lmax": plan.signal_lmax}
        qml = patch_component(survey, fiducial, plan.qml_bands, options.auto_spectra, products, **ranges)
        components[qml.name] = qml

    dtype, responses = np.float32 if plan.allows_single else np.float64, {}
    if others := [one for name, one in components.items() if name not in means]:
        limits = {"signal_lmax": plan.signal_lmax, "tolerance": options.tolerance, "dtype": dtype}
        responses = drawn_responses(others, survey, fiducial, products, **limits)  # type: ignore[arg-type]
    reported = {pair: own.reported for pair, own in plan.pairs.items()}
    sampled = sample_covariance(list(components.values()), analysis, reported, plan.signal_lmax, dtype)

    statistics = each_statistic(list(components.values()))

    def predicted(key: Name, response: Array) -> Array:
        return _signal_mean(response, statistics[key], fiducial.of(key[1]))

    is_given = any(one.noise_simulations for one in survey)
    found = {(name, pair): mean for name, by_pair in means.items() for pair, mean in by_pair.items()}
    found = {key: Mean(m.response, sampled.noise[sampled.rows[key]]) if is_given else m for key, m in found.items()}
    known = {key: np.array([predicted(key, mean.response), mean.noise_bias]) for key, mean in found.items()}
    drawn, variance = _drawn_means(sampled, known), sampled.total.diagonal()
    for key, response in responses.items():
        found[key] = _pinned(
            response, predicted(key, response), drawn[:, sampled.rows[key]], variance[sampled.rows[key]]
        )
    if count := survey.example_count:
        values, errors = example_statistics(list(components.values()), survey, count), np.zeros((count, len(variance)))
        for key, mean in found.items():
            found[key], errors[:, sampled.rows[key]] = corrected(
                mean, statistics[key], values[key], predicted(key, mean.response)
            )
        sampled.total[:] += errors.T @ errors
    if is_given:
        _add_bias_error(sampled, components, survey)
    means = {name: {pair: found[name, pair] for pair in one.statistics} for name, one in components.items()}
    if responses or is_given:
        sampled = replace(sampled, sampling=replace(sampled.sampling, mean_error=sampled.sampling.skies**-0.5))
    return Moments(components, means, {}, {}, 3 if any(one.has_noise for one in survey) else 1), sampled
