"""Galactic dust and synchrotron, as BICEP/Keck model them (2018, Phys. Rev. Lett. 121, 221301), and in T too."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from fgspectra import frequency

from ..arrays import Array
from .component import Term, Values, View
from .parameters import Parameter

DECORRELATIONS = {"flat": 0, "linear": 1, "quadratic": 2}  # the power of l with which it grows
_AUTOS = ("tt", "ee", "bb")
_GREY_BODY, _POWER_LAW = frequency.ModifiedBlackBody(), frequency.PowerLaw()


def _spatial(name: str, amplitudes: tuple[float, ...], slope: float, correlation: float) -> dict[str, Parameter]:
    """The fiducial amplitudes are about those of the cleanest 70% of the sky."""
    out = {}
    for kind, amplitude in zip(_AUTOS, amplitudes, strict=True):
        label = rf"_\mathrm{{{name}}}^{{{kind.upper()}}}"
        out[f"A_{name}_{kind}"] = Parameter(amplitude, f"A{label}", 0, 100 * amplitude, kinds=(kind,))
        out[f"alpha_{name}_{kind}"] = Parameter(slope, rf"\alpha{label}", -2, 0.5, proposal=0.01, kinds=(kind,))
    label = rf"\rho_\mathrm{{{name}}}^{{TE}}"
    return out | {f"rho_{name}_te": Parameter(correlation, label, -1, 1, proposal=0.01, kinds=("te",))}


@dataclass(frozen=True, eq=False)
class _Galactic:
    """D_l^XX = A^XX (l / pivot)^alpha^XX, and D_l^TE = rho sqrt(D_l^TT D_l^EE)."""

    pivot_GHz: float
    pivot_ell: float = 80
    decorrelation: str | None = None

    name = ""
    decorrelated_ghz = (1.0, 2.0)  # the two frequencies between which delta is the correlation

    def sed(self, ghz: Array, values: Values) -> Array:
        raise NotImplementedError

    def _decorrelation_parameter(self) -> dict[str, Parameter]:
        parameter = Parameter(1, rf"\Delta_\mathrm{{{self.name}}}", 0.5, 1, proposal=0.002)
        return {f"delta_{self.name}": parameter} if self.decorrelation else {}

    def roots(self, view: View) -> dict[str, Array]:
        """sqrt(D_l) of T, E and B."""
        values, ratio = view.values, np.log(view.ell / self.pivot_ell) / 2
        return {
            kind[0]: np.sqrt(values[f"A_{self.name}_{kind}"]) * np.exp(values[f"alpha_{self.name}_{kind}"] * ratio)
            for kind in _AUTOS
        }

    def _correlations(self, view: View) -> Iterator[tuple[Array, Array | float]]:
        """Parts of the matrix between channels, each with its factor: delta^(ln^2(nu / nu') g(l)), in pivot units."""
        between, delta = view.between(self), view.values.get(f"delta_{self.name}", 1.0)
        if self.decorrelation is None or delta == 1:
            yield between, 1.0
            return
        logs = np.log(view.receivers.centres) / np.log(np.divide(*self.decorrelated_ghz))
        growth = (view.ell / self.pivot_ell) ** DECORRELATIONS[self.decorrelation]
        yield np.diag(between.diagonal()), 1.0
        for i, j in combinations(range(len(logs)), 2):
            part = np.zeros(between.shape)
            part[i, j] = part[j, i] = between[i, j]
            power = (logs[i] - logs[j]) ** 2 * growth
            yield part, delta**power if delta < 1 else 2 - (2 - delta) ** power  # mirrored, for tests of the prior

    def terms(self, view: View) -> Iterator[Term]:
        roots = self.roots(view)
        shapes = {2 * x: root**2 for x, root in roots.items()}
        shapes["te"] = view.values[f"rho_{self.name}_te"] * roots["t"] * roots["e"]
        for between, factor in self._correlations(view):
            yield from (Term(kind, between, factor * dl) for kind, dl in shapes.items())


@dataclass(frozen=True, eq=False)
class Dust(_Galactic):
    """A modified black body."""

    pivot_GHz: float = 353
    name = "dust"
    decorrelated_ghz = (217.0, 353.0)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {
            **_spatial("dust", (2e4, 300, 160), -0.42, 0.35),
            "beta_dust": Parameter(1.59, r"\beta_\mathrm{dust}", mean=1.59, sigma=0.11),
            "T_dust": Parameter(19.6, r"T_\mathrm{dust}", 5, 50, fixed=True),
            **self._decorrelation_parameter(),
        }

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_GREY_BODY.eval(ghz, self.pivot_GHz, values["T_dust"], values["beta_dust"]))


@dataclass(frozen=True, eq=False)
class Synchrotron(_Galactic):
    """A power law in Rayleigh-Jeans temperature."""

    pivot_GHz: float = 23
    name = "sync"
    decorrelated_ghz = (22.0, 33.0)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {
            **_spatial("sync", (500, 20, 5), -0.6, 0),
            "beta_sync": Parameter(-3.1, r"\beta_\mathrm{sync}", mean=-3.1, sigma=0.3),
            **self._decorrelation_parameter(),
        }

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_POWER_LAW.eval(ghz, values["beta_sync"], self.pivot_GHz))


@dataclass(frozen=True, eq=False)
class DustSynchrotron:
    """Their correlation, which is the same in T, E and B. Between T and E it is times the mean of their own two."""

    dust: Dust
    synchrotron: Synchrotron

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {"rho_dust_sync": Parameter(0, r"\rho_\mathrm{dust,sync}", -1, 1, proposal=0.02)}

    def terms(self, view: View) -> Iterator[Term]:
        values, dust, sync = view.values, self.dust.roots(view), self.synchrotron.roots(view)
        between = values["rho_dust_sync"] * view.between(self.dust, self.synchrotron)
        yield from (Term(2 * x, between + between.T, dust[x] * sync[x]) for x in "teb")
        between = between * (values["rho_dust_te"] + values["rho_sync_te"]) / 2
        yield Term("te", between, dust["t"] * sync["e"])
        yield Term("te", between.T, sync["t"] * dust["e"])
