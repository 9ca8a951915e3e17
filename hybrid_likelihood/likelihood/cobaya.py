"""The likelihood as a Cobaya component."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError

from ..arrays import Array
from ..errors import InputError
from ..io.tables.spectra import PARITY_ODD
from ..spectra.theory import Theory
from ..theory.camb_sources import CambSources
from ..version import __version__
from . import overlap
from .cobaya_inputs import Inputs, read_and_keep, recorded_warnings, take_or_read
from .effects.galaxy_bias import GalaxyBias
from .same_data import held_by_export, held_spectra, in_common
from .spectrum import SpectrumLikelihood
from .theory_range import requested_lmax

_SOURCE_MARGIN = 1.2  # CAMB's source windows are asked for this many times the last multipole that matters


def _switch(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} is {value!r:.60}. Give true or false.")
    return value


class _GalaxyTheory:
    """The spectra that are not of the CMB alone, from the run's CAMB and the galaxies' parameters."""

    def __init__(self, galaxy_bias: GalaxyBias, lmax: int, non_linear: bool) -> None:
        self.sources = CambSources(galaxy_bias.model, lmax, non_linear)
        self._galaxy_bias = galaxy_bias.at(np.arange(lmax + 1))
        self._defaults = {name: parameter.value for name, parameter in galaxy_bias.parameters.items()}

    def spectra(self, provider: Any, values: Mapping[str, float]) -> dict[str, Array]:
        """C_l from l = 0 by the estimate's keys."""
        spectra = self._galaxy_bias.apply(self.sources.spectra(provider), {**self._defaults, **values})
        return dict(zip(self._galaxy_bias.spectra, spectra, strict=True))


class HybridLikelihood(Likelihood):
    """Likelihood of a hybrid QML and pseudo-C_l power spectrum estimate (Efstathiou 2004).

    `data_file` is a file written by `hybrid-likelihood estimate`. The other options are those of `SpectrumLikelihood`,
    and `tracers`, `non_linear` and `allow_same_data`. `cobaya-doc hybrid_likelihood.HybridLikelihood` lists them all.
    """

    data_file: str | None
    data_fingerprint: str | None

    _at_resume_prefer_new = [*Likelihood._at_resume_prefer_new, "allow_same_data"]  # noqa: RUF012  (Cobaya's form)

    @classmethod
    def get_modified_defaults(cls, defaults: dict[str, Any], input_options: Any = None) -> dict[str, Any]:
        """Add what depends on the files. Cobaya compares options when it resumes, so the fingerprint is one."""
        options = {**defaults, **(input_options or {})}
        modified = dict(defaults)
        with suppress(InputError):  # `initialize` reports it, under the likelihood's name
            inputs = read_and_keep(options)
            modified["data_fingerprint"] = inputs.fingerprint
            params = inputs.default_params(options["marginalise_beam"])
            if params:
                modified["params"] = params
        return modified

    @contextmanager
    def _logging_faults(self) -> Iterator[None]:
        """Stop the run at an InputError. Cobaya would take it, as any ValueError, for a likelihood of zero."""
        try:
            yield
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    def _require_unchanged(self, fingerprint: str) -> None:
        if self.data_fingerprint not in (None, fingerprint):
            raise InputError(
                f"{self.data_file}, or a nuisance table, has changed: its fingerprint is {fingerprint}, and this "
                f"run was set up with {self.data_fingerprint}. Restore it, or start a new chain from an input "
                "file that has no data_fingerprint."
            )

    def initialize(self) -> None:
        with self._logging_faults():
            inputs = take_or_read(vars(self))
            self._require_unchanged(inputs.fingerprint)
            non_linear = _switch("non_linear", self.non_linear)
            self._allows_same_data = _switch("allow_same_data", self.allow_same_data)
            with recorded_warnings() as records:
                self.likelihood = SpectrumLikelihood._from_parts(
                    inputs.selection, inputs.observation, self.form, self.marginalise_beam
                )
        self._required_parameters = list(inputs.varied_parameters(self.marginalise_beam))
        self._galaxy_parameters = list(inputs.galaxy_parameters)
        self._held_spectra = held_spectra(inputs.selection)
        self._cmb_coverage = inputs.selection.cmb_coverage
        self._plan_theory(inputs, non_linear)
        self._is_connected = False
        self._log_inputs(inputs, [str(record.message) for record in records])

    def _plan_theory(self, inputs: Inputs, non_linear: bool) -> None:
        """Decide which spectra to ask of the theory code, and how far."""
        estimate = self.likelihood.estimate
        theory_lmax = self.likelihood.theory_lmax
        self._galaxies = None
        if inputs.galaxy_bias:
            source_lmax = int(_SOURCE_MARGIN * max(self.likelihood.lmax, *theory_lmax.values()))
            self._galaxies = _GalaxyTheory(inputs.galaxy_bias, min(source_lmax, estimate.windows.lmax), non_linear)

        cmb_kinds = {spectrum.common_kind for spectrum in estimate.spectra.values() if spectrum.is_cmb}
        self._cmb_lmax = {kind: lmax for kind, lmax in theory_lmax.items() if kind in cmb_kinds}
        self._odd_kinds = [kind for kind in PARITY_ODD if kind in self._cmb_lmax] if self._cmb_coverage else []
        self._requests_odd_kinds = False  # until the theory code has accepted them
        self._has_checked_odd_kinds = False

    def _log_inputs(self, inputs: Inputs, further_notes: list[str]) -> None:
        self.mpi_info("%s from %s", self.likelihood, self.data_file)
        pairs_from_fiducial = inputs.observation.pairs.from_fiducial
        if pairs_from_fiducial:
            self.mpi_info(
                "To the theory of %s it adds that pair's fiducial minus the common one. Set pair_foregrounds to "
                "replace this, or to none.",
                ", ".join(pairs_from_fiducial),
            )
        for note in [*self.likelihood.estimate.metadata.get("notes", []), *inputs.notes, *further_notes]:
            self.mpi_warning("%s", note)

    def get_version(self) -> str:
        return __version__

    def get_allow_agnostic(self) -> bool:
        return False

    def get_can_support_params(self) -> list[str]:
        return [*self.likelihood.parameters, *self._galaxy_parameters]

    def _cmb_request(self, with_odd_kinds: bool) -> dict[str, int]:
        """The last multipole to ask for in each of the CMB's spectra. A request may not be empty, so EE stands in."""
        lmax = requested_lmax(self.likelihood.lmax, self._cmb_lmax.values(), self._cmb_coverage)
        kinds = [kind for kind in self._cmb_lmax if with_odd_kinds or kind not in self._odd_kinds]
        return dict.fromkeys(kinds or ["ee"], lmax)

    def get_requirements(self) -> dict[str, Any]:
        """The spectra, and every free nuisance parameter. A_planck and fixed ones are used only if the run has them."""
        requirements: dict[str, Any] = {}
        if self._cmb_coverage:
            requirements["Cl"] = self._cmb_request(self._requests_odd_kinds)
        if self._galaxies:
            requirements |= self._galaxies.sources.requirements()
        return requirements | dict.fromkeys(self._required_parameters)

    def _request_odd_kinds(self, provider: Any) -> None:
        """Cobaya cannot tell which spectra a theory code offers, and some refuse TB and EB. So the code is asked."""
        try:
            provider.requirement_providers["Cl"].must_provide(Cl=self._cmb_request(with_odd_kinds=True))
        except Exception as error:  # a theory code may refuse in any way
            self.log.debug("The theory refused %s: %r", self._odd_kinds, error)
        else:
            self._requests_odd_kinds = True
        provider.model.add_requirements({})  # this collects every component's requirements again

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        if self._is_connected:  # Cobaya calls this again whenever it collects the requirements
            return
        self._is_connected = True
        if self._odd_kinds:
            self._request_odd_kinds(provider)
        with self._logging_faults():
            if self._galaxies:
                self._galaxies.sources.connect(provider)
            for name, other in provider.model.likelihood.items():
                if other is not self:
                    self._check_overlap(name, other)

    def _check_overlap(self, name: str, other: Any) -> None:
        """Stop if another likelihood is known to hold the same data, and warn if it may."""
        is_ours = isinstance(other, HybridLikelihood)
        repeated = in_common(self._held_spectra, other._held_spectra if is_ours else held_by_export(other))
        is_allowed = self._allows_same_data or (is_ours and other._allows_same_data)
        if repeated and not is_allowed:
            raise InputError(
                f"'{name}' holds the same data as this likelihood: {'; '.join(repeated)}. They would count twice, and "
                "the errors would come out too small. Set lmin, lmax, ranges or spectra so that the two do not "
                "overlap, or set 'allow_same_data: true' to go on."
            )
        other_coverage = other._cmb_coverage if is_ours else overlap.coverage(other)
        ranges = overlap.shared_ranges(self._cmb_coverage, other_coverage) or repeated
        if ranges:
            self.mpi_warning(
                "'%s' also covers %s. If both see the same sky, the overlap counts twice and the errors come "
                "out too small. Set lmin, lmax, ranges or spectra to avoid it.",
                name,
                " and ".join(ranges),
            )

    def _warn_of_missing_odd_kinds(self, theory: Theory) -> None:
        missing = [kind.upper() for kind in self._odd_kinds if kind not in theory and kind[::-1] not in theory]
        if missing:
            self.mpi_warning(
                "The theory gives no %s, so that is taken as zero, and its data say nothing of a rotation angle. Use "
                "a theory that gives it, or leave it out of spectra.",
                " or ".join(missing),
            )

    def logp(self, _derived: Any = None, **values: float) -> float:
        theory = self.provider.get_Cl(ell_factor=False, units="FIRASmuK2") if self._cmb_coverage else {}
        if not self._has_checked_odd_kinds:
            self._warn_of_missing_odd_kinds(theory)
            self._has_checked_odd_kinds = True
        for name in self._required_parameters:
            if name not in values:  # a parameter that a theory code derives does not come among the values
                values[name] = self.provider.get_param(name)
        if self._galaxies:
            theory = theory | self._galaxies.spectra(self.provider, values)
            values = {name: value for name, value in values.items() if name not in self._galaxy_parameters}
        with self._logging_faults():
            return self.likelihood._unchecked(theory, values)
