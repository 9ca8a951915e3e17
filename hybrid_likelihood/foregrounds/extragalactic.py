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
from .component import Emitter, ModelGradient, ModelPoint, Term, grey_body_derivatives
from .parameters import Parameter, Values
from .tables import at_multipoles

_GREY_BODY = frequency.ModifiedBlackBody()
_POWER_LAW = frequency.PowerLaw()
_THERMAL_SZ = frequency.ThermalSZ()
_THERMAL_SZ_NULL_GHZ = 217.5  # where the effect turns from a decrement into an increment
_TT = ("tt",)


@cache
def _fgspectra_template(file_name: str) -> Array:
    """D_l from l = 0 of a template that comes with fgspectra."""
    with (resources.files("fgspectra") / "data" / file_name).open() as file:
        ell, dl = np.loadtxt(file, unpack=True)
    return np.interp(np.arange(ell[-1] + 1), ell, dl, left=0)


def _amplitude(label: str, value: float, maximum: float, kinds: tuple[str, ...] = _TT) -> Parameter:
    return Parameter(value, rf"A_\mathrm{{{label}}}", 0, maximum, kinds=kinds)


def _grey_body_parameters(tag: str, label: str, amplitude: float) -> dict[str, Parameter]:
    return {
        f"A_{tag}": _amplitude(label, amplitude, maximum=100),
        f"beta_{tag}": Parameter(2.1, rf"\beta_\mathrm{{{label}}}", 1, 4, proposal=0.01, kinds=_TT),
        f"T_{tag}": Parameter(9.7, rf"T_\mathrm{{{label}}}", 3, 50, fixed=True),
    }


def _add_scaled_term(gradient: ModelGradient, amplitude_name: str, kind: str, shape: Array, emitter: Emitter) -> Array:
    """Add the derivatives of the term A a_i a_j shape_l, and return the derivative by its D_l = A shape_l."""
    amplitude = gradient.point.values[amplitude_name]
    by_dl = gradient.add_term(gradient.by_spectra[kind], amplitude * shape, emitter)
    gradient.add(amplitude_name, by_dl @ shape)
    return by_dl


@dataclass(frozen=True, eq=False)
class _PoissonSources:
    """Sources that do not cluster, and so have a flat C_l."""

    pivot_GHz: float = 150
    pivot_ell: float = 3000

    def shape(self, ell: Array) -> Array:
        """D_l over its value at the pivot."""
        return dl_factor(ell) / dl_factor(self.pivot_ell)


class Radio(_PoissonSources):
    """Radio sources: a power law in Rayleigh-Jeans temperature. Their polarisation angles are random, so EE = BB."""

    name = "radio"
    _amplitude_names = (("tt", "A_radio"), ("ee", "A_radio_pol"), ("bb", "A_radio_pol"))

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "A_radio": _amplitude("radio", 3, maximum=1000),
            "A_radio_pol": _amplitude("radio,P", 0.01, maximum=10, kinds=("ee", "bb")),
            "beta_radio": Parameter(-2.5, r"\beta_\mathrm{radio}", -3.6, -1.5, proposal=0.02),
        }

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_POWER_LAW.eval(ghz, values["beta_radio"], self.pivot_GHz))

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {"beta_radio": sed * np.log(ghz / self.pivot_GHz)}

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        between_channels = point.between_channels(self)
        shape = self.shape(point.ell)
        for kind, amplitude_name in self._amplitude_names:
            yield Term(kind, point.values[amplitude_name] * between_channels, shape)

    def add_gradient(self, gradient: ModelGradient) -> None:
        shape = self.shape(gradient.point.ell)
        for kind, amplitude_name in self._amplitude_names:
            _add_scaled_term(gradient, amplitude_name, kind, shape, self)


class DustySources(_PoissonSources):
    """The Poisson part of the infrared background: a modified black body."""

    name = "dusty_sources"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return _grey_body_parameters("dusty", "dusty", amplitude=7)

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_GREY_BODY.eval(ghz, self.pivot_GHz, values["T_dusty"], values["beta_dusty"]))

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return grey_body_derivatives("dusty", ghz, self.pivot_GHz, values, sed)

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        yield Term("tt", point.values["A_dusty"] * point.between_channels(self), self.shape(point.ell))

    def add_gradient(self, gradient: ModelGradient) -> None:
        _add_scaled_term(gradient, "A_dusty", "tt", self.shape(gradient.point.ell), self)


@dataclass(frozen=True, eq=False)
class _FromTemplate:
    """A component whose shape in l is a table: the user's `template`, or else fgspectra's `default_file`."""

    pivot_ell: float = 3000
    template: Array | None = None  # D_l from l = 0

    template_kind = "tt"
    default_file = ""

    @cached_property
    def _normalised_template(self) -> Array:
        template = _fgspectra_template(self.default_file) if self.template is None else self.template
        at_pivot = np.interp(self.pivot_ell, np.arange(len(template)), template, right=0)
        if not at_pivot:
            raise InputError(
                f"its template has no power at pivot_ell = {self.pivot_ell:g}. Extend it, or give another pivot_ell."
            )
        return np.asarray(template / at_pivot)

    def shape(self, ell: Array) -> Array:
        """D_l over its value at the pivot."""
        return at_multipoles(self._normalised_template, ell)


@dataclass(frozen=True, eq=False)
class Cib(_FromTemplate):
    """The clustered part of the infrared background: a modified black body."""

    pivot_GHz: float = 150

    name = "cib"
    default_file = "cl_cib_Choi2020.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return _grey_body_parameters("cib", "CIB", amplitude=5)

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_GREY_BODY.eval(ghz, self.pivot_GHz, values["T_cib"], values["beta_cib"]))

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return grey_body_derivatives("cib", ghz, self.pivot_GHz, values, sed)

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        yield Term("tt", point.values["A_cib"] * point.between_channels(self), self.shape(point.ell))

    def add_gradient(self, gradient: ModelGradient) -> None:
        _add_scaled_term(gradient, "A_cib", "tt", self.shape(gradient.point.ell), self)


@dataclass(frozen=True, eq=False)
class ThermalSz(_FromTemplate):
    """The thermal SZ effect, with no relativistic correction. Its template is tilted by (l / pivot)^alpha_tsz."""

    pivot_GHz: float = 150

    name = "tsz"
    default_file = "cl_tsz_150_bat.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "A_tsz": _amplitude("tSZ", 3.3, maximum=20),
            "alpha_tsz": Parameter(0, r"\alpha_\mathrm{tSZ}", -2, 2, proposal=0.05, fixed=True, kinds=_TT),
        }

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_THERMAL_SZ.eval(ghz, self.pivot_GHz))

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {}

    def _tilted_shape(self, point: ModelPoint) -> Array:
        tilt = (point.ell / self.pivot_ell) ** point.values["alpha_tsz"]
        return np.asarray(self.shape(point.ell) * tilt)

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        yield Term("tt", point.values["A_tsz"] * point.between_channels(self), self._tilted_shape(point))

    def add_gradient(self, gradient: ModelGradient) -> None:
        point = gradient.point
        shape = self._tilted_shape(point)
        by_dl = _add_scaled_term(gradient, "A_tsz", "tt", shape, self)
        dl_per_tilt = point.values["A_tsz"] * shape * np.log(point.ell / self.pivot_ell)
        gradient.add("alpha_tsz", by_dl @ dl_per_tilt)


class KineticSz(_FromTemplate):
    """The kinetic SZ effect, which has the CMB's spectrum."""

    default_file = "cl_ksz_bat.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {"A_ksz": Parameter(1.6, r"A_\mathrm{kSZ}", 0, 10, proposal=0.2, kinds=_TT)}

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        yield Term("tt", point.in_every_pair(point.values["A_ksz"]), self.shape(point.ell))

    def add_gradient(self, gradient: ModelGradient) -> None:
        gradient.add("A_ksz", np.sum(gradient.by_spectra["tt"] @ self.shape(gradient.point.ell)))


@dataclass(frozen=True, eq=False, kw_only=True)
class SzCib(_FromTemplate):
    """The correlation of the thermal SZ effect with the infrared background.

    D_l = -xi sqrt(A_tsz A_cib) (f_i g_j + g_i f_j) times the template, where f and g are the amplitudes of the two
    components in the channels, and f is positive below the SZ null.
    """

    tsz: ThermalSz
    cib: Cib

    default_file = "cl_sz_x_cib.dat"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {"xi_tsz_cib": Parameter(0.1, r"\xi_\mathrm{tSZ,CIB}", 0, 1, proposal=0.01, kinds=_TT)}

    def _signed_shape(self, ell: Array) -> Array:
        """Minus the template. The SZ amplitudes are 1 at their pivot, so a pivot above the null flips the sign."""
        return np.asarray(-np.sign(_THERMAL_SZ_NULL_GHZ - self.tsz.pivot_GHz) * self.shape(ell))

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        values = point.values
        amplitude = values["xi_tsz_cib"] * np.sqrt(values["A_tsz"] * values["A_cib"])
        sz_with_cib = amplitude * point.between_channels(self.tsz, self.cib)
        yield Term("tt", sz_with_cib + sz_with_cib.T, self._signed_shape(point.ell))

    def add_gradient(self, gradient: ModelGradient) -> None:
        values = gradient.point.values
        geometric_mean = np.sqrt(values["A_tsz"] * values["A_cib"])
        amplitude = values["xi_tsz_cib"] * geometric_mean
        shape = self._signed_shape(gradient.point.ell)

        by_tt = gradient.by_spectra["tt"]
        by_dl = gradient.add_term(by_tt + by_tt.swapaxes(0, 1), amplitude * shape, self.tsz, self.cib)
        by_amplitude = by_dl @ shape
        gradient.add("xi_tsz_cib", by_amplitude * geometric_mean)
        if amplitude:  # the square root has no finite derivative at zero
            gradient.add("A_tsz", by_amplitude * amplitude / (2 * values["A_tsz"]))
            gradient.add("A_cib", by_amplitude * amplitude / (2 * values["A_cib"]))
