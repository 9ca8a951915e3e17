"""The mean of the pseudo-spectra that have a purified B (Smith 2006, Phys. Rev. D 74, 083002).

Each pseudo-a_lm is a sum of the terms that `sphere.coupling.spin_terms` lists, and each pair of terms gives a coupling
matrix as an integral over the angle between two points.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product

import numpy as np

from ..arrays import Array, resized
from ..filters.pure import PureTransform, spin_factors
from ..filters.weighted import WeightedTransform
from ..model.survey import Survey
from ..noise.forms import Noise
from ..quadratic.component import Component, Mean
from ..quadratic.statistic import Statistic, Term
from ..spectra.channels import Pair
from ..sphere import alm as harmonic
from ..sphere.coupling.spin_terms import N_WEIGHT_FIELDS, WignerQuadrature, spin_terms
from .couplings import TermFactors, share_of
from .response import place_of


def write_pure_rows(component: Component, survey: Survey, signal_lmax: int, out: Mapping[Pair, Mean]) -> None:
    """Overwrite the response and the noise bias of every spectrum that has a B, in each pair's mean, `out`."""
    transforms = [map_filter.transform for map_filter in component.filters]
    lmax = transforms[0].lmax
    angles = WignerQuadrature(lmax + signal_lmax)

    @cache
    def weights_of(transform: WeightedTransform) -> Array:
        return weight_fields(transform, angles.lmax)

    @cache
    def noise_spectra_of(map_number: int) -> dict[str, Array]:
        transform = transforms[map_number]
        assert isinstance(transform, PureTransform)
        return _noise_spectra(transform, survey[map_number].fields[-1].noise, signal_lmax, angles)

    for pair, statistic in component.statistics.items():
        mean = out[pair]
        terms_with_b = [term for term in statistic.terms if "b" in statistic.kinds[term.spectrum]]
        for spectrum_number in {term.spectrum for term in terms_with_b}:
            mean.response[statistic.block(spectrum_number)] = 0
            mean.noise_bias[statistic.block(spectrum_number)] = 0

        groups = defaultdict(list)
        for term in terms_with_b:
            groups[transforms[term.i], transforms[term.j]].append(term)
        for (first, second), terms in groups.items():
            weight_spectra = _cross_spectra(weights_of(first), weights_of(second))
            _add_response(statistic, terms, weight_spectra, survey, lmax, angles, out=mean.response)

        for term in terms_with_b:
            kind = statistic.kinds[term.spectrum]
            if term.i == term.j and "t" not in kind:
                bias = share_of(term) * noise_spectra_of(term.i)[kind.replace("be", "eb")][: len(term.coefficient)]
                mean.noise_bias[statistic.block(term.spectrum)] += statistic.bin(term.spectrum, bias)


def _add_response(
    statistic: Statistic,
    terms: Sequence[Term],
    weight_spectra: Array,
    survey: Survey,
    lmax: int,
    angles: WignerQuadrature,
    out: Array,
) -> None:
    """Add the couplings times the beams, for some terms with the same two transforms, to a response `out`."""
    signal_lmax = out.shape[-1] - 1
    for spectrum_number, kind in enumerate(statistic.kinds):
        spectrum_terms = [term for term in terms if term.spectrum == spectrum_number]
        if not spectrum_terms:
            continue
        rows = statistic.block(spectrum_number)
        beam_factor = TermFactors.of(spectrum_terms, survey, signal_lmax).matrix()
        for source_kind, matrix in pure_couplings(weight_spectra, kind, lmax, signal_lmax, angles).items():
            response = matrix[: len(beam_factor)] * beam_factor
            out[rows, place_of(source_kind, statistic.kinds)] += statistic.bin(spectrum_number, response)


def weight_fields(transform: WeightedTransform, lmax: int, envelope: Array | None = None) -> Array:
    """Compute the a_lm of a transform's weights, as the six real fields that `spin_terms` combines.

    Parameters
    ----------
    transform
        A `PureTransform`, or the plain transform of a map with no Q and U.
    lmax
        The highest multipole of the result.
    envelope : (npix,) array, optional
        A factor on the weights of Q and U.

    Returns
    -------
    (NWEIGHTS, nalm) complex array
        The weight of T, W_0, the gradient and curl parts of W_1, and those of W_2. Any that the map lacks are zero.
    """
    grid = transform.grid
    alm = np.zeros((N_WEIGHT_FIELDS, harmonic.size(lmax)), complex)
    if "t" in transform.stokes.harmonics:
        alm[:1] = grid.adjoint(np.multiply(transform.weights[0][None], grid.areas, dtype=float), 0, lmax)
    if isinstance(transform, PureTransform):
        factor = np.asarray(grid.areas if envelope is None else grid.areas * envelope, float)
        alm[1:2] = grid.adjoint(np.multiply(transform.weights[-1][None], factor, dtype=float), 0, lmax)
        alm[2:4] = grid.adjoint(np.multiply(transform.spin_weights[:2], factor, dtype=float), 1, lmax)
        alm[4:6] = grid.adjoint(np.multiply(transform.spin_weights[2:], factor, dtype=float), 2, lmax)
    return alm


def _cross_spectra(first_fields: Array, second_fields: Array) -> Array:
    """Compute the cross-spectrum of each of some fields, (n, nalm), with each of some others: (n, n', lmax + 1)."""
    return np.array([[harmonic.cross_spectrum(first, second) for second in second_fields] for first in first_fields])


def pure_couplings(
    weight_spectra: Array, kind: str, lmax: int, signal_lmax: int, angles: WignerQuadrature
) -> dict[str, Array]:
    """Compute the coupling matrices from the sky's spectra to one kind of pseudo-spectrum, with B purified.

    Take one term of each pseudo-a_lm, with the spins r and r' in the sky's fields, and s and s' in those fields times
    the weights. Apart from its constant factors, that pair of terms adds

        M(l, l') = f_k(l) f_k'(l) (2l' + 1) / (4 pi) int dOmega d^l_ss'(theta) w(theta) d^l'_rr'(theta),

    where w(theta) is the correlation function of the two weights, and f_k(l) is `filters.pure.spin_factors`.

    Parameters
    ----------
    weight_spectra : (NWEIGHTS, NWEIGHTS, lmax + signal_lmax + 1) array
        The cross-spectra between the `weight_fields` of the two maps.
    kind
        The pseudo-spectrum, such as "eb".
    lmax, signal_lmax
        The highest multipole l of the pseudo-spectrum, and the highest l' of the sky.
    angles
        A quadrature rule up to lmax + signal_lmax.

    Returns
    -------
    dict of (lmax + 1, signal_lmax + 1) arrays
        M for each spectrum of the sky that enters, under keys such as "ee", "eb" and "be".
    """
    factors = spin_factors(lmax)
    # Pairs of terms with the same spins r and r' have the same last factor, so they are summed before the integral.
    integrands: dict[tuple[int, int], Array] = {}  # (lmax + 1, n_angles)
    sky_combinations = {}  # (3, 3): how the sky's spectra between T, E and B make that between the two fields
    for first, second in product(spin_terms(kind[0]), spin_terms(kind[1])):
        weight_spectrum = np.einsum("a,b,abl->l", first.weight, second.weight.conj(), weight_spectra)
        weight_spectrum *= first.coefficient * np.conj(second.coefficient)
        weight_correlation = angles.correlation(weight_spectrum, first.weight_spin, second.weight_spin)
        sign, wigner_d = angles.table(first.spin, second.spin, lmax)
        row_factor = factors[first.k] * factors[second.k]
        integrand = row_factor[:, None] * wigner_d * (sign * angles.weights * weight_correlation)

        sky_spins = first.sky_spin, second.sky_spin
        if sky_spins in integrands:
            integrands[sky_spins] += integrand
        else:
            integrands[sky_spins] = integrand
            sky_combinations[sky_spins] = np.outer(first.sky, second.sky.conj())

    mode_density = (2 * np.arange(signal_lmax + 1) + 1) / (4 * np.pi)
    couplings: dict[str, Array] = defaultdict(lambda: np.zeros((lmax + 1, signal_lmax + 1)))
    for sky_spins, integrand in integrands.items():
        sign, wigner_d = angles.table(*sky_spins, signal_lmax)
        # Two real products spare a complex copy of the table.
        matrix = 1j * (np.ascontiguousarray(integrand.imag) @ wigner_d.T)
        matrix += np.ascontiguousarray(integrand.real) @ wigner_d.T
        matrix *= sign * mode_density
        combination = sky_combinations[sky_spins]
        for first_row, second_row in np.argwhere(combination):
            source_kind = "teb"[first_row] + "teb"[second_row]
            couplings[source_kind] += (combination[first_row, second_row] * matrix).real
    return dict(couplings)


def _noise_spectra(
    transform: PureTransform, noise: Noise, signal_lmax: int, angles: WignerQuadrature
) -> dict[str, Array]:
    """Compute the mean pseudo-spectra "eb" and "bb" of the noise in Q and U, each (lmax + 1,).

    White noise gives no EB, and BB = sum_k f_k(l)^2 sum_i sigma_i^2 |W_k|^2 Omega_i^2 / (4 pi).
    """
    grid = transform.grid
    lmax = transform.lmax
    real_1, imag_1, real_2, imag_2 = transform.spin_weights.astype(float)
    variances = [
        noise.variance * transform.weights[-1] ** 2,
        noise.variance * (real_1**2 + imag_1**2),
        noise.variance * (real_2**2 + imag_2**2),
    ]
    if noise.anisotropy is not None:
        # The term of W_2 takes one direction in the Q-U plane, so it alone feels that Q and U differ.
        half_difference, qu_covariance = noise.anisotropy
        variances[2] -= (real_2**2 - imag_2**2) * half_difference + 2 * real_2 * imag_2 * qu_covariance
    white_levels = grid.area * np.array([grid.mean(variance) for variance in variances])
    spectra = {"bb": white_levels @ spin_factors(lmax) ** 2, "eb": np.zeros(lmax + 1)}

    for part in noise.coloured:
        weight_alm = weight_fields(transform, angles.lmax, part.envelope)
        weight_spectra = _cross_spectra(weight_alm, weight_alm)
        noise_ee, noise_bb = resized(part.spectrum, signal_lmax + 1)
        for kind in spectra:
            couplings = pure_couplings(weight_spectra, kind, lmax, signal_lmax, angles)
            spectra[kind] += couplings["ee"] @ noise_ee + couplings["bb"] @ noise_bb
    return spectra
