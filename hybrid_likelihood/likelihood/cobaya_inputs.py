"""Reading the files and options of a likelihood in a Cobaya run, once.

Cobaya asks the class for its parameters before it makes an instance, and those depend on the files. What is read for
that question is kept here until the instance takes it.
"""

import hashlib
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from cachetools import LRUCache

from ..bandpowers.estimate import Estimate
from ..errors import AnalysisWarning, InputError
from ..foregrounds.parameters import Parameter
from .effects.galaxy_bias import GalaxyBias
from .effects.observation import Observation
from .effects.tracers import ChannelTracers
from .selection import Selection, select

#: The options of `select`, and those of `Observation`.
LIMITS = ("lmin", "lmax", "spectra", "ranges")
NUISANCE = (
    "calibration",
    "point_sources",
    "foregrounds",
    "beam_modes",
    "beam_prefix",
    "pair_foregrounds",
    "foreground_model",
    "instrument",
    "frequencies",
)
_MOST_WAITING = 8  # inputs that no instance has taken. Some of Cobaya's tools ask for parameters and make no instance.


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Keep warnings from being shown, so that they can go to Cobaya's log."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always", AnalysisWarning)
        yield records


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a likelihood reads: its part of the estimate, and its effects.

    Attributes
    ----------
    galaxy_bias
        The step from CAMB's windows to the tracers' spectra, if any are selected.
    fingerprint
        A digest of the estimate and of the user's tables.
    notes
        The warnings that reading them gave.
    """

    selection: Selection
    observation: Observation
    galaxy_bias: GalaxyBias | None
    fingerprint: str
    notes: list[str]

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> "Inputs":
        path = options["data_file"]
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"data_file is {path!r}. Give the file that 'hybrid-likelihood estimate' wrote.")
        with recorded_warnings() as records:
            estimate = Estimate.load(path)
            selection = select(estimate, **{key: options[key] for key in LIMITS})
            observation = Observation(estimate, selection.lmax, **{key: options[key] for key in NUISANCE})
            if observation.is_cmb and options["tracers"]:
                raise InputError(f"tracers is set, and {path} is of the CMB alone. Remove it.")
            tracers = ChannelTracers.read(observation.metadata, options["tracers"])
            galaxy_bias = GalaxyBias.of(selection, tracers)

        # The prefix keeps YAML from reading the digits as a number.
        fingerprint = f"sha256-{estimate.fingerprint()}{observation.fingerprint()}"
        if not observation.is_cmb:
            fingerprint += hashlib.sha256(repr(tracers.by_channel).encode()).hexdigest()[:8]
        return cls(selection, observation, galaxy_bias, fingerprint, [str(record.message) for record in records])

    @property
    def galaxy_parameters(self) -> dict[str, Parameter]:
        return self.galaxy_bias.parameters if self.galaxy_bias else {}

    def varied_parameters(self, marginalise_beam: bool) -> dict[str, Parameter]:
        """The parameters that a run must have: those that are not fixed, if the selected spectra can tell them."""
        marginalised = self.observation.beam_names if marginalise_beam else []
        kinds = self.selection.coverage
        return {
            name: parameter
            for name, parameter in (self.observation.parameters | self.galaxy_parameters).items()
            if parameter.is_varied(kinds) and name not in marginalised
        }

    def default_params(self, marginalise_beam: bool) -> dict[str, Any]:
        """Cobaya's `params` for the varied parameters that come with a prior. The user gives the others theirs."""
        varied = self.varied_parameters(marginalise_beam)
        return {name: parameter.for_cobaya() for name, parameter in varied.items() if np.isfinite(parameter.width)}


_waiting_inputs: LRUCache[str, Inputs] = LRUCache(_MOST_WAITING)


def _key(options: Mapping[str, Any]) -> str:
    return repr([options[key] for key in ("data_file", "tracers", *LIMITS, *NUISANCE)])


def read_and_keep(options: Mapping[str, Any]) -> Inputs:
    """Read the inputs from their files, and keep them for `take_or_read`."""
    _waiting_inputs.pop(_key(options), None)  # so that none are left if the files can no longer be read
    inputs = Inputs.read(options)
    _waiting_inputs[_key(options)] = inputs
    return inputs


def take_or_read(options: Mapping[str, Any]) -> Inputs:
    """The inputs that were kept for these options and their `data_fingerprint`, or else those that the files hold."""
    inputs = _waiting_inputs.pop(_key(options), None)
    if inputs is not None and inputs.fingerprint == options["data_fingerprint"]:
        return inputs
    return Inputs.read(options)
