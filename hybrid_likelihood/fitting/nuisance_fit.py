"""The nuisance parameters that best fit an estimate, by least squares with its fiducial covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..foregrounds.parameters import with_changes
from ..likelihood.refit.parameter_space import DIFFERENCE_STEP, ParameterSpace
from ..likelihood.spectrum import SpectrumLikelihood
from ..spectra.theory import Theory
from .band_power_model import BandPowerModel
from .free_cmb import FreeCmb

_MOST_ROUNDS = 6
_SETTLED_DISTANCE = 0.02  # the length of the last round's move, in standard deviations


@dataclass(frozen=True, eq=False)
class NuisanceSolution:
    """The best values of the varied nuisance parameters.

    Attributes
    ----------
    point : (n_parameters,) array
        The values.
    covariance : (n_parameters, n_parameters) array
        Their Fisher covariance, with each uniform prior as a Gaussian of the same variance.
    slopes : (n_rows, n_parameters) array
        The derivatives of the whitened band powers by the parameters, less what a free CMB takes up.
    cmb
        The linear fit of the CMB's band powers, or None if the fit was to a fixed theory.
    """

    point: Array
    covariance: Array
    slopes: Array
    cmb: FreeCmb | None


class NuisanceFit:
    """The chi^2 of a likelihood's nuisance parameters, and its minimum.

    Parameters
    ----------
    likelihood
        It gives the selected band powers and their model.
    theory
        The CMB's C_l. Without a theory, the CMB's band powers are free, so only differences between channels count.
    priors
        Changes to the parameters, in the form of a foreground model's settings.

    Attributes
    ----------
    parameters
        The parameters that are varied. A point is an array of their values.
    start : (n_parameters,) array
        The point from which a search starts.
    steps : (n_parameters,) array
        For each of them, a change that is small against its prior and its value.
    """

    def __init__(
        self, likelihood: SpectrumLikelihood, theory: Theory | None = None, priors: Mapping[str, Any] | None = None
    ) -> None:
        self.likelihood = likelihood
        self.model = BandPowerModel(likelihood)
        self._has_free_cmb = theory is None
        self.theory = self.model.fiducial_cmb if theory is None else theory
        with under("priors"):
            all_parameters = with_changes(self.model.parameters, priors or {})
        self._defaults = self.model.defaults | {name: parameter.value for name, parameter in all_parameters.items()}
        coverage = likelihood.coverage
        self.parameters = {
            name: parameter for name, parameter in all_parameters.items() if parameter.is_varied(coverage)
        }
        self.space = ParameterSpace(self.parameters)
        values = [self.model.fitted_values.get(name, parameter.value) for name, parameter in self.parameters.items()]
        self.start = np.clip(values, self.space.low, self.space.high)
        self.steps = np.array([parameter.step for parameter in self.parameters.values()], float)

    def all_values(self, point: Array) -> dict[str, float]:
        """The value of every nuisance parameter at a point: varied, fixed or marginalised."""
        return self._defaults | self.space.named(point)

    def likelihood_arguments(self, point: Array) -> dict[str, float]:
        """The values at a point as the likelihood takes them, without the parameters that it marginalises."""
        values = self.all_values(point)
        return {name: values[name] for name in self.likelihood.parameters}

    def prior(self, point: Array) -> float:
        """-2 ln of the prior at a point, up to a constant."""
        return self.space.prior_chi2(point)

    def residual(self, point: Array) -> Array:
        """The selected band powers less their model at a point. All are NaN if the model is impossible there."""
        data = self.model.selection.data
        with np.errstate(all="ignore"):
            expected = self.model.expected(self.theory, self.all_values(point))
        if expected is None:
            return np.full(len(data), np.nan)
        return np.asarray(data - expected)

    def _whiten(self, band_powers: Array, cmb: FreeCmb | None) -> Array:
        whitened = self.model.whiten(band_powers)
        return whitened if cmb is None else cmb.remainder(whitened)

    def whitened_residual(self, point: Array, cmb: FreeCmb | None) -> Array:
        """The residual in independent numbers of unit variance, less what a free CMB takes up. Its square is chi^2."""
        return self._whiten(self.residual(point), cmb)

    def _slopes(self, point: Array, cmb: FreeCmb | None) -> Array:
        """The derivatives of the whitened model by the parameters, as (n_rows, n_parameters)."""
        slopes = np.zeros((len(self.model.selection.rows), len(point)))
        differences = self.space.difference_points(point, DIFFERENCE_STEP * self.steps)
        for column, (above, below, distance) in enumerate(differences):
            slopes[:, column] = (self.residual(below) - self.residual(above)) / distance
        return self._whiten(slopes, cmb)

    def best(self) -> NuisanceSolution:
        """Find the best values of the varied parameters.

        The instrument's parameters change how the channels see the CMB. So a free CMB's linear fit is set up again at
        each round's best point, until that point settles.
        """
        point = self.start
        if not np.isfinite(self.residual(point)).all():
            raise InputError("The theory is impossible, or the nuisance parameters' values are. Check them.")
        needs_rounds = self._has_free_cmb and self.model.has_instrument_parameters
        for _ in range(_MOST_ROUNDS if needs_rounds else 1):
            cmb = FreeCmb(self.model, self.all_values(point)) if self._has_free_cmb else None
            previous_point = point
            residual = partial(self.whitened_residual, cmb=cmb)
            point = self.space.least_squares(residual, partial(self._slopes, cmb=cmb), previous_point)
            slopes = self._slopes(point, cmb)
            if np.linalg.norm(slopes @ (point - previous_point)) < _SETTLED_DISTANCE:
                break
        return NuisanceSolution(point, self.space.fisher_covariance(slopes), slopes, cmb)
