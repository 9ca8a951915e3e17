"""From the terms' moments to the operators of all pairs of channels."""

from dataclasses import replace

import numpy as np

from ....arrays import Array
from ....bandpowers.shared.factored import FactoredEstimator
from ....bandpowers.shared.factored_estimate import FactoredBands, FactoredEstimate
from ....bandpowers.shared.source_covariance import CROSS, NOISE, SIGNAL, SourceCovariance
from ....qml.component import fisher_matrix
from ....spectra.channels import Pair
from ....spectra.layout import Layout
from ....spectra.theory import resized_theory, stack_kinds
from ...solution.factored_operators import FactoredOperators
from ...solution.offsets import offsets
from ..design import COMPONENT, CONVOLVED, Design, SharedEstimator
from ..offsets import channel_offsets
from .amplitudes import AmplitudeFinder, mean_shifts
from .tensors import TermMoments, in_cells
from .terms import STAND_IN, Terms


def _layouts(design: Design, estimator: SharedEstimator) -> dict[Pair, Layout]:
    """The rows that each pair reports of an estimator's bands. A pair with none is left out."""
    bands = estimator.rebinning.bands
    layouts = {}
    for pair in design.sharing.pairs:
        spectra = design.analysis.fiducial.spectra_of(pair)
        layout = Layout(
            bands, {kind: design.sharing.ranges.span(spectrum, bands) for kind, spectrum in spectra.items()}
        )
        if layout.held:
            layouts[pair] = layout
    return layouts


def _expected(design: Design, factored: FactoredEstimator, pair: Pair) -> Array:
    """The fiducial's band powers of a pair, in all its kinds and all the bands."""
    view = factored.view(pair)
    windows = factored.rebinning.windows
    spectra = stack_kinds(design.analysis.fiducial.of(pair), view.kinds, windows.lmax + 1)
    return np.asarray(factored.rebinning.of_pair(view) @ windows.apply(spectra[view.sources] * view.beams))


def _cross_pair_offsets(factored: FactoredEstimator, pair: Pair, expected: Array) -> dict[str, Array]:
    """The offsets that serve a likelihood of two channels' spectra alone."""
    bands = factored.rebinning.bands
    layout = Layout(bands, dict.fromkeys(factored.layouts[pair].spans, range(len(bands))))
    loadings = replace(factored, layouts={pair: layout}).loadings(pair)
    part_variances = np.array([factored.sources.variances(loadings, part) for part in (SIGNAL, CROSS, NOISE)])
    return offsets(layout.split(expected), part_variances, np.zeros(0))


def _factored_bands(design: Design, terms: Terms, estimator: SharedEstimator, tensors: Array) -> FactoredBands | None:
    """What one estimator gives for the fiducial, or None if none of its bands is wanted."""
    layouts = _layouts(design, estimator)
    if not layouts:
        return None
    beams = design.beams[0]
    amplitudes, term_of_source, unit_powers = AmplitudeFinder(design, terms, estimator).sources()
    cell_tensors = in_cells(tensors, estimator, beams.letters, len(terms))
    sources = SourceCovariance(amplitudes, term_of_source, terms.is_noise, unit_powers, cell_tensors)
    factored = FactoredEstimator(beams, estimator.rebinning, sources, layouts)

    own_offsets = channel_offsets(design, 0, estimator)
    vectors = []
    offset_vectors = []
    for pair, layout in layouts.items():
        expected = _expected(design, factored, pair)
        vectors.append(expected[factored.reported_rows(pair)])
        if pair[0] == pair[1]:
            offset_vectors.append(layout.join({kind: values[pair[0]] for kind, values in own_offsets.items()}))
        else:
            offset_vectors.append(layout.join(_cross_pair_offsets(factored, pair, expected)))
    return FactoredBands(factored, np.concatenate(vectors), np.concatenate(offset_vectors))


def _shares(hybrid: SharedEstimator, factored: FactoredEstimator) -> dict[str, Array]:
    """Each component's part in every reported row of every pair."""
    rows = [hybrid.rebinning.rows_of(factored.view(pair))[factored.reported_rows(pair)] for pair in factored.layouts]
    return {name: (hybrid.rebinning.mean @ share)[np.concatenate(rows)] for name, share in hybrid.shares.items()}


def _biases(design: Design, terms: Terms, moments: TermMoments) -> dict[Pair, dict[str, Array]]:
    biases: dict[Pair, dict[str, Array]] = {pair: {} for pair in design.sharing.pairs}
    places = {pair: design.view(pair).places for pair in biases}
    for name, component in design.moments.components.items():
        nbands = len(component.statistics[STAND_IN].bands)
        for pair, shift in mean_shifts(design, terms, name, moments.shifts[name], moments.shift_lmin).items():
            biases[pair][name] = shift.reshape(-1, nbands)[places[pair]].ravel()
    return biases


def factored_operators(design: Design, terms: Terms, moments: TermMoments) -> FactoredOperators:
    """The operators of channels that all share one footprint."""
    hybrid, *others = design.estimators[STAND_IN]
    hybrid_bands = _factored_bands(design, terms, hybrid, moments.tensors[0])
    assert hybrid_bands is not None, "the plan keeps only the pairs that have a band in range"
    bands: dict[str, dict[str, FactoredBands]] = {COMPONENT: {}, CONVOLVED: {}}
    weights: dict[str, dict[str, dict[str, Array]]] = {COMPONENT: {}, CONVOLVED: {}}
    is_one_component = len(hybrid.shares) == 1
    for estimator, tensors in zip(others, moments.tensors[1:], strict=True):
        is_the_hybrid = is_one_component and estimator.role == COMPONENT
        factored = hybrid_bands if is_the_hybrid else _factored_bands(design, terms, estimator, tensors)
        if factored is not None:
            bands[estimator.role][estimator.name] = factored
            weights[estimator.role][estimator.name] = estimator.solution.weights

    components = design.for_channels(design.moments.components)
    pair_plan = design.plan.pairs[STAND_IN]
    fishers = {}
    for name, role in pair_plan.roles.items():
        if role.has_fisher_matrix:
            for pair, statistic in components[name].statistics.items():
                fishers[pair] = fisher_matrix(statistic, design.response(name, pair), pair_plan.qml_count)

    fiducial = design.analysis.fiducial
    stokes = design.sharing.reduced.survey.stokes
    theory = resized_theory(fiducial.theory, design.plan.signal_lmax + 1)
    sky = replace(fiducial, stokes=stokes, channel_fields=(), theory=theory)
    return FactoredOperators(
        components=tuple(components.values()),
        expected=FactoredEstimate(hybrid_bands, bands[COMPONENT], _shares(hybrid, hybrid_bands.estimator), sky),
        convolved=bands[CONVOLVED],
        hybrid_weights=hybrid.solution.weights,
        component_weights=weights[COMPONENT],
        convolved_weights=weights[CONVOLVED],
        biases=_biases(design, terms, moments),
        fishers=fishers,
    )
