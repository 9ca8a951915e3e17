"""Galactic dust and synchrotron, as BICEP/Keck model them (2018, Phys. Rev. Lett. 121, 221301), and in T too."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from fgspectra import frequency

from ..arrays import Array
from .component import Term, Values, View, grey_body_slopes
from .parameters import Parameter
from .slopes import Slopes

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

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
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

    def add_root_slopes(self, slopes: Slopes, letter: str, by_log: Array) -> None:
        """Given the derivative by ln sqrt(D_l) of T, E or B. That by an amplitude of 0 would be infinite."""
        view, kind = slopes.view, 2 * letter
        slopes.add(f"alpha_{self.name}_{kind}", by_log @ np.log(view.ell / self.pivot_ell) / 2)
        if amplitude := view.values[f"A_{self.name}_{kind}"]:
            slopes.add(f"A_{self.name}_{kind}", by_log.sum() / (2 * amplitude))

    def _decorrelated(self, slopes: Slopes, shapes: dict[str, Array]) -> dict[str, Array]:
        """The derivatives by each kind's D_l between the channels, before any decorrelation."""
        view, gradients = slopes.view, {kind: slopes.by_kind(kind) for kind in shapes}
        if self.decorrelation is None:
            return gradients
        delta, centres = view.values[f"delta_{self.name}"], view.receivers.centres
        unit, growth = (
            np.log(np.divide(*self.decorrelated_ghz)),
            (view.ell / self.pivot_ell) ** DECORRELATIONS[self.decorrelation],
        )
        gaps, (base, sign) = np.log(centres[:, None] / centres) / unit, (delta, 1) if delta <= 1 else (2 - delta, -1)
        raised = base ** (gaps[..., None] ** 2 * growth)
        by_factor = view.between(self)[..., None] * sum(gradients[kind] * dl for kind, dl in shapes.items())
        by_power = (by_factor * raised) @ growth
        slopes.add(f"delta_{self.name}", np.sum(by_power * gaps**2) / base)
        slopes.by_shift += 2 * sign * np.log(base) * np.sum((by_power + by_power.T) * gaps, axis=1) / (unit * centres)
        return {kind: gradient * (1 - sign + sign * raised) for kind, gradient in gradients.items()}

    def add_slopes(self, slopes: Slopes) -> None:
        view, rho = slopes.view, f"rho_{self.name}_te"
        roots, logs = self.roots(view), np.log(view.ell / self.pivot_ell)
        shapes = {2 * x: root**2 for x, root in roots.items()} | {
            "te": view.values[rho] * (both := roots["t"] * roots["e"])
        }
        by_dl = {
            kind: slopes.of_term(own, shapes[kind], self) for kind, own in self._decorrelated(slopes, shapes).items()
        }
        slopes.add(rho, by_dl["te"] @ both)
        for kind in _AUTOS:
            slopes.add(f"A_{self.name}_{kind}", by_dl[kind] @ np.exp(view.values[f"alpha_{self.name}_{kind}"] * logs))
            slopes.add(f"alpha_{self.name}_{kind}", by_dl[kind] * shapes[kind] @ logs)
        for letter in "te":
            self.add_root_slopes(slopes, letter, by_dl["te"] * shapes["te"])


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

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return grey_body_slopes("dust", ghz, self.pivot_GHz, values, sed)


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

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {"beta_sync": sed * np.log(ghz / self.pivot_GHz)}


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

    def add_slopes(self, slopes: Slopes) -> None:
        values, dust, sync = slopes.view.values, self.dust.roots(slopes.view), self.synchrotron.roots(slopes.view)
        rho, mean = values["rho_dust_sync"], (values["rho_dust_te"] + values["rho_sync_te"]) / 2
        gradients = {(x, x): (own := slopes.by_kind(2 * x)) + own.swapaxes(0, 1) for x in "teb"}
        gradients |= {("t", "e"): slopes.by_kind("te"), ("e", "t"): slopes.by_kind("te").swapaxes(0, 1)}
        for (x, y), gradient in gradients.items():
            shape, factor = dust[x] * sync[y], 1 if x == y else mean
            by_size = slopes.of_term(gradient, rho * factor * shape, self.dust, self.synchrotron) * shape
            slopes.add("rho_dust_sync", factor * by_size.sum())
            for name in ("rho_dust_te", "rho_sync_te") if x != y else ():
                slopes.add(name, rho * by_size.sum() / 2)
            self.dust.add_root_slopes(slopes, x, rho * factor * by_size)
            self.synchrotron.add_root_slopes(slopes, y, rho * factor * by_size)
