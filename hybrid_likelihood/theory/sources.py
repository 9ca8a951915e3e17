"""The tracers' spectra from CAMB's source windows (Challinor and Lewis 2011, Phys. Rev. D 84, 043516).

Every field is a sum of a few windows, with factors that hold its bias and magnification. So those need no new call
to CAMB. The windows of counts have redshift-space distortions and the other relativistic terms. A sharp
dN / dz goes to CAMB smoothed, and `sharp_windows` restores the power that this removes.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from ..spectra.channels import Spectrum
from ..spectra.tracers import Tracer
from .redshift_distribution import RedshiftDistribution
from .sharp_windows import THINNEST_SHELL, Source, lost_power, power_redshifts

NO_MAGNIFICATION = 0.4  # the slope s = d log10 N / dm at which lensing does not change the counts
FLAT_ONLY = "CAMB gives the spectra of galaxies and their lensing only in a flat universe"
_CMB_FIELDS = ("T", "E", "P")  # CAMB's names; P is the lensing potential


class WindowPair(NamedTuple):
    """One term of a channel pair's spectrum: `weight` times the spectrum between two of `window_order`."""

    first: int
    second: int
    weight: Array  # (nell,)


def _window_settings(source: Source) -> dict[str, Any]:
    """The settings of a source's window, as Cobaya takes them."""
    table = source.distribution.for_camb
    settings = {"function": "spline", "z": table.z.tolist(), "W": table.n.tolist()}
    if source.bias is None:
        return settings | {"source_type": "lensing"}
    return settings | {"source_type": "counts", "bias": source.bias, "dlog10Ndm": NO_MAGNIFICATION}


def _window_name(source: Source) -> str:
    """A name that the same window always has, so that likelihoods share it."""
    return "hybrid_" + hashlib.sha256(repr(_window_settings(source)).encode()).hexdigest()[:12]


def has_non_linear_sources(results: Any) -> bool:
    """Whether CAMB applied its non-linear corrections to the windows. The same switch serves the CMB's lensing."""
    return results.Params.NonLinear in ("NonLinear_lens", "NonLinear_both")


@dataclass(frozen=True, eq=False)
class SourceModel:
    """The windows that CAMB must integrate for some channels, and how their spectra make up those of the channels.

    The overdensity of counts is b W_1 + (1 - b) W_0 + (5 s - 2) kappa, where W_1 is a window of counts with a bias of
    1, W_0 is one with no bias, and kappa is the convergence of the same galaxies.
    """

    tracers: Mapping[str, Tracer]  # by channel

    def __post_init__(self) -> None:
        for name, tracer in self.tracers.items():
            if not (tracer.is_cmb or tracer.z or tracer.lenses_cmb):
                alternative = ", or 'cmb' for CMB lensing" if tracer.kind == "convergence" else ""
                raise InputError(
                    f"CAMB needs the 'redshifts' of the channel '{name}'. Give a table of dN / dz{alternative}."
                )
        for (name, _), window in self._sources.items():
            width = window.distribution.relative_width
            if window.bias is not None and width < THINNEST_SHELL:
                raise InputError(
                    f"The redshifts of the channel '{name}' are a shell with dz / z = {width:.2g}, and the theory is "
                    f"accurate only from {THINNEST_SHELL}. Widen the bin, or give a theory of your own."
                )

    @cached_property
    def _sources(self) -> dict[tuple[str, str], Source]:
        """The windows, by their channel and their role in it."""
        sources = {}
        for channel, tracer in self.tracers.items():
            if not tracer.z:
                continue
            distribution = RedshiftDistribution(np.array(tracer.z), np.array(tracer.n))
            if tracer.is_clustering:
                sources[channel, "unit bias"] = Source(distribution, bias=1.0)
                sources[channel, "zero bias"] = Source(distribution, bias=0.0)
            if not tracer.is_clustering or tracer.magnification is not None:
                sources[channel, "lensing"] = Source(distribution, bias=None)
        return sources

    @cached_property
    def _names(self) -> dict[tuple[str, str], str]:
        return {key: _window_name(source) for key, source in self._sources.items()}

    @property
    def windows(self) -> dict[str, dict[str, Any]]:
        """The settings of each window by its name, as Cobaya takes them."""
        return {self._names[key]: _window_settings(source) for key, source in self._sources.items()}

    @property
    def power_redshifts(self) -> list[float]:
        """Where CAMB must also give the matter spectrum. That is nowhere, unless some dN / dz is sharp."""
        distributions = [source.distribution for source in self._sources.values()]
        if not any(distribution.is_sharp for distribution in distributions):
            return []
        zmax = max(max(distribution.z[-1], distribution.for_camb.z[-1]) for distribution in distributions)
        return list(power_redshifts(zmax).tolist())

    @cached_property
    def _sources_by_name(self) -> dict[str, Source]:
        """The distinct windows. Channels with the same redshifts share theirs."""
        return {self._names[key]: source for key, source in self._sources.items()}

    @cached_property
    def window_order(self) -> dict[str, int]:
        """The index in `raw_spectra` of each window, and of the CMB's T, E and lensing potential P."""
        return {name: index for index, name in enumerate([*self._sources_by_name, *_CMB_FIELDS])}

    def raw_spectra(self, results: Any, names: Sequence[str], lmax: int) -> Array:
        """The spectra between the windows and the CMB's fields.

        Parameters
        ----------
        results : camb.CAMBdata
            CAMB's results, which may hold other likelihoods' windows too.
        names : sequence of str
            The names of the windows in the results, in CAMB's order.
        lmax : int
            The last multipole.

        Returns
        -------
        (n, n, lmax + 1) array
            C_l from l = 0 between the n entries of `window_order`, with the CMB in uK.
        """
        camb_cl = results.get_cmb_unlensed_scalar_array_dict(CMB_unit="muK", raw_cl=True)
        camb_keys = [f"W{names.index(name) + 1}" for name in self._sources_by_name] + list(_CMB_FIELDS)
        spectra = np.array([[resized(camb_cl[f"{a}x{b}"], lmax + 1) for b in camb_keys] for a in camb_keys])
        if self.power_redshifts:
            sources = list(self._sources_by_name.values())
            restored = [self.window_order[name] for name in (*self._sources_by_name, "P")]
            spectra[np.ix_(restored, restored)] += lost_power(results, sources, lmax, has_non_linear_sources(results))
        return spectra

    def _windows_of_field(
        self, channel: str, letter: str, ell: Array, biases: Mapping[str, float], magnifications: Mapping[str, float]
    ) -> list[tuple[str, Array | float]]:
        """The names of the windows whose sum is a channel's T, E or B, each with its factor by l."""
        tracer = self.tracers[channel]
        if letter == "b":
            return []
        if tracer.is_cmb:
            return [(letter.upper(), 1.0)]
        if tracer.lenses_cmb:
            return [("P", ell * (ell + 1) / 2)]
        if tracer.kind == "shear":
            e_per_convergence = np.sqrt((ell + 2) * (ell - 1).clip(0) / (ell * (ell + 1)).clip(1))
            return [(self._names[channel, "lensing"], e_per_convergence)]
        if tracer.kind == "convergence":
            return [(self._names[channel, "lensing"], 1.0)]

        bias = biases.get(channel, 1.0)
        windows: list[tuple[str, Array | float]] = [
            (self._names[channel, "unit bias"], bias),
            (self._names[channel, "zero bias"], 1 - bias),
        ]
        if (channel, "lensing") in self._names:
            windows.append((self._names[channel, "lensing"], 5 * magnifications.get(channel, NO_MAGNIFICATION) - 2))
        return windows

    def window_pairs(
        self, spectrum: Spectrum, ell: Array, biases: Mapping[str, float], magnifications: Mapping[str, float]
    ) -> list[WindowPair]:
        """The terms whose sum is a spectrum at the multipoles `ell`. Biases and magnifications go by channel."""
        first_end, second_end = spectrum.ends
        first_windows = self._windows_of_field(*first_end, ell, biases, magnifications)
        second_windows = self._windows_of_field(*second_end, ell, biases, magnifications)
        from_quadrupole = np.where(ell >= 2, 1.0, 0.0)
        pairs = []
        for first_name, first_factor in first_windows:
            for second_name, second_factor in second_windows:
                weight = first_factor * second_factor * from_quadrupole
                pairs.append(WindowPair(self.window_order[first_name], self.window_order[second_name], weight))
        return pairs

    def spectrum(
        self, spectrum: Spectrum, raw: Array, biases: Mapping[str, float], magnifications: Mapping[str, float]
    ) -> Array:
        """One spectrum of two channels from `raw_spectra`: C_l from l = 0, with the CMB in uK."""
        ell = np.arange(raw.shape[-1])
        cl = np.zeros(len(ell))
        for first, second, weight in self.window_pairs(spectrum, ell, biases, magnifications):
            cl += weight * raw[first, second]
        return cl
