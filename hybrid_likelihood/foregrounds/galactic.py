"""Galactic dust and synchrotron, as BICEP/Keck model them (2018, Phys. Rev. Lett. 121, 221301), and in T too."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from fgspectra import frequency

from ..arrays import Array
from .component import ModelGradient, ModelPoint, Term, grey_body_derivatives
from .parameters import Parameter, Values

DECORRELATIONS = {"flat": 0, "linear": 1, "quadratic": 2}  # the power of l with which the decorrelation grows
_AUTO_KINDS = ("tt", "ee", "bb")
_GREY_BODY = frequency.ModifiedBlackBody()
_POWER_LAW = frequency.PowerLaw()


@dataclass(frozen=True, eq=False)
class _GalacticEmission(ABC):
    """Power laws in l: D_l^XX = A^XX (l / pivot)^alpha^XX for X in T, E and B, and D_l^TE = rho sqrt(D_l^TT D_l^EE).

    With a `decorrelation`, the spectra between the frequencies nu and nu' are multiplied by delta^(s^2 g_l). Here
    s = ln(nu / nu') / ln(nu_1 / nu_2) for the two `reference_ghz`, and g_l is a power of l / pivot.
    """

    pivot_GHz: float
    pivot_ell: float = 80
    decorrelation: str | None = None

    name = ""
    tag = ""  # in the names of the parameters
    reference_ghz = (1.0, 2.0)

    @abstractmethod
    def sed(self, ghz: Array, values: Values) -> Array: ...

    @abstractmethod
    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]: ...

    def _power_law_parameters(self, amplitudes: dict[str, float], slope: float, rho: float) -> dict[str, Parameter]:
        """The default amplitudes are about those of the cleanest 70% of the sky."""
        tag = self.tag
        parameters = {}
        for kind, amplitude in amplitudes.items():
            indices = rf"_\mathrm{{{tag}}}^{{{kind.upper()}}}"
            kinds = (kind,)
            parameters[f"A_{tag}_{kind}"] = Parameter(amplitude, f"A{indices}", 0, 100 * amplitude, kinds=kinds)
            parameters[f"alpha_{tag}_{kind}"] = Parameter(
                slope, rf"\alpha{indices}", -2, 0.5, proposal=0.01, kinds=kinds
            )
        rho_label = rf"\rho_\mathrm{{{tag}}}^{{TE}}"
        parameters[f"rho_{tag}_te"] = Parameter(rho, rho_label, -1, 1, proposal=0.01, kinds=("te",))
        return parameters

    def _decorrelation_parameters(self) -> dict[str, Parameter]:
        if not self.decorrelation:
            return {}
        return {f"delta_{self.tag}": Parameter(1, rf"\Delta_\mathrm{{{self.tag}}}", 0.5, 1, proposal=0.002)}

    def root_dl(self, point: ModelPoint) -> dict[str, Array]:
        """sqrt(D_l) at the pivot frequency, under the letters "t", "e" and "b"."""
        half_log_ell = np.log(point.ell / self.pivot_ell) / 2
        roots = {}
        for kind in _AUTO_KINDS:
            amplitude = point.values[f"A_{self.tag}_{kind}"]
            slope = point.values[f"alpha_{self.tag}_{kind}"]
            roots[kind[0]] = np.sqrt(amplitude) * np.exp(slope * half_log_ell)
        return roots

    def _spectra(self, roots: dict[str, Array], values: Values) -> dict[str, Array]:
        """D_l at the pivot frequency by kind of spectrum, given `root_dl`."""
        spectra = {kind: roots[kind[0]] ** 2 for kind in _AUTO_KINDS}
        spectra["te"] = values[f"rho_{self.tag}_te"] * roots["t"] * roots["e"]
        return spectra

    @property
    def _reference_log_ratio(self) -> float:
        return float(np.log(self.reference_ghz[0] / self.reference_ghz[1]))

    def _separations(self, point: ModelPoint) -> Array:
        """s between each two channels, (nchannels, nchannels)."""
        centres = point.passbands.centres
        return np.asarray(np.log(centres[:, None] / centres) / self._reference_log_ratio)

    def _growth(self, ell: Array) -> Array:
        """g_l, which says how the decorrelation grows with l."""
        assert self.decorrelation is not None
        return np.asarray((ell / self.pivot_ell) ** DECORRELATIONS[self.decorrelation])

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        spectra = self._spectra(self.root_dl(point), point.values)
        between_channels = point.between_channels(self)
        if self.decorrelation is None or point.values[f"delta_{self.tag}"] == 1:
            for kind, dl in spectra.items():
                yield Term(kind, between_channels, dl)
        else:
            yield from self._decorrelated_terms(point, between_channels, spectra)

    def _decorrelated_terms(
        self, point: ModelPoint, between_channels: Array, spectra: dict[str, Array]
    ) -> Iterator[Term]:
        """Each two channels have a shape in l of their own, and so terms of their own."""
        within_channels = np.diag(between_channels.diagonal())
        for kind, dl in spectra.items():
            yield Term(kind, within_channels, dl)

        delta = point.values[f"delta_{self.tag}"]
        separations = self._separations(point)
        growth = self._growth(point.ell)
        for i, j in combinations(range(len(separations)), 2):
            in_this_pair = np.zeros(between_channels.shape)
            in_this_pair[i, j] = in_this_pair[j, i] = between_channels[i, j]
            correlation = _correlation(delta, separations[i, j] ** 2 * growth)
            for kind, dl in spectra.items():
                yield Term(kind, in_this_pair, correlation * dl)

    def _add_decorrelation_gradient(self, gradient: ModelGradient, spectra: dict[str, Array]) -> dict[str, Array]:
        """Add the derivatives by delta and the shifts. Return those by the spectra before their decorrelation."""
        point = gradient.point
        delta = point.values[f"delta_{self.tag}"]
        separations = self._separations(point)
        growth = self._growth(point.ell)
        # As in `_correlation`: the correlation is base^exponent up to delta = 1, and 2 - base^exponent above.
        base, sign = (delta, 1) if delta <= 1 else (2 - delta, -1)
        power = base ** (separations[..., None] ** 2 * growth)
        correlation = power if delta <= 1 else 2 - power

        by_scaled_correlation = sum(gradient.by_spectra[kind] * dl for kind, dl in spectra.items())
        by_correlation = point.between_channels(self)[..., None] * by_scaled_correlation
        # ln(power) is s^2 ln(base) g_l. This is the derivative by s^2 ln(base), but for the sign.
        by_log_power = (by_correlation * power) @ growth
        gradient.add(f"delta_{self.tag}", np.sum(by_log_power * separations**2) / base)

        by_separations = 2 * sign * np.log(base) * (by_log_power + by_log_power.T) * separations
        gradient.by_shift += by_separations.sum(axis=1) / (self._reference_log_ratio * point.passbands.centres)
        return {kind: gradient.by_spectra[kind] * correlation for kind in spectra}

    def add_root_gradient(self, gradient: ModelGradient, letter: str, by_log_root: Array) -> None:
        """Add the derivatives by the amplitude and slope of T, E or B, given that by ln sqrt(D_l), (nell,)."""
        point = gradient.point
        kind = letter + letter
        gradient.add(f"alpha_{self.tag}_{kind}", by_log_root @ np.log(point.ell / self.pivot_ell) / 2)
        amplitude = point.values[f"A_{self.tag}_{kind}"]
        if amplitude:  # the square root has no finite derivative at zero
            gradient.add(f"A_{self.tag}_{kind}", by_log_root.sum() / (2 * amplitude))

    def add_gradient(self, gradient: ModelGradient) -> None:
        point = gradient.point
        roots = self.root_dl(point)
        spectra = self._spectra(roots, point.values)
        by_terms = self._add_decorrelation_gradient(gradient, spectra) if self.decorrelation else gradient.by_spectra
        by_dl = {kind: gradient.add_term(by_terms[kind], dl, self) for kind, dl in spectra.items()}

        log_ell = np.log(point.ell / self.pivot_ell)
        for kind in _AUTO_KINDS:
            slope = point.values[f"alpha_{self.tag}_{kind}"]
            gradient.add(f"A_{self.tag}_{kind}", by_dl[kind] @ np.exp(slope * log_ell))
            gradient.add(f"alpha_{self.tag}_{kind}", by_dl[kind] @ (spectra[kind] * log_ell))

        gradient.add(f"rho_{self.tag}_te", by_dl["te"] @ (roots["t"] * roots["e"]))
        by_log_te = by_dl["te"] * spectra["te"]
        self.add_root_gradient(gradient, "t", by_log_te)
        self.add_root_gradient(gradient, "e", by_log_te)


def _correlation(delta: float, exponent: Array) -> Array:
    """delta^exponent. Above delta = 1, which no sky has but a test of the prior may ask for, it is mirrored about 1."""
    if delta < 1:
        return np.asarray(delta**exponent)
    return np.asarray(2 - (2 - delta) ** exponent)


@dataclass(frozen=True, eq=False)
class Dust(_GalacticEmission):
    """Thermal dust: a modified black body."""

    pivot_GHz: float = 353

    name = "dust"
    tag = "dust"
    reference_ghz = (217.0, 353.0)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {
            **self._power_law_parameters({"tt": 2e4, "ee": 300, "bb": 160}, slope=-0.42, rho=0.35),
            "beta_dust": Parameter(1.59, r"\beta_\mathrm{dust}", mean=1.59, sigma=0.11),
            "T_dust": Parameter(19.6, r"T_\mathrm{dust}", 5, 50, fixed=True),
            **self._decorrelation_parameters(),
        }

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_GREY_BODY.eval(ghz, self.pivot_GHz, values["T_dust"], values["beta_dust"]))

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return grey_body_derivatives("dust", ghz, self.pivot_GHz, values, sed)


@dataclass(frozen=True, eq=False)
class Synchrotron(_GalacticEmission):
    """Synchrotron emission: a power law in Rayleigh-Jeans temperature."""

    pivot_GHz: float = 23

    name = "synchrotron"
    tag = "sync"
    reference_ghz = (22.0, 33.0)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {
            **self._power_law_parameters({"tt": 500, "ee": 20, "bb": 5}, slope=-0.6, rho=0),
            "beta_sync": Parameter(-3.1, r"\beta_\mathrm{sync}", mean=-3.1, sigma=0.3),
            **self._decorrelation_parameters(),
        }

    def sed(self, ghz: Array, values: Values) -> Array:
        return np.asarray(_POWER_LAW.eval(ghz, values["beta_sync"], self.pivot_GHz))

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {"beta_sync": sed * np.log(ghz / self.pivot_GHz)}


def _mean_te_correlation(values: Values) -> float:
    return (values["rho_dust_te"] + values["rho_sync_te"]) / 2


@dataclass(frozen=True, eq=False)
class DustSynchrotron:
    """The correlation of dust with synchrotron.

    Its coefficient rho_dust_sync is the same in T, E and B. Between the T of one component and the E of the other,
    it is multiplied by the mean of rho_dust_te and rho_sync_te.
    """

    dust: Dust
    synchrotron: Synchrotron

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {"rho_dust_sync": Parameter(0, r"\rho_\mathrm{dust,sync}", -1, 1, proposal=0.02)}

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        dust = self.dust.root_dl(point)
        synchrotron = self.synchrotron.root_dl(point)
        dust_with_synchrotron = point.values["rho_dust_sync"] * point.between_channels(self.dust, self.synchrotron)
        for kind in _AUTO_KINDS:
            yield Term(kind, dust_with_synchrotron + dust_with_synchrotron.T, dust[kind[0]] * synchrotron[kind[0]])

        in_te = dust_with_synchrotron * _mean_te_correlation(point.values)
        yield Term("te", in_te, dust["t"] * synchrotron["e"])
        yield Term("te", in_te.T, synchrotron["t"] * dust["e"])

    def add_gradient(self, gradient: ModelGradient) -> None:
        point = gradient.point
        dust = self.dust.root_dl(point)
        synchrotron = self.synchrotron.root_dl(point)
        rho = point.values["rho_dust_sync"]

        # By the letter of the dust and that of the synchrotron, with the dust's channel on the first axis.
        by_terms = {"te": gradient.by_spectra["te"], "et": gradient.by_spectra["te"].swapaxes(0, 1)}
        for kind in _AUTO_KINDS:
            by_terms[kind] = gradient.by_spectra[kind] + gradient.by_spectra[kind].swapaxes(0, 1)

        for letters, by_term in by_terms.items():
            dust_letter, synchrotron_letter = letters[0], letters[1]
            is_te = dust_letter != synchrotron_letter
            te_factor = _mean_te_correlation(point.values) if is_te else 1
            shape = dust[dust_letter] * synchrotron[synchrotron_letter]
            dl = rho * te_factor * shape
            by_dl = gradient.add_term(by_term, dl, self.dust, self.synchrotron)

            by_coefficient = by_dl @ shape
            gradient.add("rho_dust_sync", te_factor * by_coefficient)
            if is_te:
                gradient.add("rho_dust_te", rho * by_coefficient / 2)
                gradient.add("rho_sync_te", rho * by_coefficient / 2)
            by_log_dl = by_dl * dl
            self.dust.add_root_gradient(gradient, dust_letter, by_log_dl)
            self.synchrotron.add_root_gradient(gradient, synchrotron_letter, by_log_dl)
