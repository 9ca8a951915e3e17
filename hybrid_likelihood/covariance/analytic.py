"""The analytic covariance of PCL statistics (equations V2 and PCLN4 to PCLN6b).

Each pseudo-a_lm is modelled as a sum of independent white fields k, times a map (a weight, or a
weight times the noise rms) and an amplitude A_k(l). The covariance is then a sum of terms
alpha(l) Xi(l, l') beta(l'), and is positive semi-definite by construction.

The amplitudes are those of the coupled spectra, M C / <w^2>, which include what the mask leaks
from other multipoles and from E to B. The least coupled spectrum among the weights is the sky that
all of them see. What a weight has beyond it is leaked power, and is independent of that sky.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array, safe_ratio, triangular_root
from ..filters.pseudo_alm import NOISE, SIGNAL
from ..model.survey import Survey, Theory
from ..pcl.response import Coupling
from ..quadratic.statistic import Statistic
from ..sphere.coupling import xi_matrix
from ..sphere.products import Key, PixelProducts


@dataclass(frozen=True, eq=False)
class Source:
    """One white field behind the pseudo-a_lm."""

    part: int
    amplitude: Array  # (l, nmaps, nfields)
    variance: Array | None = None  # its variance map, if it is not uniform


def white_sources(survey: Survey, couplings: Sequence[Coupling]) -> list[list[Source]]:
    """For each weight, the same list of fields, with that weight's amplitudes."""
    autos = np.array([c.signal.diagonal(0, 2, 3).swapaxes(0, 1) for c in couplings]).clip(0)
    shared = autos.min(axis=0)
    scale = np.sqrt(autos[0, :, 0])
    cross = safe_ratio(couplings[0].signal[0], scale[:, :, None] * scale[:, None, :]).clip(-0.99, 0.99)
    identity = np.eye(len(survey.fields))
    root = triangular_root(cross * (1 - identity) + identity)
    out = []
    for own, coupling in zip(autos, couplings, strict=True):
        sources = [Source(SIGNAL, np.sqrt(shared) * root[:, None, :, k]) for k in range(len(identity))]
        sources += [Source(SIGNAL, np.sqrt(own - shared) * row) for row in identity]
        for (i, channel), x in product(enumerate(survey.channels), range(len(identity))):
            where = np.zeros(shared.shape)
            where[:, i, x] = 1
            level, white = coupling.noise[i, :, x].clip(0), channel.noise.white[survey.fields.group(x)]
            if isinstance(white, float):
                level = level + white * survey.grid.area
            else:
                sources.append(Source(NOISE, where * np.sqrt(survey.grid.area), white))
            sources.append(Source(NOISE, where * np.sqrt(level)[:, None, None]))
        out.append(sources)
    return out


def leaked_share(survey: Survey, coupling: Coupling, fiducial: Theory) -> Array:
    """|coupled - true signal| over the total power, (l, nfields): where the model is in doubt."""
    lmax = coupling.signal.shape[1] - 1
    shares = []
    for i in range(len(survey)):
        coupled = coupling.signal[i].diagonal(0, 1, 2)
        shares.append(
            safe_ratio(np.abs(coupled - survey.signal_level(i, fiducial, lmax)), coupled + survey.noise_level(i, lmax))
        )
    return np.asarray(np.mean(shares, axis=0))


def _products(statistic: Statistic, sources: list[Source], spectrum: int) -> dict[tuple[int, int], Array]:
    """sum_ij c_ij A_k(i, X) A_k'(j, Y) for each pair of sources for which it is not zero."""
    x, y = statistic.fields.pair(statistic.fields.spectra[spectrum])
    amplitudes = np.array([s.amplitude for s in sources])
    values = np.einsum("lij,kli,qlj->kql", statistic.pairs[spectrum], amplitudes[..., x], amplitudes[..., y])
    values *= 2 * np.arange(statistic.lmax + 1) + 1
    return {(k, q): values[k, q] for k, q in zip(*np.nonzero(values.any(axis=2)), strict=True)}


class AnalyticCovariance:
    """The covariance between two PCL statistics, one pair of spectra at a time."""

    def __init__(
        self, left: Statistic, right: Statistic, sources: tuple[list[Source], list[Source]], products: PixelProducts
    ) -> None:
        self._left, self._right, self._sources, self._products = left, right, sources, products
        self._xi: dict[tuple[Key, ...], Array] = {}

    def _map(self, source: int, x: int, z: int) -> Key:
        fields, variance = self._left.fields, self._sources[0][source].variance
        factors = [self._left.views[0].weights[fields.group(x)], self._right.views[0].weights[fields.group(z)]]
        return self._products.key(factors if variance is None else [*factors, variance])

    def _xi_matrix(self, maps: tuple[Key, ...]) -> Array:
        if maps not in self._xi:
            lmax = self._left.lmax
            spectrum = self._products.spectrum(maps[0], maps[1], covariance_reach(lmax))
            self._xi[maps] = xi_matrix(spectrum, lmax, lmax)
        return self._xi[maps]

    def _terms(self, s: int, t: int) -> dict[tuple[int, tuple[Key, ...]], list[tuple[Array, Array]]]:
        """The pairs (alpha, beta) that go with each part and each Xi."""
        fields = self._left.fields
        (x, y), (z, w) = fields.pair(fields.spectra[s]), fields.pair(fields.spectra[t])
        left, right = _products(self._left, self._sources[0], s), _products(self._right, self._sources[1], t)
        terms = defaultdict(list)
        for (k, q), alpha in left.items():
            part = self._sources[0][k].part + self._sources[0][q].part
            for partner, (first, second) in (((k, q), (z, w)), ((q, k), (w, z))):
                if partner in right:
                    maps = tuple(sorted([self._map(k, x, first), self._map(q, y, second)]))
                    terms[part, maps].append((alpha, right[partner]))
        return terms

    def variance(self, s: int, length: int) -> Array:
        """The diagonal of `block(s, s)` for the lowest multipoles, summed over the parts."""
        out = np.zeros(length)
        for (_, maps), vectors in self._terms(s, s).items():
            out += (np.prod(vectors, axis=1).sum(axis=0) * self._xi_matrix(maps).diagonal())[:length]
        return out

    def block(self, s: int, t: int, nparts: int) -> Array:
        """The parts of the covariance of spectrum s with spectrum t, (part, l, l')."""
        out = np.zeros((nparts, self._left.lmax + 1, self._right.lmax + 1))
        for (part, maps), vectors in self._terms(s, t).items():
            alphas, betas = np.array(vectors).swapaxes(0, 1)
            amplitude = alphas.T @ betas
            amplitude *= self._xi_matrix(maps)
            out[part] += amplitude
        return out


def covariance_reach(lmax: int) -> int:
    """The band limit of the maps in Xi. The approximation itself is coarser than their far tails."""
    return min(2 * lmax, max(lmax, 600))
