"""The likelihood as a Cobaya component."""

import hashlib
import os
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from ..errors import AnalysisWarning, InputError
from ..hybrid.estimate import Estimate, is_of_cmb
from ..io.spectra import PARITY_ODD
from ..model.sources import RawSpectra
from ..version import __version__
from . import overlap
from .observation import Observation
from .selection import select
from .spectrum import SpectrumLikelihood
from .tracers import TracerTheory, tracers_of

LIMITS = ("lmin", "lmax", "spectra", "ranges")
_MODELS = ("pair_foregrounds", "foreground_model", "instrument", "frequencies")
_ADDED = ("ranges", *_MODELS, "tracers", "non_linear")  # since the first release
NUISANCE = ("calibration", "point_sources", "foregrounds", "beam_modes", "beam_prefix", *_MODELS)

# A Boltzmann code's accuracy follows the multipoles that it is asked for, and lensing draws on higher ones.
# Asked for l = 300 alone, CLASS is 6% low there and CAMB 0.6%.
_LEAST_LMAX, _LEAST_POLARISED_LMAX = 1000, 1500
_MARGIN, _LENSING_MARGIN_BB = 300, 1000
_SOURCE_MARGIN = 1.2  # on the last multipole of CAMB's source windows


def _some(options: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: options.get(key) for key in keys}


def _load(options: Mapping[str, Any]) -> tuple[Observation, str]:
    """The estimate with its nuisance model, and the fingerprint of them both."""
    path = options["data_file"]
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"data_file is {path!r}. Give the file that 'hybrid-likelihood estimate' wrote.")
    observation = Observation(Estimate.load(path), 0, **_some(options, NUISANCE))
    estimate, tracers = observation.estimate, ""
    if not is_of_cmb(estimate):
        tracers = hashlib.sha256(repr(tracers_of(estimate, options.get("tracers"))).encode()).hexdigest()[:8]
    elif options.get("tracers"):
        raise InputError(f"tracers is set, and {path} is of the CMB alone. Remove it.")
    # The prefix keeps YAML from reading the digits as a number.
    return observation, f"sha256-{estimate.fingerprint()}{observation.fingerprint()}{tracers}"


def _tracer_theory(estimate: Estimate, options: Mapping[str, Any]) -> TracerTheory:
    return TracerTheory(estimate, select(estimate, **_some(options, LIMITS)).spectra, options.get("tracers"))


def _default_params(observation: Observation, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that come with priors, if the selected spectra can tell them."""
    beams = observation.nuisance.beam_names
    params = {
        name: {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "proposal": 0.5, "latex": f"b_{{{k + 1}}}"}
        for k, name in enumerate(beams)
    }
    kinds = select(observation.estimate, **_some(options, LIMITS)).coverage
    declared = observation.declared | _tracer_theory(observation.estimate, options).parameters
    params |= {name: one.for_cobaya() for name, one in declared.items() if one.is_varied(kinds)}
    return {
        name: one
        for name, one in params.items()
        if not (options["marginalise_beam"] and name in observation.beam_names)
    }


class HybridLikelihood(Likelihood):
    """Likelihood of a hybrid QML and pseudo-C_l power spectrum estimate (Efstathiou 2004).

    `data_file` is a file written by `hybrid-likelihood estimate`.
    """

    data_file: str | None
    data_fingerprint: str | None

    @classmethod
    def get_modified_defaults(cls, defaults: dict[str, Any], input_options: Any = None) -> dict[str, Any]:
        """Add what depends on the files. Cobaya compares options when it resumes, so the fingerprint is one."""
        options = {**defaults, **(input_options or {})}
        for key in set(_ADDED) - set(input_options or {}):
            defaults.pop(key, None)  # or a chain whose stored options lack them would not resume
        with suppress(InputError):  # `initialize` reports it, under the likelihood's name
            observation, defaults["data_fingerprint"] = _load(options)
            if params := _default_params(observation, options):
                defaults["params"] = params
        return defaults

    def initialize(self) -> None:
        try:
            observation, fingerprint = _load(vars(self))
            estimate, tables = observation.estimate, observation.pairs
            if self.data_fingerprint not in (None, fingerprint):
                raise InputError(
                    f"{self.data_file}, or a nuisance table, has changed: its fingerprint is {fingerprint}, and this "
                    f"run was set up with {self.data_fingerprint}. Restore it, or start a new chain from an input "
                    "file that has no data_fingerprint."
                )
            settings = _some(vars(self), ("form", "marginalise_beam", *LIMITS, *NUISANCE))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AnalysisWarning)
                self.likelihood = SpectrumLikelihood(estimate, **settings)
            self._tracers = _tracer_theory(estimate, vars(self))
            if not isinstance(non_linear := getattr(self, "non_linear", True), bool):
                raise InputError(f"non_linear is {non_linear!r:.60}. Give true or false.")
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._theory_lmax = self.likelihood.theory_lmax
        self._source_lmax = min(
            int(_SOURCE_MARGIN * max(self.likelihood.lmax, *self._theory_lmax.values())), estimate.windows.lmax
        )
        self._coverage = self.likelihood._selection.cmb_coverage
        varied = observation.varied(self.likelihood.coverage)
        self._required = [name for name in self.likelihood.parameters if name in varied]
        self._required += [name for name, one in self._tracers.parameters.items() if not one.fixed]
        if not is_of_cmb(estimate):
            kinds = {one.common_kind for one in estimate.spectra.values() if one.is_cmb}
            self._theory_lmax = {kind: top for kind, top in self._theory_lmax.items() if kind in kinds}
        self._odd = [kind for kind in PARITY_ODD if kind in self._theory_lmax and self._coverage]
        self._left_out, self._has_provider, self._has_theory = self._odd, False, False
        self.mpi_info("%s from %s", self.likelihood, self.data_file)
        if tables.from_fiducial:
            self.mpi_info(
                "To the theory of %s it adds that pair's fiducial minus the common one. Set pair_foregrounds to "
                "replace this, or to none.",
                ", ".join(tables.from_fiducial),
            )
        for note in [*estimate.metadata.get("notes", []), *(warning.message for warning in caught)]:
            self.mpi_warning("%s", note)

    def get_version(self) -> str:
        return __version__

    def get_allow_agnostic(self) -> bool:
        return False

    def get_can_support_params(self) -> list[str]:
        return [*self.likelihood.parameters, *self._tracers.parameters]

    def _spectra(self, left_out: Collection[str]) -> dict[str, int]:
        lmax, likelihood = max(self._theory_lmax.values(), default=self.likelihood.lmax), self.likelihood
        least = _LEAST_LMAX if set(self._coverage) == {"tt"} else _LEAST_POLARISED_LMAX
        lmax = max(lmax, least, likelihood.lmax + _MARGIN)
        if "bb" in self._coverage:
            lmax = max(lmax, self._coverage["bb"][1] + _LENSING_MARGIN_BB)
        return dict.fromkeys([kind for kind in self._theory_lmax if kind not in left_out] or ["ee"], int(lmax))

    def get_requirements(self) -> dict[str, Any]:
        """The spectra, and every free nuisance parameter. A_planck and fixed ones are used only if the run has them."""
        wanted: dict[str, Any] = {"Cl": self._spectra(self._left_out)} if self._coverage else {}
        if (model := self._tracers.model).tracers:
            sources = {"sources": model.windows, "lmax": self._source_lmax, "limber": True}
            wanted |= {"source_Cl": sources | {"non_linear": getattr(self, "non_linear", True)}, "CAMBdata": None}
        return wanted | dict.fromkeys(self._required)

    def _request_odd_spectra(self, provider: Any) -> None:
        """Cobaya cannot tell which spectra a theory offers, and some refuse TB and EB. So it is asked first."""
        try:
            provider.requirement_providers["Cl"].must_provide(Cl=self._spectra(()))
        except Exception as error:  # a theory may refuse in any way
            self.log.debug("The theory refused %s: %r", self._odd, error)
        else:
            self._left_out = []
        provider.model.add_requirements({})  # which collects every component's requirements again

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if self._has_provider:
            return
        self._has_provider = True
        if self._odd:
            self._request_odd_spectra(provider)
        for name, other in provider.model.likelihood.items():
            theirs = other._coverage if isinstance(other, HybridLikelihood) else overlap.coverage(other)
            if other is not self and (ranges := overlap.shared(self._coverage, theirs)):
                self.mpi_warning(
                    "'%s' also covers %s. If both see the same sky, the overlap counts twice and the errors come "
                    "out too small. Set lmin, lmax, ranges or spectra to avoid it.",
                    name,
                    " and ".join(ranges),
                )

    def logp(self, _derived: Any = None, **values: float) -> float:
        theory = self.provider.get_Cl(ell_factor=False, units="FIRASmuK2") if self._coverage else {}
        if not self._has_theory and (lacking := [k.upper() for k in self._odd if not {k, k[::-1]} & set(theory)]):
            self.mpi_warning(
                "The theory gives no %s, so that is taken as zero, and its data say nothing of a rotation angle. Use "
                "a theory that gives it, or leave it out of spectra.",
                " or ".join(lacking),
            )
        self._has_theory = True
        # A parameter that a theory code derives does not come among the values.
        values |= {name: self.provider.get_param(name) for name in self._required if name not in values}
        if self._tracers.model.tracers:
            names = list(getattr(self.provider.requirement_providers["source_Cl"], "sources", None) or ())
            theory |= self._tracers(RawSpectra(self.provider.get_CAMBdata(), names, self._source_lmax), values)
            values = {name: value for name, value in values.items() if name not in self._tracers.parameters}
        try:
            return self.likelihood(theory, **values)
        except InputError as error:  # Cobaya would take a ValueError for a zero likelihood
            raise LoggedError(self.log, "%s", error) from None
