"""Wick's theorem for quadratic statistics, given the covariance B of the filtered a_lm.

Here the rows of a_lm (T, E and B) of all a component's maps are numbered in one sequence, map after map.
"""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from ..arrays import Array, consecutive_slices, resized
from ..quadratic.component import Component
from ..quadratic.runs import modes_in_run
from ..spectra.channels import Pair
from ..subnormals import gain


def rows_of_maps(component: Component) -> list[slice]:
    """Return where each map's rows lie among the rows of all a component's maps."""
    row_counts = {number: len(filter_.transform.stokes) for number, filter_ in enumerate(component.filters)}
    return list(consecutive_slices(row_counts).values())


@dataclass(frozen=True, eq=False)
class TermTable:
    """Every product c(l) sum_m u_i(lm) u_j(lm)* in the statistics of all a component's pairs of channels.

    Attributes
    ----------
    spectra
        Where each pair's spectra lie among the spectra of all the pairs.
    first, second : (nterms,) integer arrays
        The rows i and j of each term.
    coefficients : (lmax + 1, nspectra, nterms) array
        c(l) in the spectrum that the term belongs to, and zero in the others.
    """

    spectra: dict[Pair, slice]
    first: Array
    second: Array
    coefficients: Array

    @classmethod
    def of(cls, component: Component, lmax: int) -> "TermTable":
        """Tabulate a component's terms up to `lmax`."""
        statistics = component.statistics
        spectrum_counts = {pair: len(statistic.kinds) for pair, statistic in statistics.items()}
        spectra = consecutive_slices(spectrum_counts)
        terms = [(pair, term) for pair, statistic in statistics.items() for term in statistic.terms]

        rows = rows_of_maps(component)
        first = np.array([rows[term.i].start + term.x for _, term in terms])
        second = np.array([rows[term.j].start + term.y for _, term in terms])
        coefficients = np.zeros((lmax + 1, sum(spectrum_counts.values()), len(terms)))
        for number, (pair, term) in enumerate(terms):
            coefficients[:, spectra[pair].start + term.spectrum, number] = resized(term.coefficient, lmax + 1)
        return cls(spectra, first, second, coefficients)


def block_sums(matrices: Array, run: range) -> Array:
    """Sum the products of every two covariance matrices over the orders m and m' (Efstathiou 2004, equation 18).

        S^pq(l, l') = sum_mm' B^p(lm, l'm') B^q(lm, l'm')

    Parameters
    ----------
    matrices : (n, (lmax + 1)^2, modes of the run) array
        Each B^p is one part of the covariance between two rows of filtered a_lm, in the real basis.
    run : range
        The multipoles l'.

    Returns
    -------
    (lmax + 1, len(run), n + 1, n + 1) array
        Indexed by l, l', p and q. The last p and the last q stand for a matrix of zeros. Below l = 2 it is zero.
    """
    count, nmodes, _ = matrices.shape
    lmax = isqrt(nmodes) - 1
    gains = gain(matrices, axis=(1, 2))
    sums = np.zeros((lmax + 1, len(run), count + 1, count + 1))
    for column, column_ell in enumerate(run):
        # In this copy, the elements with one l and one l' lie side by side.
        columns = matrices[..., modes_in_run(column_ell, run)]
        amplified = np.multiply(columns, gains.astype(matrices.dtype), order="C")
        for ell in range(2, lmax + 1):
            elements = amplified[:, ell**2 : (ell + 1) ** 2].reshape(count, -1)
            sums[ell, column, :-1, :-1] = elements @ elements.T
    sums[..., :-1, :-1] /= np.outer(gains, gains)
    return sums


def wick_sum(
    sums: Array,
    first: Array,
    second: Array,
    left: TermTable,
    right: TermTable,
    run: range,
    has_independent_ends: bool = False,
) -> Array:
    """Find the covariance between the spectra of two components (Efstathiou 2004, equations 18, 27 and 42a).

        Cov(q_l, q'_l') = sum c_ij(l) c'_kn(l') sum_mm' (B_ik B'_jn + B_in B'_jk)

    The outer sum is over the terms (i, j) of the left component and the terms (k, n) of the right one. B and B' are
    each one part of the filtered a_lm's covariance: the signal's or the noise's.

    Parameters
    ----------
    sums : (lmax + 1, len(run), n + 1, n + 1) array
        The result of `block_sums`.
    first, second : (rows of the left, rows of the right) integer arrays
        For B and for B', the index p in `sums` of the matrix between each two rows.
    left, right : TermTable
    run : range
        The multipoles l'.
    has_independent_ends : bool
        Whether i and k are rows of one realisation and j and n of another, which leaves only the first product.

    Returns
    -------
    (nspectra of the left, lmax + 1, nspectra of the right, len(run)) array
    """
    i = left.first[:, None]
    j = left.second[:, None]
    k = right.first
    n = right.second
    size = sums.shape[-1]
    flat_sums = sums.reshape(*sums.shape[:2], size * size)  # `take` on this is quicker than two indices
    by_terms = flat_sums.take(first[i, k] * size + second[j, n], axis=2)
    if not has_independent_ends:
        by_terms += flat_sums.take(first[i, n] * size + second[j, k], axis=2)

    left_coefficients = left.coefficients[: len(sums), None]  # (l, 1, spectrum, term)
    right_coefficients = right.coefficients[run].swapaxes(1, 2)  # (l', term, spectrum)
    covariance = left_coefficients @ by_terms @ right_coefficients
    return np.asarray(covariance.transpose(2, 0, 3, 1))
