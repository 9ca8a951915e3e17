"""The tracers' spectra from CAMB's source windows (Challinor and Lewis 2011, Phys. Rev. D 84, 043516).

Every field is a sum of a few windows, with factors that hold its bias and magnification. So those need no new call
to CAMB. The windows of counts have redshift-space distortions and the other relativistic terms.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from .channels import Spectrum
from .tracers import Tracer

NO_MAGNIFICATION = 0.4
_NEGLIGIBLE = 1e-6  # of the peak of dN / dz; CAMB is slow on wide windows
_POINTS = 200

Terms = list[tuple[str, Array | float]]  # windows, each with its factor by l


def _window(tracer: Tracer, **options: Any) -> tuple[str, dict[str, Any]]:
    """A name that the same window always has, and its settings as Cobaya takes them."""
    from scipy.interpolate import PchipInterpolator

    z, n = np.array(tracer.z), np.array(tracer.n) / max(tracer.n)
    first, last = np.flatnonzero(n > _NEGLIGIBLE)[[0, -1]]
    z, n = (own[max(first - 1, 0) : last + 2] for own in (z, n))
    fine = np.linspace(z[0], z[-1], max(len(z), _POINTS))  # or CAMB's spline would ring at a histogram's edges
    settings = {"function": "spline", "z": fine.tolist(), "W": PchipInterpolator(z, n)(fine).tolist(), **options}
    return "hybrid_" + hashlib.sha256(repr(settings).encode()).hexdigest()[:12], settings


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

    @cached_property
    def _by_channel(self) -> dict[str, dict[str, tuple[str, dict[str, Any]]]]:
        out: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {}
        for name, tracer in self.tracers.items():
            own = out[name] = {}
            for role, bias in (("unbiased", 1.0), ("rest", 0.0)) if tracer.is_clustering else ():
                own[role] = _window(tracer, source_type="counts", bias=bias, dlog10Ndm=NO_MAGNIFICATION)
            if tracer.z and (not tracer.is_clustering or tracer.magnification is not None):
                own["lensing"] = _window(tracer, source_type="lensing")
        return out

    @property
    def windows(self) -> dict[str, dict[str, Any]]:
        return {name: dict(settings) for own in self._by_channel.values() for name, settings in own.values()}

    def _terms(self, end: tuple[str, str], ell: Array, bias: float, magnification: float) -> Terms:
        (channel, letter), tracer = end, self.tracers[end[0]]
        names = {role: name for role, (name, _) in self._by_channel[channel].items()}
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
        self, spectrum: Spectrum, raw: "RawSpectra", biases: Mapping[str, float], magnifications: Mapping[str, float]
    ) -> Array:
        """C_l from l = 0, with the CMB in uK."""
        ell = np.arange(raw.lmax + 1.0)
        first, second = (
            self._terms(end, ell, biases.get(end[0], 1.0), magnifications.get(end[0], NO_MAGNIFICATION))
            for end in spectrum.ends
        )
        return np.asarray(sum((x * y * raw[a, b] for a, x in first for b, y in second), 0 * ell) * (ell >= 2))


class RawSpectra:
    """The C_l between CAMB's windows, which it holds in the order of `names`, and T, E and the lensing potential P."""

    def __init__(self, results: Any, names: Sequence[str], lmax: int) -> None:
        self.lmax, self._keys = lmax, {name: f"W{k + 1}" for k, name in enumerate(names)}
        self._cl = results.get_cmb_unlensed_scalar_array_dict(CMB_unit="muK", raw_cl=True)

    def __getitem__(self, pair: tuple[str, str]) -> Array:
        return resized(self._cl["x".join(self._keys.get(name, name) for name in pair)], self.lmax + 1)
