"""The mean of the spectra that have a purified B."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from ..arrays import Array, resized
from ..filters.pure import PureTransform, spin_factors
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..model.survey import Survey
from ..quadratic.component import Component, Mean
from ..spectra.channels import Pair
from ..sphere import alm as harmonic
from ..sphere.coupling.spin_terms import NWEIGHTS, Angles, spin_terms
from .response import beam_factor


def weight_fields(transform: WeightedTransform, lmax: int, envelope: Array | None = None) -> Array:
    """The a_lm of the real fields of `spin_terms`, (NWEIGHTS, nalm), with any envelope on those of Q and U."""
    grid, out = transform.grid, np.zeros((NWEIGHTS, harmonic.size(lmax)), complex)
    areas = np.asarray(grid.areas * (1.0 if envelope is None else envelope), float)
    if transform.lowest:
        out[:1] = grid.adjoint(np.multiply(transform.weights[0][None], grid.areas, dtype=float), 0, lmax)
    if not isinstance(transform, PureTransform):
        return out
    out[1:2] = grid.adjoint(np.multiply(transform.weights[-1][None], areas, dtype=float), 0, lmax)
    for k in (1, 2):
        maps = np.multiply(transform.spin_weights[2 * k - 2 : 2 * k], areas, dtype=float)
        out[2 * k : 2 * k + 2] = grid.adjoint(maps, k, lmax)
    return out


def _spectra(first: Array, second: Array) -> Array:
    return np.array([[harmonic.cross_spectrum(a, b) for b in second] for a in first])


def pure_couplings(spectra: Array, kind: str, lmax: int, signal_lmax: int, angles: Angles) -> dict[str, Array]:
    """M(l, l') from each kind of the sky's spectra to one kind of pseudo-spectrum.

    `spectra`, (NWEIGHTS, NWEIGHTS, L), are those between two maps' `weight_fields`.
    """
    factors, sums, sources = spin_factors(lmax), {}, {}  # type: ignore[var-annotated]
    for a, b in product(spin_terms(kind[0]), spin_terms(kind[1])):
        spectrum = np.einsum("a,b,abl->l", a.weight, b.weight.conj(), spectra) * a.coefficient * np.conj(b.coefficient)
        sign, table = angles.table(a.spin, b.spin, lmax)
        pairs = sign * angles.weights * angles.correlation(spectrum, a.weight_spin, b.weight_spin)
        key = a.sky_spin, b.sky_spin
        sums[key] = sums.get(key, 0) + (factors[a.k] * factors[b.k])[:, None] * table * pairs
        sources[key] = np.outer(a.sky, b.sky.conj())
    out: dict[str, Array] = {}
    for key, values in sums.items():
        sign, table = angles.table(*key, signal_lmax)
        modes = sign * (2 * np.arange(signal_lmax + 1) + 1) / (4 * np.pi)
        matrix = (
            np.ascontiguousarray(values.real) @ table.T + 1j * (np.ascontiguousarray(values.imag) @ table.T)
        ) * modes
        for x, y in zip(*np.nonzero(sources[key]), strict=True):
            name = "teb"[x] + "teb"[y]
            out[name] = out.get(name, 0) + (sources[key][x, y] * matrix).real
    return out


def _noise_spectra(transform: PureTransform, one: ObservedMap, signal_lmax: int, angles: Angles) -> dict[str, Array]:
    """The mean EB and BB of a map's noise."""
    noise, grid, lmax = one.fields[-1].noise, one.grid, transform.lmax
    factors, (a, b, c, d) = spin_factors(lmax), transform.spin_weights.astype(float)
    variances = [noise.variance * square for square in (transform.weights[-1] ** 2, a**2 + b**2, c**2 + d**2)]
    if noise.anisotropy is not None:
        variances[2] -= (c**2 - d**2) * noise.anisotropy[0] + 2 * c * d * noise.anisotropy[1]
    out = {
        "bb": grid.area * np.array([grid.mean(values) for values in variances]) @ factors**2,
        "eb": np.zeros(lmax + 1),
    }
    for part in noise.coloured:
        fields = weight_fields(transform, angles.lmax, part.envelope)
        ee, bb = resized(part.spectrum, signal_lmax + 1)
        for kind in out:
            matrices = pure_couplings(_spectra(fields, fields), kind, lmax, signal_lmax, angles)
            out[kind] += matrices["ee"] @ ee + matrices["bb"] @ bb
    return out


def purify_means(means: Mapping[Pair, Mean], component: Component, survey: Survey, signal_lmax: int) -> None:
    """Replace the rows that have a B, in the means of a component's plain weights."""
    transforms = [one.transform for one in component.filters]
    angles = Angles((lmax := transforms[0].lmax) + signal_lmax)
    fields = {one: weight_fields(one, angles.lmax) for one in dict.fromkeys(transforms)}
    for pair, statistic in component.statistics.items():
        response, bias, groups = means[pair].response, means[pair].noise_bias, {}  # type: ignore[var-annotated]
        for term in (term for term in statistic.terms if "b" in statistic.kinds[term.spectrum]):
            groups.setdefault((transforms[term.i], transforms[term.j]), {}).setdefault(term.spectrum, []).append(term)
            response[statistic.block(term.spectrum)] = bias[statistic.block(term.spectrum)] = 0
        for (first, second), by_spectrum in groups.items():
            spectra, noises = _spectra(fields[first], fields[second]), {}
            for s, terms in by_spectrum.items():
                kinds, rows, factor = statistic.kinds, statistic.block(s), beam_factor(terms, survey, signal_lmax)
                for source, matrix in pure_couplings(spectra, kinds[s], lmax, signal_lmax, angles).items():
                    place = kinds.index(source if source in kinds else source[::-1])
                    response[rows, place] += statistic.bin(s, matrix[: len(factor)] * factor)
                for term in (term for term in terms if term.i == term.j and "t" not in kinds[s]):
                    if term.i not in noises:
                        assert isinstance(first, PureTransform)
                        noises[term.i] = _noise_spectra(first, survey[term.i], signal_lmax, angles)
                    modes = term.coefficient * (2 * np.arange(len(factor)) + 1)
                    bias[rows] += statistic.bin(s, modes * noises[term.i][kinds[s]][: len(factor)])
