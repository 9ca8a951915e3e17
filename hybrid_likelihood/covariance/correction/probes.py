"""The true covariance of an estimate, applied to test vectors.

For quadratic forms of a Gaussian map x with covariance S, V_ab = 2 tr(Q_a S Q_b S) (equation 27) is the mean of
2 x^T Q_a S Q_b x. One random x thus gives a whole column V a, for the cost of a few transforms.
Every mode of x contributes, so the relative noise is about 1 / sqrt(modes): one probe is worth
about as many simulations as a band has modes. Nothing in it is approximated.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...model.analysis import Analysis
from ...model.survey import Survey
from ...parallel.sharing import map_over_ranks
from ...quadratic.component import Component
from ...spectra.channels import Pair
from ..propagation import Weights
from .cosines import Cosines
from .whitening import Whitening

_ARRAYS = ("inputs", "duals", "residuals")
_NEW = 0.03
_PIXELS_AT_ONCE = 2**25
_PLAIN_RUN = 8  # bands; in a longer run, the smooth cosines together keep the share that they have in this one
SEED = 20040307  # fixed, so that the same inputs give the same operators

Filtered = dict[str, list[Array]]  # u of each map, for each component


def probed_places(whitening: Whitening, first: int | Array) -> Array:
    """Which places, (nbands, nspectra), lie from the band `first` on. Each spectrum may have its own."""
    return np.asarray(np.indices(whitening.present.shape)[0] >= first)


@dataclass(frozen=True, eq=False)
class Probes:
    """Noisy values of Delta s, where I + Delta is the true covariance in the coordinates of `whitening`.

    The arrays are (count, nbands, nspectra). Bands below `first` are exact, and s is zero there.
    """

    whitening: Whitening
    first: int | Array
    inputs: Array  # s
    duals: Array  # z, with <s z^T> = I, so that <(Delta s) z^T> = Delta
    residuals: Array

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def is_probed(self) -> Array:
        return probed_places(self.whitening, self.first)

    @property
    def doubled_residuals(self) -> Array:
        """For quadratic forms of Delta, which between the exact bands and the others is measured from one end alone."""
        return self.residuals * np.where(self.is_probed, 1, 2)

    def __add__(self, other: "Probes") -> "Probes":
        arrays = (np.concatenate([getattr(one, name) for one in (self, other)]) for name in _ARRAYS)
        return Probes(self.whitening, self.first, *arrays)


def orthonormal(vectors: Array) -> Array:
    """Columns that span whitened vectors, made from each in turn. One that adds almost nothing is left out."""
    basis = np.zeros((vectors[0].size, 0))
    for vector in vectors.reshape(len(vectors), -1):
        rest = vector - basis @ (basis.T @ vector)
        if (size := np.linalg.norm(rest)) > _NEW * np.linalg.norm(vector):
            basis = np.column_stack([basis, rest / size])
    return basis


def template_basis(whitening: Whitening, first: int | Array, templates: Array) -> Array:
    """Orthonormal whitened vectors, (n, nbands, nspectra), that span the templates from the band `first` on."""
    white = whitening.whiten(templates) * probed_places(whitening, first)
    return orthonormal(white).T.reshape(-1, *white.shape[1:])


def probe_vectors(
    whitening: Whitening, first: int | Array, templates: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """s and z of `Probes`: random signs, which are made larger along smooth changes and along some `templates`.

    Parameters feel those directions, in which many small elements of Delta add up.
    """
    cosines, shape = Cosines(whitening.layout.bands, first), whitening.present.shape
    signs = rng.choice([-1.0, 1.0], (count, *shape)) * probed_places(whitening, first)
    size = np.where(cosines.is_smooth, np.sqrt(cosines.run_lengths / _PLAIN_RUN).clip(1), 1)[:, None]
    s, z = (cosines.transform(signs * factor, inverse=True).reshape(count, -1) for factor in (size, 1 / size))
    if len(templates):
        basis = template_basis(whitening, first, templates).reshape(-1, s.shape[1]).T
        along = rng.choice([-1.0, 1.0], (count, basis.shape[1]))
        factor = max(1, np.sqrt(np.count_nonzero(signs[0]) / max(basis.shape[1], 1)))  # as much power as all the rest
        s += (along * factor - s @ basis) @ basis.T
        z += (along / factor - z @ basis) @ basis.T
    return s.reshape(signs.shape), z.reshape(signs.shape)


def probes_at_once(survey: Survey) -> int:
    """How many may be made side by side. The transforms of larger maps use all the threads well by themselves."""
    return max(_PIXELS_AT_ONCE // sum(len(one.stokes) * one.grid.npix for one in survey), 1)


class Prober:
    """Applies to vectors the covariance of band powers that are `weights` times the statistics, pair after pair."""

    def __init__(
        self,
        components: Sequence[Component],
        weights: Mapping[Pair, Weights],
        analysis: Analysis,
        signal_lmax: int,
        dtype: Any = float,
        known: Array | None = None,
    ) -> None:
        self._known = known  # a further covariance of the band powers, which needs no probing
        self._dtype = dtype  # of the maps
        self._components = [c for c in components if any(c.name in own for own in weights.values())]
        self._weights, self._fiducial, self._lmax = weights, analysis.fiducial, signal_lmax
        maps, channels = analysis.maps, {channel for pair in weights for channel in pair}
        self._maps = {
            i: maps[i] for i in sorted(i for c in self._components for i in c.maps) if maps[i].channel in channels
        }
        self._survey = Survey(tuple(self._maps.values()))
        self._noise = analysis.joint_noise(self._maps)
        self._ends = np.cumsum([len(next(iter(own.values()))) for own in weights.values()])[:-1]

    def _observed(self, sky: Sequence[Array], noise: dict[int, Array]) -> dict[int, Array]:
        """The maps of a sky, which take the place of their `noise`."""
        for i, signal in zip(self._maps, self._survey.observe(sky, self._dtype), strict=True):
            noise[i] += signal
        return noise

    def _filtered(self, maps: Mapping[int, Array]) -> Iterator[tuple[Component, list[Array]]]:
        """One component at a time, since at large nside each u takes much memory."""
        for c in self._components:
            both = zip(c.filters, c.maps, strict=True)
            yield c, [f.apply(maps[i], self._dtype) if i in maps else np.zeros(0) for f, i in both]

    def draw(self, rng: np.random.Generator) -> Filtered:
        """The filtered maps of one random observation x. Only <x x^T> matters, so its sky has no cosmic variance."""
        maps = self._observed(
            self._fiducial.draw(self._lmax, rng, fixed_power=True, dtype=self._dtype),
            self._noise.draw(rng, self._dtype),
        )
        return {component.name: u for component, u in self._filtered(maps)}

    def _gradient(self, coefficients: Array, drawn: Filtered) -> dict[int, Array]:
        """2 sum_b a_b Q_b x, for each map."""
        out: dict[int, Array] = {}
        by_pair = dict(zip(self._weights, np.split(coefficients, self._ends), strict=True))
        for component in self._components:
            u, name = drawn[component.name], component.name
            gradient = [np.zeros_like(values) for values in u]
            for pair, weights in self._weights.items():
                if name in weights:
                    component.statistics[pair].add_gradient(gradient, by_pair[pair] @ weights[name], u)
            for own, i, values in zip(component.filters, component.maps, gradient, strict=True):
                if i in out:
                    out[i] += own.adjoint(values, self._dtype)
                elif i in self._maps:
                    out[i] = own.adjoint(values, self._dtype)
        return {i: out[i] for i in self._maps}

    def _covariance_times(self, maps: dict[int, Array]) -> dict[int, Array]:
        """S times some maps, which it uses up."""
        sky = self._survey.observe_adjoint(list(maps.values()), self._fiducial.rows, self._lmax)
        self._noise.apply_in_place(maps)
        sky = self._fiducial.apply(sky)
        return self._observed(sky, maps)

    def column(self, coefficients: Array, drawn: Filtered) -> Array:
        """An unbiased estimate of V a."""
        out = np.zeros(len(coefficients)) if self._known is None else self._known @ coefficients
        for component, u in self._filtered(self._covariance_times(self._gradient(coefficients, drawn))):
            for rows, (pair, weights) in zip(np.split(out, self._ends), self._weights.items(), strict=True):
                if (name := component.name) in weights:
                    rows += weights[name] @ component.statistics[pair].evaluate(drawn[name], u)
        return out

    def residuals(
        self, whitening: Whitening, inputs: Array, rng: np.random.Generator, label: str, *, one_sky: bool = False
    ) -> Array:
        """Delta s for whitened vectors s, each from a sky of its own.

        With `one_sky` they take a third less time, and their scatter no longer shows their noise.
        """
        shared = self.draw(rng) if one_sky else None
        probes = list(zip(whitening.coefficients(inputs), rng.spawn(len(inputs)), strict=True))
        at_once = probes_at_once(self._survey)

        def column_of(probe: tuple[Array, np.random.Generator]) -> Array:
            coefficients, probe_rng = probe
            return self.column(coefficients, shared or self.draw(probe_rng))

        columns = list(map_over_ranks(column_of, probes, label, at_once))
        return np.asarray(whitening.whiten(np.array(columns), inputs) - inputs)
