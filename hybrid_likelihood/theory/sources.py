"""The tracers' spectra from CAMB's source windows (Challinor and Lewis 2011, Phys. Rev. D 84, 043516).

Every field is a sum of a few windows, with factors that hold its bias and magnification. So those need no new call
to CAMB. The windows of counts have redshift-space distortions and the other relativistic terms. A sharp
dN / dz goes to CAMB smoothed, and `sharp_windows` restores the power that this removes.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from ..spectra.channels import Spectrum
from ..spectra.tracers import Tracer
from .redshift_distribution import RedshiftDistribution
from .sharp_windows import THINNEST_SHELL, Source, lost_power, power_redshifts

NO_MAGNIFICATION = 0.4
FLAT_ONLY = "CAMB gives the spectra of galaxies and their lensing only in a flat universe"

Terms = list[tuple[str, Array | float]]  # windows, each with its factor by l
RawSpectra = dict[tuple[str, str], Array]  # C_l between the windows, T, E and the CMB's lensing potential P


def _window(source: Source) -> dict[str, Any]:
    """The settings of a source's window, as Cobaya takes them."""
    table = source.distribution.for_camb
    settings = {"function": "spline", "z": table.z.tolist(), "W": table.n.tolist()}
    if source.bias is None:
        return settings | {"source_type": "lensing"}
    return settings | {"source_type": "counts", "bias": source.bias, "dlog10Ndm": NO_MAGNIFICATION}


def _name(source: Source) -> str:
    """A name that the same window always has, so that likelihoods share it."""
    return "hybrid_" + hashlib.sha256(repr(_window(source)).encode()).hexdigest()[:12]


def has_non_linear_sources(results: Any) -> bool:
    """Whether CAMB applied its non-linear corrections to the windows. The same switch serves the CMB's lensing."""
    return results.Params.NonLinear in ("NonLinear_lens", "NonLinear_both")


@dataclass(frozen=True, eq=False)
class SourceModel:
    tracers: Mapping[str, Tracer]  # by channel

    def __post_init__(self) -> None:
        for name, tracer in self.tracers.items():
            if not (tracer.is_cmb or tracer.z or tracer.lenses_cmb):
                source = ", or 'cmb' for CMB lensing" * (tracer.kind == "convergence")
                raise InputError(
                    f"CAMB needs the 'redshifts' of the channel '{name}'. Give a table of dN / dz{source}."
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
        """By the channel and the window's role in it."""
        sources = {}
        for channel, tracer in self.tracers.items():
            if not tracer.z:
                continue
            distribution = RedshiftDistribution(np.array(tracer.z), np.array(tracer.n))
            if tracer.is_clustering:
                sources[channel, "unbiased"] = Source(distribution, bias=1.0)
                sources[channel, "rest"] = Source(distribution, bias=0.0)
            if not tracer.is_clustering or tracer.magnification is not None:
                sources[channel, "lensing"] = Source(distribution, bias=None)
        return sources

    @cached_property
    def _names(self) -> dict[tuple[str, str], str]:
        return {key: _name(source) for key, source in self._sources.items()}

    @property
    def windows(self) -> dict[str, dict[str, Any]]:
        return {self._names[key]: _window(source) for key, source in self._sources.items()}

    @property
    def power_redshifts(self) -> list[float]:
        """Where CAMB must also give the matter spectrum. That is nowhere, unless some dN / dz is sharp."""
        distributions = [source.distribution for source in self._sources.values()]
        if not any(distribution.is_sharp for distribution in distributions):
            return []
        zmax = max(max(distribution.z[-1], distribution.for_camb.z[-1]) for distribution in distributions)
        return list(power_redshifts(zmax).tolist())

    def raw_spectra(self, results: Any, names: Sequence[str], lmax: int) -> RawSpectra:
        """The spectra of the windows, from CAMB's results. Those hold the windows in the order of `names`."""
        camb_cl = results.get_cmb_unlensed_scalar_array_dict(CMB_unit="muK", raw_cl=True)
        keys = {name: f"W{names.index(name) + 1}" for name in self._names.values()} | {name: name for name in "TEP"}
        spectra = {(a, b): resized(camb_cl[f"{keys[a]}x{keys[b]}"], lmax + 1) for a in keys for b in keys}
        if self.power_redshifts:
            sources = {self._names[key]: source for key, source in self._sources.items()}
            for pair, lost in lost_power(results, sources, lmax, has_non_linear_sources(results)).items():
                spectra[pair] = spectra[pair] + lost
        return spectra

    def _terms(self, end: tuple[str, str], ell: Array, bias: float, magnification: float) -> Terms:
        (channel, letter), tracer = end, self.tracers[end[0]]
        names = {role: name for (owner, role), name in self._names.items() if owner == channel}
        if letter == "b":
            return []
        if tracer.is_cmb:
            return [(letter.upper(), 1.0)]
        if tracer.lenses_cmb:
            return [("P", ell * (ell + 1) / 2)]
        if tracer.kind == "shear":
            return [(names["lensing"], np.sqrt((ell + 2) * (ell - 1).clip(0) / (ell * (ell + 1)).clip(1)))]
        if tracer.kind == "convergence":
            return [(names["lensing"], 1.0)]
        lensed: Terms = [(names["lensing"], 5 * magnification - 2)] if "lensing" in names else []
        return [(names["unbiased"], bias), (names["rest"], 1 - bias), *lensed]

    def spectrum(
        self, spectrum: Spectrum, raw: RawSpectra, biases: Mapping[str, float], magnifications: Mapping[str, float]
    ) -> Array:
        """C_l from l = 0, with the CMB in uK."""
        ell = np.arange(len(raw["P", "P"]), dtype=float)
        first, second = (
            self._terms(end, ell, biases.get(end[0], 1.0), magnifications.get(end[0], NO_MAGNIFICATION))
            for end in spectrum.ends
        )
        return np.asarray(sum((x * y * raw[a, b] for a, x in first for b, y in second), 0 * ell) * (ell >= 2))
