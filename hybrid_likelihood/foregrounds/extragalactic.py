"""Point sources, the infrared background and the Sunyaev-Zel'dovich effects (Dunkley et al. 2013, JCAP 07, 025).

Amplitudes are D_l in uK^2 at the pivots. The spectral shapes and the default templates are those of fgspectra.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import resources

import numpy as np
from fgspectra import frequency

from ..arrays import Array
from ..errors import InputError
from ..spectra.theory import dl_factor
from .component import Emitter, Term, Values, View, at, grey_body_slopes
from .parameters import Parameter
from .slopes import Slopes

_GREY_BODY, _POWER_LAW, _THERMAL_SZ = frequency.ModifiedBlackBody(), frequency.PowerLaw(), frequency.ThermalSZ()
_TT = ("tt",)


@cache
def _packaged(name: str) -> Array:
    with (resources.files("fgspectra") / "data" / name).open() as file:
        ell, dl = np.loadtxt(file, unpack=True)
    return np.interp(np.arange(ell[-1] + 1), ell, dl, left=0)


def _amplitude(name: str, value: float, kinds: tuple[str, ...] = _TT, most: float = 100) -> Parameter:
    return Parameter(value, rf"A_\mathrm{{{name}}}", 0, most, kinds=kinds)


def _add_amplitude(slopes: Slopes, name: str, kind: str, shape: Array, emitter: Emitter) -> Array:
    """For the term A a_i a_j shape. Returns the derivative by its D_l."""
    by_dl = slopes.of_term(slopes.by_kind(kind), slopes.view.values[name] * shape, emitter)
    slopes.add(name, by_dl @ shape)
    return by_dl


@dataclass(frozen=True, eq=False)
class _Poisson:
    pivot_GHz: float = 150
    pivot_ell: float = 3000

    def shape(self, view: View) -> Array:
        return dl_factor(view.ell) / dl_factor(self.pivot_ell)


class Radio(_Poisson):
    """A power law in Rayleigh-Jeans temperature. The sources' angles are random, so EE = BB."""

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "A_radio": _amplitude("radio", 3, most=1000),
            "A_radio_pol": _amplitude("radio,P", 0.01, ("ee", "bb"), 10),
            "beta_radio": Parameter(-2.5, r"\beta_\mathrm{radio}", -3.6, -1.5, proposal=0.02),
        }

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_POWER_LAW.eval(ghz, values["beta_radio"], self.pivot_GHz))

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {"beta_radio": sed * np.log(ghz / self.pivot_GHz)}

    def terms(self, view: View) -> Iterator[Term]:
        between, shape = view.between(self), self.shape(view)
        yield Term("tt", view.values["A_radio"] * between, shape)
        yield from (Term(kind, view.values["A_radio_pol"] * between, shape) for kind in ("ee", "bb"))

    def add_slopes(self, slopes: Slopes) -> None:
        shape = self.shape(slopes.view)
        for name, kind in (("A_radio", "tt"), ("A_radio_pol", "ee"), ("A_radio_pol", "bb")):
            _add_amplitude(slopes, name, kind, shape, self)


def _grey_parameters(name: str, label: str, amplitude: float) -> dict[str, Parameter]:
    return {
        f"A_{name}": _amplitude(label, amplitude),
        f"beta_{name}": Parameter(2.1, rf"\beta_\mathrm{{{label}}}", 1, 4, proposal=0.01, kinds=_TT),
        f"T_{name}": Parameter(9.7, rf"T_\mathrm{{{label}}}", 3, 50, fixed=True),
    }


class DustySources(_Poisson):
    """A modified black body."""

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return _grey_parameters("dusty", "dusty", 7)

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_GREY_BODY.eval(ghz, self.pivot_GHz, values["T_dusty"], values["beta_dusty"]))

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return grey_body_slopes("dusty", ghz, self.pivot_GHz, values, sed)

    def terms(self, view: View) -> Iterator[Term]:
        yield Term("tt", view.values["A_dusty"] * view.between(self), self.shape(view))

    def add_slopes(self, slopes: Slopes) -> None:
        _add_amplitude(slopes, "A_dusty", "tt", self.shape(slopes.view), self)


@dataclass(frozen=True, eq=False)
class _Templated:
    pivot_ell: float = 3000
    template: Array | None = None  # D_l from l = 0

    packaged = ""

    @cached_property
    def table(self) -> Array:
        """The template, over its value at the pivot."""
        table = _packaged(self.packaged) if self.template is None else self.template
        if not (level := np.interp(self.pivot_ell, np.arange(len(table)), table, right=0)):
            raise InputError(
                f"its template has no power at pivot_ell = {self.pivot_ell:g}. Extend it, or give another pivot_ell."
            )
        return np.asarray(table / level)


@dataclass(frozen=True, eq=False)
class Cib(_Templated):
    """The clustered part of the infrared background: a modified black body."""

    pivot_GHz: float = 150
    packaged = "cl_cib_Choi2020.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return _grey_parameters("cib", "CIB", 5)

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_GREY_BODY.eval(ghz, self.pivot_GHz, values["T_cib"], values["beta_cib"]))

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return grey_body_slopes("cib", ghz, self.pivot_GHz, values, sed)

    def terms(self, view: View) -> Iterator[Term]:
        yield Term("tt", view.values["A_cib"] * view.between(self), at(self.table, view.ell))

    def add_slopes(self, slopes: Slopes) -> None:
        _add_amplitude(slopes, "A_cib", "tt", at(self.table, slopes.view.ell), self)


@dataclass(frozen=True, eq=False)
class ThermalSz(_Templated):
    """With no relativistic correction, and with its template tilted by (l / pivot)^alpha."""

    pivot_GHz: float = 150
    packaged = "cl_tsz_150_bat.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        tilt = Parameter(0, r"\alpha_\mathrm{tSZ}", -2, 2, proposal=0.05, fixed=True, kinds=_TT)
        return {"A_tsz": _amplitude("tSZ", 3.3, most=20), "alpha_tsz": tilt}

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_THERMAL_SZ.eval(ghz, self.pivot_GHz))

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {}

    def _shape(self, view: View) -> Array:
        return np.asarray(at(self.table, view.ell) * (view.ell / self.pivot_ell) ** view.values["alpha_tsz"])

    def terms(self, view: View) -> Iterator[Term]:
        yield Term("tt", view.values["A_tsz"] * view.between(self), self._shape(view))

    def add_slopes(self, slopes: Slopes) -> None:
        by_dl = _add_amplitude(slopes, "A_tsz", "tt", shape := self._shape(view := slopes.view), self)
        slopes.add("alpha_tsz", view.values["A_tsz"] * (by_dl * shape) @ np.log(view.ell / self.pivot_ell))


class KineticSz(_Templated):
    """It has the CMB's spectrum."""

    packaged = "cl_ksz_bat.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {"A_ksz": Parameter(1.6, r"A_\mathrm{kSZ}", 0, 10, proposal=0.2, kinds=_TT)}

    def terms(self, view: View) -> Iterator[Term]:
        yield Term("tt", np.full((len(view.receivers.channels),) * 2, view.values["A_ksz"]), at(self.table, view.ell))

    def add_slopes(self, slopes: Slopes) -> None:
        slopes.add("A_ksz", np.sum(slopes.by_kind("tt") @ at(self.table, slopes.view.ell)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SzCib(_Templated):
    """-xi sqrt(A_tsz A_cib) (f_i g_j + g_i f_j), for the spectral shapes f and g of the two."""

    tsz: ThermalSz
    cib: Cib
    packaged = "cl_sz_x_cib.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {"xi_tsz_cib": Parameter(0.1, r"\xi_\mathrm{tSZ,CIB}", 0, 1, proposal=0.01, kinds=_TT)}

    def terms(self, view: View) -> Iterator[Term]:
        values = view.values
        size = values["xi_tsz_cib"] * np.sqrt(values["A_tsz"] * values["A_cib"])
        # f is positive below its null only if the pivot is.
        between = -size * np.sign(217.5 - self.tsz.pivot_GHz) * view.between(self.tsz, self.cib)
        yield Term("tt", between + between.T, at(self.table, view.ell))

    def add_slopes(self, slopes: Slopes) -> None:
        values, gradient = slopes.view.values, slopes.by_kind("tt")
        shape = -np.sign(217.5 - self.tsz.pivot_GHz) * at(self.table, slopes.view.ell)
        size = values["xi_tsz_cib"] * (root := np.sqrt(values["A_tsz"] * values["A_cib"]))
        by_size = slopes.of_term(gradient + gradient.swapaxes(0, 1), size * shape, self.tsz, self.cib) @ shape
        slopes.add("xi_tsz_cib", by_size * root)
        for name in ("A_tsz", "A_cib") if size else ():
            slopes.add(name, by_size * size / (2 * values[name]))
