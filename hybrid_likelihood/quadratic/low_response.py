"""The exact response of any component at low multipoles, from its filters carried back to the sky.

A filter gives u = Z K b a for the sky's a_lm. Here b is the transfer function, K is the weight's coupling of a_lm
(Efstathiou 2004, equation 5a), and Z is any further matrix. The response to C_L is a sum of products of two Z K.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from ..arrays import Array
from ..filters.covariance import Columns
from ..filters.filter import Filter
from ..filters.low_multipoles import LowMultipoles
from ..parallel.sharing import sum_over_ranks_in_place
from ..spectra.channels import Pair
from ..sphere import alm as harmonic
from ..subnormals import gain
from .component import Component, Mean
from .runs import mode_count, modes_in_run
from .statistic import Statistic

_SKEWED_LMAX = 32  # above this, a band has so many modes that the skew of its likelihood hardly matters


def mode_products(first: Array, second: Array) -> Array:
    """Sum the products of two filters' responses to the sky's modes, for one multipole l of the filtered maps.

        P_L^(X'X, Y'Y) = sum_mM A_i[LM, X', X, lm] A_j[LM, Y', Y, lm],    A = K^T Z^T

    X and Y are rows of the filtered a_lm, and X' and Y' are rows of the sky's. With the transfer functions, P is the
    coupling matrix of Efstathiou (2004), equation 9, for a PCL weight, and the Fisher matrix of equation 25 for the
    QML.

    Parameters
    ----------
    first, second : ((sky_lmax + 1)^2, nrows, nrows, 2l + 1) arrays
        A_i and A_j, in the real basis. Their numbers of rows may differ.

    Returns
    -------
    (sky_lmax + 1, nrows_i, nrows_i, nrows_j, nrows_j) array
        Indexed by L, X', X, Y' and Y, in double precision.
    """
    nmodes = len(first)
    first_rows = first.shape[1]
    second_rows = second.shape[1]
    left = first.reshape(nmodes, first_rows**2, -1)
    right = second.reshape(nmodes, second_rows**2, -1)
    by_sky_mode = left @ right.swapaxes(1, 2)
    by_multipole = np.add.reduceat(by_sky_mode, np.arange(isqrt(nmodes)) ** 2)
    return by_multipole.reshape(-1, first_rows, first_rows, second_rows, second_rows).astype(float)


@dataclass(frozen=True, eq=False)
class LowResponse:
    """A component's exact response and noise bias for each multipole l up to `lmax`, before any binning.

    Attributes
    ----------
    component
    lmax
        The last multipole l of the filtered maps.
    by_pair : dict of (nspectra, l, nspectra, sky_lmax + 1) arrays
        The response of each pair's spectra to the sky's C_L. l ends at `lmax`, or with the pair's bands.
    last_row_traces : (nmaps, lmax + 1) array
        sum_m du_lm / da_lm in the last row of each map, which is B if the map is polarised.
    b_modes : (nmaps, nmodes, nmodes) array
        du_lm / da_LM between the lowest B modes of each map, indexed by LM and lm. Without polarisation, nmodes is 0.
    noise_traces : (nmaps, nrows, nrows, lmax + 1) array
        sum_m <u_lm^X u_lm^Y*> of each map's noise, which gives N_ij E^l_ij of Efstathiou (2004), equation 53. It is
        filled only for filters that have a matrix, and only if the map's spectrum with itself is used.
    """

    component: Component
    lmax: int
    by_pair: dict[Pair, Array]
    last_row_traces: Array
    b_modes: Array
    noise_traces: Array

    def merged_into(self, means: Mapping[Pair, Mean]) -> dict[Pair, Mean]:
        """Return the component's means with the exact response in every band that lies wholly below `lmax`."""
        merged_means = {}
        for pair, mean in means.items():
            statistic = self.component.statistics[pair]
            nbands = len(statistic.bands.within(None, self.lmax))
            response = mean.response.copy()
            for spectrum, by_multipole in enumerate(self.by_pair[pair]):
                exact = statistic.bin(spectrum, by_multipole)
                rows = response[statistic.block(spectrum)]
                rows[:nbands, :, 2 : exact.shape[2]] = exact[:nbands, :, 2:]
            merged_means[pair] = replace(mean, response=response)
        return merged_means


class LowResponseBuilder:
    """Works out a `LowResponse`, one run of multipoles at a time.

    Each run fills its own part of the arrays, so threads and MPI ranks may divide the runs among them.
    """

    def __init__(self, component: Component, low: LowMultipoles) -> None:
        self._component = component
        self.lmax = exact_lmax(component, low)
        maps = [low.maps[number] for number in component.maps]
        self._transfers = [observed.transfer(low.sky_lmax) for observed in maps]

        self._by_pair = {}
        for pair, statistic in component.statistics.items():
            nspectra = len(statistic.kinds)
            length = min(self.lmax, statistic.bands.lmax) + 1
            self._by_pair[pair] = np.zeros((nspectra, length, nspectra, low.sky_lmax + 1))

        is_polarised = any("b" in observed.stokes.harmonics for observed in maps)
        nmodes = (min(self.lmax, _SKEWED_LMAX) + 1) ** 2 if is_polarised else 0
        self._own_modes = np.zeros((len(maps), self.lmax + 1))
        self._b_modes = np.zeros((len(maps), nmodes, nmodes), np.float32)
        self._noise_traces = np.zeros((len(maps), component.most_rows, component.most_rows, self.lmax + 1))

    def _add_last_rows(self, ell: int, couplings: Mapping[Filter, Array]) -> None:
        """Fill one multipole of `last_row_traces` and `b_modes`, from each filter's K^T Z^T for that multipole."""
        modes = slice(ell**2, (ell + 1) ** 2)
        nmodes = self._b_modes.shape[1]
        for number, filter_ in enumerate(self._component.filters):
            coupling = couplings[filter_][:, -1, -1]
            transfer = self._transfers[number][:, -1]
            self._own_modes[number, ell] = np.trace(coupling[modes]) * transfer[ell]
            if modes.stop <= nmodes:
                sky_degrees = harmonic.real_degrees(isqrt(nmodes) - 1)
                self._b_modes[number, :, modes] = coupling[:nmodes] * transfer[sky_degrees, None]

    def _response_at(
        self, ell: int, statistic: Statistic, couplings: Mapping[Filter, Array], gains: Mapping[Filter, float]
    ) -> Array:
        """Compute the response, (nspectra, nspectra, sky_lmax + 1), of a statistic's spectra at one multipole.

        `couplings` holds each filter's K^T Z^T for that multipole, multiplied by the filter's entry in `gains`.
        """
        first_rows, second_rows = np.array([statistic.stokes.rows_of(kind) for kind in statistic.kinds]).T
        # Within one channel, the sky's TE is also the spectrum of the first map's E with the second map's T.
        mirrored = np.flatnonzero([statistic.serves_for_reverse(kind) for kind in statistic.kinds])

        response = np.zeros((len(statistic.kinds), len(statistic.kinds), len(self._transfers[0])))
        products: dict[tuple[Filter, Filter], Array] = {}
        for term in statistic.terms:
            first = self._component.filters[term.i]
            second = self._component.filters[term.j]
            if (first, second) not in products:
                amplified_products = mode_products(couplings[first], couplings[second])
                products[first, second] = amplified_products / (gains[first] * gains[second])
            unbeamed = products[first, second][:, :, term.x, :, term.y]  # (L, X', Y')
            by_rows = self._transfers[term.i][:, :, None] * unbeamed * self._transfers[term.j][:, None, :]
            by_spectrum = by_rows[:, first_rows, second_rows]
            if mirrored.size:
                by_spectrum[:, mirrored] += by_rows[:, second_rows[mirrored], first_rows[mirrored]]
            response[term.spectrum] += term.coefficient[ell] * by_spectrum.T
        return response

    def add_run(self, run: range, columns: Mapping[Filter, Columns]) -> None:
        """Fill the response of a run's multipoles, from each filter's columns Z^T for that run."""
        run_couplings = {}  # K^T Z^T, as (sky's modes, sky's rows, filtered rows, run's modes)
        for filter_, filter_columns in columns.items():
            nmodes, nrows, _ = filter_columns.sky.shape
            run_couplings[filter_] = filter_columns.sky.reshape(nmodes, nrows, nrows, -1)
        gains = {filter_: gain(coupling).item() for filter_, coupling in run_couplings.items()}

        for ell in run:
            couplings = {filter_: coupling[..., modes_in_run(ell, run)] for filter_, coupling in run_couplings.items()}
            self._add_last_rows(ell, couplings)
            amplified = {filter_: coupling * gains[filter_] for filter_, coupling in couplings.items()}
            for pair, statistic in self._component.statistics.items():
                if ell <= statistic.bands.lmax:
                    self._by_pair[pair][:, ell] = self._response_at(ell, statistic, amplified, gains)

    def add_noise(self, number: int, run: range, columns: Columns, noise_columns: Array) -> None:
        """Fill a run of one map's noise traces, from its filter's columns Z^T and from N Z^T."""
        nrows = noise_columns.shape[1]
        shape = (-1, nrows, mode_count(run))
        by_mode = np.einsum("kxm,kym->xym", columns.values.reshape(shape), noise_columns.reshape(shape))
        starts = [modes_in_run(ell, run).start for ell in run]
        self._noise_traces[number, :nrows, :nrows, run.start : run.stop] = np.add.reduceat(by_mode, starts, axis=2)

    def finish(self) -> LowResponse:
        """Gather the runs of all the MPI ranks, and return the whole response."""
        sum_over_ranks_in_place([*self._by_pair.values(), self._own_modes, self._b_modes, self._noise_traces])
        return LowResponse(
            self._component, self.lmax, self._by_pair, self._own_modes, self._b_modes, self._noise_traces
        )


def exact_lmax(component: Component, low: LowMultipoles) -> int:
    """Find the last multipole at which a component's response and covariance are exact."""
    return min(low.lmax, max(statistic.bands.lmax for statistic in component.statistics.values()))
