"""The likelihood as a Cobaya component."""

import hashlib
import os
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from ..bandpowers.estimate import Estimate, is_of_cmb
from ..errors import AnalysisWarning, InputError
from ..io.tables.spectra import PARITY_ODD
from ..version import __version__
from . import overlap
from .camb_sources import CambSources
from .effects.observation import Observation
from .effects.tracers import TracerTheory, tracers_of
from .same_data import held_by_export, held_spectra, in_common
from .selection import select
from .spectrum import SpectrumLikelihood
from .theory_range import requested_lmax

LIMITS = ("lmin", "lmax", "spectra", "ranges")
_MODELS = ("pair_foregrounds", "foreground_model", "instrument", "frequencies")
_ADDED = ("ranges", *_MODELS, "tracers", "non_linear", "allow_same_data")  # since the first release
NUISANCE = ("calibration", "point_sources", "foregrounds", "beam_modes", "beam_prefix", *_MODELS)

_SOURCE_MARGIN = 1.2  # on the last multipole of CAMB's source windows


def _some(options: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: options.get(key) for key in keys}


def _switch(options: Mapping[str, Any], key: str, *, default: bool) -> bool:
    value = options.get(key, default)
    if not isinstance(value, bool):
        raise InputError(f"{key} is {value!r:.60}. Give true or false.")
    return value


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

    _at_resume_prefer_new = [*Likelihood._at_resume_prefer_new, "allow_same_data"]  # noqa: RUF012  (Cobaya's form)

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
            non_linear = _switch(vars(self), "non_linear", default=True)
            self._allows_same_data = _switch(vars(self), "allow_same_data", default=False)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._theory_lmax = self.likelihood.theory_lmax
        source_lmax = int(_SOURCE_MARGIN * max(self.likelihood.lmax, *self._theory_lmax.values()))
        self._sources = CambSources(self._tracers.model, min(source_lmax, estimate.windows.lmax), non_linear)
        self._held = held_spectra(self.likelihood._selection)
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
        lmax = requested_lmax(self.likelihood.lmax, self._theory_lmax.values(), self._coverage)
        return dict.fromkeys([kind for kind in self._theory_lmax if kind not in left_out] or ["ee"], lmax)

    def get_requirements(self) -> dict[str, Any]:
        """The spectra, and every free nuisance parameter. A_planck and fixed ones are used only if the run has them."""
        wanted: dict[str, Any] = {"Cl": self._spectra(self._left_out)} if self._coverage else {}
        if self._tracers.model.tracers:
            wanted |= self._sources.requirements()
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
        try:
            if self._tracers.model.tracers:
                self._sources.connect(provider)
            for name, other in provider.model.likelihood.items():
                if other is not self:
                    self._check_overlap(name, other)
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    def _check_overlap(self, name: str, other: Any) -> None:
        """Stop if another likelihood is known to hold the same data, and warn if it may."""
        is_ours = isinstance(other, HybridLikelihood)
        repeated = in_common(self._held, other._held if is_ours else held_by_export(other))
        is_allowed = self._allows_same_data or (is_ours and other._allows_same_data)
        if repeated and not is_allowed:
            raise InputError(
                f"'{name}' holds the same data as this likelihood: {'; '.join(repeated)}. They would count twice, and "
                "the errors would come out too small. Set lmin, lmax, ranges or spectra so that the two do not "
                "overlap, or set 'allow_same_data: true' to go on."
            )
        coverage = other._coverage if is_ours else overlap.coverage(other)
        ranges = overlap.shared(self._coverage, coverage) or repeated
        if ranges:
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
            theory |= self._tracers(self._sources.spectra(self.provider), values)
            values = {name: value for name, value in values.items() if name not in self._tracers.parameters}
        try:
            return self.likelihood._unchecked(theory, values)
        except InputError as error:  # Cobaya would take a ValueError for a zero likelihood
            raise LoggedError(self.log, "%s", error) from None
