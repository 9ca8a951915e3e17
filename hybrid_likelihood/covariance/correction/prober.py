"""A probe: the true covariance of an estimate times a vector, from one random map.

For quadratic forms of a Gaussian map x with the covariance S, V_ab = 2 tr(Q_a S Q_b S) (Efstathiou 2004, equation 27)
is the mean of 2 x^T Q_a S Q_b x. Nothing is approximated. Every mode of x contributes, so one probe is worth about as
many simulations as a band has modes.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array, consecutive_slices
from ...model.analysis import Analysis
from ...model.survey import Survey
from ...parallel.sharing import map_over_ranks, maps_at_once
from ...quadratic.component import Component
from ...spectra.channels import Pair
from ..propagation import Weights

Maps = dict[int, Array]  # by their numbers


class Prober:
    """Probes the band powers that are `weights` times the components' statistics, with one pair after another."""

    def __init__(
        self,
        analysis: Analysis,
        components: Sequence[Component],
        weights: Mapping[Pair, Weights],
        lmax: int,
        dtype: Any,
    ) -> None:
        self._weights = weights
        self._rows = consecutive_slices({pair: len(next(iter(weights[pair].values()))) for pair in weights})
        used_names = {name for by_name in weights.values() for name in by_name}
        self._components = [component for component in components if component.name in used_names]
        channels = {channel for pair in weights for channel in pair}
        numbers = {number for component in self._components for number in component.maps}
        self._numbers = sorted(number for number in numbers if analysis.maps[number].channel in channels)
        self._survey = Survey(tuple(analysis.maps[number] for number in self._numbers))
        self._noise = analysis.joint_noise(self._numbers)
        self._sky = analysis.fiducial
        self._lmax = lmax  # of the sky
        self._dtype = dtype  # of the maps

    def _add_sky(self, sky_alm: Sequence[Array], out: Maps) -> Maps:
        for number, signal in zip(self._numbers, self._survey.observe(sky_alm, self._dtype), strict=True):
            out[number] += signal
        return out

    def _filtered(self, maps: Maps) -> Iterator[tuple[Component, list[Array]]]:
        """Each component with its filtered maps u. They come in turn, since they take much memory."""
        for component in self._components:
            filters = zip(component.filters, component.maps, strict=True)
            yield component, [f.apply(maps[i], self._dtype) if i in maps else np.zeros(0) for f, i in filters]

    def _gradient(self, coefficients: Array, filtered: Mapping[Component, list[Array]]) -> Maps:
        """2 sum_b a_b Q_b x."""
        maps: Maps = {}
        for component, u in filtered.items():
            by_u = [np.zeros_like(alm) for alm in u]
            for pair, weights in self._weights.items():
                if component.name in weights:
                    amplitudes = coefficients[self._rows[pair]] @ weights[component.name]
                    component.statistics[pair].add_gradient(by_u, amplitudes, u)
            for map_filter, number, alm in zip(component.filters, component.maps, by_u, strict=True):
                if number in maps:
                    maps[number] += map_filter.adjoint(alm, self._dtype)
                elif number in self._numbers:
                    maps[number] = map_filter.adjoint(alm, self._dtype)
        return maps

    def probe(self, coefficients: Array, rng: np.random.Generator) -> Array:
        """An unbiased estimate of V a, (n_rows,). Only <x x^T> matters, so the sky of x has no cosmic variance."""
        sky_alm = self._sky.draw(self._lmax, rng, fixed_power=True, dtype=self._dtype)
        filtered = dict(self._filtered(self._add_sky(sky_alm, self._noise.draw(rng, self._dtype))))

        maps = self._gradient(coefficients, filtered)
        sky_alm = self._survey.observe_adjoint([maps[number] for number in self._numbers], self._sky.rows, self._lmax)
        self._noise.apply_in_place(maps)
        self._add_sky(self._sky.apply(sky_alm), out=maps)

        product = np.zeros(len(coefficients))
        for component, u in self._filtered(maps):
            for pair, weights in self._weights.items():
                if component.name in weights:
                    statistic = component.statistics[pair].evaluate(filtered[component], u)
                    product[self._rows[pair]] += weights[component.name] @ statistic
        return product

    def __call__(self, coefficients: Array, rng: np.random.Generator) -> Array:
        """`probe` for each row of (count, n_rows), with a random map of its own."""
        jobs = list(zip(coefficients, rng.spawn(len(coefficients)), strict=True))
        at_once = maps_at_once(self._survey.value_count)
        return np.array(list(map_over_ranks(lambda job: self.probe(*job), jobs, "Probing the covariance", at_once)))
