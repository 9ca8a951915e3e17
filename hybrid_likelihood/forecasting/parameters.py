"""The parameters of a forecast: which they are, their priors, and how they change the spectra."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate, changed
from ..bandpowers.windows import Windows
from ..config.experiment import Experiment
from ..config.fiducial.camb_theory import camb_parameters
from ..config.schema import ForecastOptions
from ..errors import InputError, suggestion
from ..io.sources import path_of
from ..likelihood.effects.observation import Observation
from ..likelihood.selection import Selection
from ..parallel.runtime import track
from ..remarks import warn
from ..spectra.channels import KINDS
from ..spectra.theory import stack_spectra
from .derivatives import STEPS, central_value, derivative

# The six parameters of LCDM, with the alternatives that a fiducial may set in place of H0, tau and logA.
_LCDM = ("ombh2", "omch2", "H0", "cosmomc_theta", "thetastar", "tau", "zrei", "logA", "As", "sigma8", "ns")


def fiducial_cosmology(experiment: Experiment) -> dict[str, Any]:
    """The changes from Planck's best fit that an experiment's `fiducial` section makes."""
    fiducial = experiment.settings.get("fiducial")
    if fiducial is None:
        return {}
    if "camb" not in fiducial:
        warn("The fiducial is a table, so derivatives are taken at Planck's best fit. Use fiducial.camb to move them.")
        return {}
    return dict(fiducial["camb"])


def _observation(options: ForecastOptions, experiment: Experiment, estimate: Estimate) -> Observation:
    """The foregrounds and the instrument's effects on an estimate. Paths are relative to the experiment's folder."""

    def with_full_path(table: Any) -> Any:
        return path_of(table, experiment.folder) if isinstance(table, str) else table

    return Observation(
        changed(estimate, metadata=experiment._described),
        options.lmax or experiment.lmax,
        folder=experiment.folder,
        foreground_model=experiment._setting("foreground_model"),
        instrument=options.instrument,
        point_sources=options.point_sources,
        foregrounds={name: with_full_path(table) for name, table in options.foregrounds.items()},
        beam_modes=with_full_path(options.beam_modes),
    )


class ForecastParameters:
    """The parameters that the options ask for, followed by the nuisance parameters that are free.

    A nuisance parameter is free if it changes one of the `kinds` of spectrum, or if the options give it a prior.

    Attributes
    ----------
    values
        The fiducial value of each parameter.
    """

    def __init__(
        self,
        options: ForecastOptions,
        experiment: Experiment,
        cosmology: Mapping[str, Any],
        estimate: Estimate,
        kinds: Collection[str],
    ) -> None:
        self._options = options
        self._cosmology = cosmology
        self._observation = _observation(options, experiment, estimate)
        self._nuisance = self._observation.parameters
        self._steps = STEPS | options.steps

        requested_names = options.parameters or [name for name in _LCDM if name in camb_parameters(cosmology)]
        free_names = [
            name for name, parameter in self._nuisance.items() if parameter.is_varied(kinds) or name in options.priors
        ]
        self.values = {name: self._fiducial_value(name) for name in [*requested_names, *free_names]}
        self._check_names()

    def _fiducial_value(self, name: str) -> float:
        if name in self._nuisance:
            return float(self._nuisance[name].value)
        return central_value(name, self._cosmology)

    def _check_names(self) -> None:
        unknown_names = [name for name in [*self._options.priors, *self._options.steps] if name not in self.values]
        if unknown_names:
            name = unknown_names[0]
            raise InputError(
                f"'{name}' has a prior or a step, but is not among the parameters. {suggestion(name, self.values)}"
            )
        names_without_step = [name for name in self.values if name not in self._steps and name not in self._nuisance]
        if names_without_step:
            raise InputError(f"parameters: '{names_without_step[0]}' has no default step. Give one under 'steps'.")

    def prior_fisher(self) -> Array:
        """The diagonal Fisher matrix of the priors. A uniform prior counts as a Gaussian of the same variance."""
        widths = {name: parameter.width for name, parameter in self._nuisance.items()} | self._options.priors
        return np.diag([widths.get(name, np.inf) ** -2.0 for name in self.values])

    def _derivative(self, name: str, selection: Selection) -> Array:
        if name in self._nuisance:
            return self._observation.slope(selection.fiducial_spectra, name)
        step = self._steps[name] * self._options.step_scale
        common_derivative = derivative(name, step, self._cosmology, selection.lmax)
        estimate = selection.estimate
        return stack_spectra(common_derivative, estimate.spectra.values(), estimate.windows.lmax + 1)

    def derivatives(self, selection: Selection) -> Array:
        """dC_l / d parameter in all the estimate's spectra, as (n_parameters, n_spectra, windows.lmax + 1).

        A cosmological parameter moves every pair of channels alike.
        """
        return np.array([self._derivative(name, selection) for name in track(list(self.values), "Derivatives")])


def check_parameters(options: ForecastOptions, experiment: Experiment, cosmology: Mapping[str, Any]) -> None:
    """Refuse any fault in a forecast's parameters or their tables, without waiting for the precompute."""
    estimate_without_bands = Estimate(
        fields="T",
        edges=np.array([2]),
        cl={"tt": np.zeros(0)},
        covariance=np.zeros((0, 0)),
        signal_covariance=None,
        noise_covariance=None,
        windows=Windows.from_matrix(np.zeros((1, 1, experiment.lmax + 1))),
        fiducial={},
        offset={},
        channels=experiment.channels,
    )
    ForecastParameters(options, experiment, cosmology, estimate_without_bands, KINDS)
