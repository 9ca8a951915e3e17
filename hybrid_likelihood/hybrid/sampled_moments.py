"""The stage "covariance" by simulation: for a patch's QML, pure B, map-maker's filters and simulated noise.

The same simulations complete the means that have no closed form. If they are needed only for pure B, the QML keeps its
exact mean, and its exact covariance too unless `plan.exact_reach` finds that too inaccurate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array, consecutive_slices, safe_ratio
from ..covariance.exact import NPARTS
from ..covariance.joint import Corners
from ..covariance.sampled import SampledCovariance, sample_covariance, with_control_variates, with_known_block
from ..model.analysis import Analysis
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..plan.plan import Plan
from ..plan.weight_maps import transform_weights
from ..quadratic.component import Component, Mean, StatisticName
from ..quadratic.drawn_response import drawn_responses
from ..quadratic.leftovers import correct_fitted_response, example_statistics
from ..quadratic.stacks import each_statistic
from ..quadratic.statistic import Statistic
from ..spectra.channels import Pair
from ..spectra.theory import stack_kinds
from ..sphere.pixels.products import PixelProducts
from .closed_form_moments import exact_block
from .results import Components, CouplingMeans, Moments


def _fiducial_signals(
    responses: Mapping[StatisticName, Array], statistics: Mapping[StatisticName, Statistic], fiducial: SkyModel
) -> dict[StatisticName, Array]:
    """R C for each of some responses (rows, nspectra, l), at the fiducial spectra C."""
    signals = {}
    for name, response in responses.items():
        cl = stack_kinds(fiducial.of(name[1]), statistics[name].kinds, response.shape[2])
        signals[name] = np.tensordot(response, cl, 2)
    return signals


def _responses_of(means: Mapping[StatisticName, Mean]) -> dict[StatisticName, Array]:
    return {name: mean.response for name, mean in means.items()}


def _simulated_means(sampled: SampledCovariance, known: Mapping[StatisticName, Array]) -> Array:
    """The simulations' means of the signal and of the noise, (2, rows), given the `known` ones of some statistics."""
    means = sampled.means
    assert means is not None
    if not known:
        return means
    rows = np.concatenate([np.arange(len(sampled.total))[sampled.rows[name]] for name in known])
    return with_control_variates(means, sampled.total, rows, np.hstack(list(known.values())))


def _anchored_mean(response: Array, predicted: Array, simulated: Array, variance: Array) -> Mean:
    """The mean that gives the `simulated` signal and noise (2, rows) at the fiducial, where the response `predicted`
    another signal from fewer simulations.

    A row is scaled as far as its signal stands above its scatter, and is shifted by the rest.
    """
    signal, noise = simulated
    factor = 1 + safe_ratio((signal - predicted) * predicted, predicted**2 + variance)
    return Mean(response * factor[:, None, None], noise + signal - predicted * factor)


def _anchored_means(
    responses: Mapping[StatisticName, Array],
    known_means: Mapping[StatisticName, Mean],
    sampled: SampledCovariance,
    statistics: Mapping[StatisticName, Statistic],
    fiducial: SkyModel,
) -> dict[StatisticName, Mean]:
    """The means of the statistics whose `responses` were simulated, given the means of all the others."""
    if not responses:
        return {}
    known_signals = _fiducial_signals(_responses_of(known_means), statistics, fiducial)
    known = {name: np.array([known_signals[name], mean.noise_bias]) for name, mean in known_means.items()}
    simulated = _simulated_means(sampled, known)
    variances = sampled.total.diagonal()
    means = {}
    for name, predicted in _fiducial_signals(responses, statistics, fiducial).items():
        rows = sampled.rows[name]
        means[name] = _anchored_mean(responses[name], predicted, simulated[:, rows], variances[rows])
    return means


def _with_true_filter(
    analysis: Analysis, components: Sequence[Component], means: Mapping[StatisticName, Mean], sampled: SampledCovariance
) -> tuple[dict[StatisticName, Mean], SampledCovariance]:
    """The means with what a fitted filter misses in the user's simulations, and the covariance with that error."""
    count = analysis.survey.example_count
    statistics = each_statistic(components)
    examples = example_statistics(components, analysis.survey, count)
    signals = _fiducial_signals(_responses_of(means), statistics, analysis.fiducial)
    errors = np.zeros((count, len(sampled.total)))
    true_means = {}
    for name, mean in means.items():
        true_means[name], errors[:, sampled.rows[name]] = correct_fitted_response(
            mean, statistics[name], examples[name], signals[name]
        )
    return true_means, replace(sampled, total=sampled.total + errors.T @ errors)


def _with_noise_bias_error(
    sampled: SampledCovariance, statistics: Mapping[StatisticName, Statistic], survey: Survey
) -> SampledCovariance:
    """The covariance with the error of a noise bias that is the mean of n simulations: 1 / n of the noise's term."""
    total = sampled.total.copy()
    parts = dict(sampled.parts)
    pair_rows = consecutive_slices({pair: terms.shape[1] for pair, terms in sampled.parts.items()})
    for pair, rows in pair_rows.items():
        statistic = next(statistic for name, statistic in statistics.items() if name[1] == pair)
        biased_maps = [survey[term.i] for term in statistic.terms if term.i == term.j]
        counts = [len(observed.noise_simulations) for observed in biased_maps if observed.noise_simulations]
        if counts:
            total[rows, rows] += parts[pair][2] / min(counts)
            parts[pair] = parts[pair] * np.array([1, 1, 1 + 1 / min(counts)])[:, None, None]
    return replace(sampled, total=total, parts=parts)


def _with_error_of_means(sampled: SampledCovariance, qml: Component, means: Mapping[Pair, Mean]) -> SampledCovariance:
    """The covariance with the Monte Carlo error of the QML's exact `means`, which their small scales leave."""
    rows = np.r_[*(sampled.rows[qml.name, pair] for pair in qml.statistics)]
    errors = np.hstack([means[pair].uncertainty[qml.name] for pair in qml.statistics])
    total = sampled.total.copy()
    total[np.ix_(rows, rows)] += errors.T @ errors
    return replace(sampled, total=total)


def _with_exact_covariance(sampled: SampledCovariance, qml: Component, corners: Corners) -> SampledCovariance:
    """The sampled covariance with the QML's exact one in its place."""

    def parts_between(first: Pair, second: Pair) -> Array:
        left, right = qml.statistics[first], qml.statistics[second]
        corner = corners[(qml.name, first), (qml.name, second)]
        return np.array([right.bin_all(left.bin_all(part).transpose(1, 2, 0)).T for part in corner])

    pairs = list(qml.statistics)
    exact = np.block([[parts_between(first, second).sum(axis=0) for second in pairs] for first in pairs])
    rows = np.r_[*(sampled.rows[qml.name, pair] for pair in pairs)]
    total = with_known_block(sampled.total, rows, exact)

    # The parts only share the total out, so it is enough that their variances are exact.
    parts = dict(sampled.parts)
    pair_rows = consecutive_slices({pair: terms.shape[1] for pair, terms in parts.items()})
    for pair in pairs:
        places = np.r_[sampled.rows[qml.name, pair]] - pair_rows[pair].start
        variances = parts[pair].diagonal(0, 1, 2)
        exact_variances = parts_between(pair, pair).diagonal(0, 1, 2).clip(0)
        factors = np.ones(variances.shape)
        factors[:, places] = np.sqrt(safe_ratio(exact_variances, variances[:, places]))
        parts[pair] = parts[pair] * factors[:, :, None] * factors[:, None, :]
    return replace(sampled, total=total, parts=parts)


def sampled_moments(
    analysis: Analysis, plan: Plan, components: Components, coupling: CouplingMeans, products: PixelProducts
) -> tuple[Moments, SampledCovariance]:
    """The components with their final means, and the covariance between all their statistics."""
    survey = analysis.survey
    transform_weights(analysis, plan, products)
    exact = {name: components[name] for name in plan.exact_components}
    corners, exact_means, b_responses = exact_block(analysis, plan, exact, {}, products) if exact else ({}, {}, {})
    known_means = coupling.means | exact_means
    components = {name: component.trimmed() for name, component in components.items()}
    all_components = list(components.values())
    statistics = each_statistic(all_components)
    dtype = np.float32 if plan.allows_single else np.float64

    responses = {}
    without_mean = [component for component in all_components if component.name not in known_means]
    if without_mean:
        responses = drawn_responses(
            without_mean,
            survey,
            analysis.fiducial,
            products,
            signal_lmax=plan.signal_lmax,
            tolerance=analysis.options.tolerance,
            dtype=dtype,
        )
    reported = {pair: pair_plan.reported for pair, pair_plan in plan.pairs.items()}
    has_noise_simulations = any(observed.noise_simulations for observed in survey)
    wants_means = bool(responses) or has_noise_simulations
    trusted = () if plan.is_exact_block_rough else exact
    sampled = sample_covariance(
        all_components, analysis, reported, plan.signal_lmax, dtype, exact=trusted, wants_means=wants_means
    )
    for name, qml in exact.items():
        if name in trusted:
            sampled = _with_exact_covariance(sampled, qml, corners)
        sampled = _with_error_of_means(sampled, qml, exact_means[name])

    means = {(name, pair): mean for name, by_pair in known_means.items() for pair, mean in by_pair.items()}
    if has_noise_simulations:
        _, noise_means = _simulated_means(sampled, {})
        means = {name: Mean(mean.response, noise_means[sampled.rows[name]]) for name, mean in means.items()}
    means |= _anchored_means(responses, means, sampled, statistics, analysis.fiducial)
    if survey.example_count:
        means, sampled = _with_true_filter(analysis, all_components, means, sampled)
    if has_noise_simulations:
        sampled = _with_noise_bias_error(sampled, statistics, survey)
    if wants_means:
        sampled = replace(sampled, sampling=replace(sampled.sampling, mean_error=sampled.sampling.skies**-0.5))

    moments = Moments(
        components=components,
        means={name: {pair: means[name, pair] for pair in components[name].statistics} for name in components},
        nparts=NPARTS if any(observed.has_noise for observed in survey) else 1,
        b_responses=b_responses,
    )
    return moments, sampled
