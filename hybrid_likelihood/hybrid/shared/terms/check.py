"""The stage "check" for terms: each T^gh of the hybrid is measured by probes, and corrected where it is off.

A term's covariance matters only as far as it stands above the rest. So it is probed together with the covariance that
the other terms have in the combination of channels in which it is most prominent, which is taken as known.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ....arrays import Array, rows_of_blocks, safe_ratio
from ....bandpowers.shared.source_covariance import term_pairs
from ....covariance.correction.self_check import SelfCheck
from ...check import CovarianceChecker
from ..design import Design, SharedEstimator
from .amplitudes import AmplitudeFinder
from .closed_form import BETWEEN_TERMS
from .tensors import TermMoments, rebinned_weights
from .terms import STAND_IN, Terms, for_maps

# A term with less than this share of the power wherever it is most prominent is treated as if it had that share.
_LEAST_SHARE = 1e-6
# The sample variance of the foregrounds is held to this many tolerances. It cancels in the cleaned map, and real
# foregrounds are so far from Gaussian that a closer figure would mean nothing. It rests on a few large-scale modes, so
# the full tolerance would take over a thousand probes.
_FOREGROUND_TOLERANCES = 2.5


def _relative_amplitudes(design: Design, terms: Terms, hybrid: SharedEstimator) -> Array:
    """For each term g and each term k, the power of k over that of g in the best combination of maps for g.

    Both are in units of their terms' reference powers. The shape is (nterms, nterms, nletters, nbands).
    """
    amplitudes, term_of_source, unit_powers = AmplitudeFinder(design, terms, hybrid).sources()
    source_powers = np.moveaxis(unit_powers[term_of_source], 0, -1)[:, :, None, :]
    power = (amplitudes * source_powers) @ amplitudes.swapaxes(2, 3)
    combinations = np.linalg.pinv(power, 1e-15, hermitian=True) @ amplitudes  # the best for each source
    couplings = (combinations.swapaxes(2, 3) @ amplitudes) ** 2  # (band, letter, combination, source)
    by_term = couplings @ np.equal.outer(term_of_source, np.arange(len(terms)))
    powers = by_term * np.moveaxis(unit_powers, 0, -1)[:, :, None, :]
    shares = safe_ratio(powers, powers.sum(axis=-1, keepdims=True))

    relative = np.empty((len(terms), len(terms), *unit_powers.shape[:0:-1]))
    for term in range(len(terms)):
        best_source = np.argmax(np.where(term_of_source == term, shares[..., term].sum(axis=(0, 1)), -1))
        best = by_term[:, :, best_source]
        least = _LEAST_SHARE * safe_ratio(powers[:, :, best_source].sum(axis=-1), unit_powers[term])
        relative[term] = safe_ratio(best, np.maximum(best[..., term], least)[..., None], 1.0).T
    return relative


def _rest(tensors: Array, relative: Array, two_terms: tuple[int, int], hybrid: SharedEstimator, letters: str) -> Array:
    """The covariance that all other pairs of terms add to the spectrum in which a T^gh is most prominent."""
    kinds = hybrid.rebinning.kinds
    nbands = len(hybrid.rebinning.bands)
    first_letters = [letters.index(kind[0]) for kind in kinds]
    second_letters = [letters.index(kind[1]) for kind in kinds]
    exchanged = rows_of_blocks(nbands, [kinds.index(kind[::-1]) for kind in kinds])
    first, second = relative[list(two_terms)]

    rest = np.zeros(tensors.shape[1:])
    for tensor, (k, q) in zip(tensors, term_pairs(len(relative)), strict=True):
        orders = {(q, k): tensor[np.ix_(exchanged, exchanged)], (k, q): tensor}
        for (first_term, second_term), covariance in orders.items():
            if (first_term, second_term) != two_terms:
                scale = np.sqrt(first[first_term, first_letters] * second[second_term, second_letters]).ravel()
                rest += covariance * np.outer(scale, scale)
    return rest


def _positive_part(tensor: Array, total: Array) -> Array:
    """A symmetric matrix without its negative eigenvalues, in the coordinates in which `total` is the identity."""
    sigma = np.sqrt(total.diagonal())
    scale = np.outer(sigma, sigma)
    eigenvalues, eigenvectors = scipy.linalg.eigh(tensor / scale, total / scale, subset_by_value=(-np.inf, 0))
    directions = total / scale @ eigenvectors
    return np.asarray(tensor - scale * (directions * eigenvalues @ directions.T))


def check_terms(design: Design, terms: Terms, moments: TermMoments) -> TermMoments:
    """The moments with the hybrid's tensors as the probes leave them, and with the probes' verdict."""
    if not design.plan.is_analytic:
        return moments
    hybrid = design.estimators[STAND_IN][0]
    solution = replace(
        hybrid.solution, layout=hybrid.rebinning.layout, weights=rebinned_weights(hybrid, hybrid.solution.weights)
    )
    components = tuple(for_maps(component, 2, [BETWEEN_TERMS]) for component in design.moments.components.values())
    relative = _relative_amplitudes(design, terms, hybrid)

    tensors = moments.tensors[0].copy()
    nprobes = 0
    checks = []
    for place, two_terms in enumerate(term_pairs(len(terms))):
        rest = _rest(tensors, relative, two_terms, hybrid, design.beams[0].letters)
        analysis = terms.analysis(two_terms)
        is_of_foregrounds = all(map(terms.is_foreground, two_terms))
        tolerance = analysis.options.tolerance * (_FOREGROUND_TOLERANCES if is_of_foregrounds else 1)
        analysis = replace(analysis, options=replace(analysis.options, tolerance=tolerance))
        checker = CovarianceChecker(analysis, design.plan, components, {BETWEEN_TERMS: solution}, known=rest)
        correction = checker.run(tensors[place] + rest)
        if correction.is_changed:
            tensors[place] = _positive_part(correction.covariance - rest, correction.covariance)
        nprobes += correction.probes
        check = correction.check
        if check is not None:
            checks.append(replace(check, figures=check.beyond(tolerance)) if is_of_foregrounds else check)

    figures = [figure for check in checks for figure in check.figures]
    self_check = SelfCheck(figures, min(check.probes for check in checks)) if checks else None
    return replace(moments, tensors=[tensors, *moments.tensors[1:]], probes=nprobes, self_check=self_check)
