"""`best_fit`: the peak of the posterior in a theory's parameters and the nuisance parameters, with Fisher errors.

A theory such as CAMB is slow, and the likelihood is quick. So each round takes the theory as linear in its
parameters, finds the peak for that linear theory, and then expands the theory again about the peak.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from ..arrays import Array
from ..errors import InputError, under
from ..foregrounds.parameters import Parameter
from ..likelihood.refit.parameter_space import DIFFERENCE_STEP, ParameterSpace
from ..likelihood.spectrum import SpectrumLikelihood
from ..remarks import warn
from ..spectra.theory import Theory
from .nuisance_fit import NuisanceFit

_MOST_ROUNDS = 12
_SETTLED_DISTANCE = 0.05  # the length of the last round's move in the theory's parameters, in standard deviations
# The theory's first derivatives take a step of this share of each parameter's value. Later ones take one standard
# deviation, but a step grows by at most _MOST_STEP_GROWTH in a round.
_FIRST_STEP = 0.01
_MOST_STEP_GROWTH = 10
_MINIMISER_OPTIONS = {"ftol": 1e-4, "maxiter": 300}  # ftol is in ln L
_IMPOSSIBLE_COST = 1e30  # stands for infinity, which the minimiser cannot take


@dataclass(frozen=True, eq=False)
class Peak:
    """The result of `best_fit`.

    Attributes
    ----------
    values
        The best value of each of the theory's parameters, and then of each varied nuisance parameter.
    covariance : (n_parameters, n_parameters) array
        The inverse Fisher matrix in the same order, with each uniform prior as a Gaussian of the same variance.
    log_likelihood
        ln L at the best values, without any prior.
    """

    values: dict[str, float]
    covariance: Array
    log_likelihood: float

    @property
    def errors(self) -> dict[str, float]:
        """Each parameter's standard deviation, with the others marginalised."""
        return dict(zip(self.values, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _LinearTheory:
    """A theory to first order in its parameters. Each spectrum's `slopes` have the shape (n_parameters, n_ell)."""

    centre: Array
    spectra: dict[str, Array]
    slopes: dict[str, Array]

    def __call__(self, theory_point: Array) -> dict[str, Array]:
        return {key: cl + (theory_point - self.centre) @ self.slopes[key] for key, cl in self.spectra.items()}

    def gradient(self, gradient_by_cl: Mapping[str, Array]) -> Array:
        """The gradient of a function by the theory's parameters, from its gradient by each C_l."""
        gradient = np.zeros(len(self.centre))
        for key, by_cl in gradient_by_cl.items():
            gradient += self.slopes[key] @ by_cl
        return gradient


class _Posterior:
    """The posterior of a theory's parameters and the nuisance parameters. A point holds the two in that order."""

    def __init__(self, fit: NuisanceFit, theory: Callable[..., Theory], parameters: dict[str, Parameter]) -> None:
        self._fit = fit
        self._theory = theory
        self._theory_space = ParameterSpace(parameters)
        self.space = ParameterSpace(parameters | fit.parameters)
        self.start = np.concatenate([self._theory_space.start, fit.start])
        self.theory_part = slice(0, len(parameters))
        self.nuisance_part = slice(len(parameters), None)

    def spectra(self, theory_point: Array) -> dict[str, Array]:
        """The C_l that the user's theory gives for some values of its parameters."""
        spectra = self._theory(**self._theory_space.named(theory_point))
        if not isinstance(spectra, Mapping):
            raise InputError(f"The theory gave a {type(spectra).__name__}. Return a dict such as {{'tt': C_l}}.")
        return self._fit.model.without_units(spectra)

    def log_likelihood(self, point: Array) -> float:
        nuisance = self._fit.likelihood_arguments(point[self.nuisance_part])
        return self._fit.likelihood(self.spectra(point[self.theory_part]), **nuisance)

    def linear_theory(self, point: Array, theory_steps: Array) -> _LinearTheory:
        """The theory to first order about a point, by finite differences."""
        centre = point[self.theory_part]
        spectra = self.spectra(centre)
        slopes = {key: np.zeros((len(centre), len(cl))) for key, cl in spectra.items()}
        for number, (above, below, distance) in enumerate(self._theory_space.difference_points(centre, theory_steps)):
            spectra_above = self.spectra(above)
            spectra_below = self.spectra(below)
            for key, cl in spectra.items():
                # A theory may give spectra of different lengths at different points.
                length = min(len(cl), len(spectra_above[key]), len(spectra_below[key]))
                slopes[key][number, :length] = (spectra_above[key][:length] - spectra_below[key][:length]) / distance
        return _LinearTheory(centre, spectra, slopes)

    def _band_powers(self, theory: _LinearTheory, point: Array) -> Array | None:
        nuisance = self._fit.all_values(point[self.nuisance_part])
        return self._fit.model.expected(theory(point[self.theory_part]), nuisance)

    def fisher_covariance(self, theory: _LinearTheory, point: Array, theory_steps: Array) -> Array:
        """The inverse Fisher matrix of all the parameters at a point."""
        model = self._fit.model
        steps = DIFFERENCE_STEP * np.concatenate([theory_steps, self._fit.steps])
        slopes = np.zeros((len(model.selection.rows), len(point)))
        for number, (above, below, distance) in enumerate(self.space.difference_points(point, steps)):
            powers_above = self._band_powers(theory, above)
            powers_below = self._band_powers(theory, below)
            if powers_above is None or powers_below is None:
                raise InputError(
                    f"The theory is impossible next to {self.space.names[number]} = {point[number]:g}. "
                    "Give it 'min' and 'max'."
                )
            slopes[:, number] = (powers_above - powers_below) / distance
        return self.space.fisher_covariance(model.whiten(slopes))

    def _cost(self, theory: _LinearTheory, point: Array) -> tuple[float, Array]:
        """-ln of the posterior at a point, and its gradient."""
        nuisance = self._fit.likelihood_arguments(point[self.nuisance_part])
        log_likelihood = self._fit.likelihood.gradient(theory(point[self.theory_part]), **nuisance)
        if not np.isfinite(log_likelihood.value):
            return _IMPOSSIBLE_COST, np.zeros(len(point))
        by_nuisance = [log_likelihood.parameters[name] for name in self._fit.parameters]
        likelihood_gradient = np.concatenate([theory.gradient(log_likelihood.theory), by_nuisance])
        prior_pulls = (point - self.space.mean) / self.space.sigma
        cost = prior_pulls @ prior_pulls / 2 - log_likelihood.value
        return float(cost), prior_pulls / self.space.sigma - likelihood_gradient

    def _bounds(self, start: Array, cholesky: Array) -> list[scipy.optimize.LinearConstraint]:
        """The parameters' bounds as constraints on u, where a point is start + cholesky @ u."""
        is_bounded = np.isfinite(self.space.low) | np.isfinite(self.space.high)
        if not is_bounded.any():
            return []
        # Each constraint is in units of its parameter's error, so that one tolerance suits them all.
        errors = np.linalg.norm(cholesky, axis=1)
        matrix = cholesky / errors[:, None]
        lowest = (self.space.low - start) / errors
        highest = (self.space.high - start) / errors
        return [scipy.optimize.LinearConstraint(matrix[is_bounded], lowest[is_bounded], highest[is_bounded])]

    def peak(self, theory: _LinearTheory, start: Array, covariance: Array) -> Array:
        """The peak for a linear theory. The minimiser works in coordinates in which the covariance is the identity."""
        cholesky = np.linalg.cholesky(covariance)

        def to_point(coordinates: Array) -> Array:
            return np.asarray(np.clip(start + cholesky @ coordinates, self.space.low, self.space.high))

        def cost_and_gradient(coordinates: Array) -> tuple[float, Array]:
            cost, gradient = self._cost(theory, to_point(coordinates))
            return cost, gradient @ cholesky

        result = scipy.optimize.minimize(
            cost_and_gradient,
            np.zeros(len(start)),
            jac=True,
            method="SLSQP",
            constraints=self._bounds(start, cholesky),
            options=_MINIMISER_OPTIONS,
        )
        return to_point(result.x)


def _find_peak(posterior: _Posterior, theory_steps: Array) -> tuple[Array, Array]:
    """The peak of a posterior and the covariance there, starting with these steps for the theory's derivatives."""
    point = posterior.start
    if not len(point):
        return point, np.zeros((0, 0))
    theory_part = posterior.theory_part
    for _ in range(_MOST_ROUNDS):
        start = point
        theory = posterior.linear_theory(start, theory_steps)
        point = posterior.peak(theory, start, posterior.fisher_covariance(theory, start, theory_steps))
        covariance = posterior.fisher_covariance(theory, point, theory_steps)

        theory_fisher = np.linalg.inv(covariance[theory_part, theory_part])
        move = (point - start)[theory_part]
        distance = np.sqrt(move @ theory_fisher @ move)
        if distance < _SETTLED_DISTANCE:
            return point, covariance
        conditional_errors = theory_fisher.diagonal() ** -0.5
        theory_steps = np.minimum(conditional_errors, _MOST_STEP_GROWTH * theory_steps)
    warn(f"The fit still moved by {distance:.2g} sigma in its last round. Start closer, or make the theory smoother.")
    return point, covariance


def _theory_parameter(name: str, setting: Any) -> Parameter:
    """One entry of `start`, as a parameter. A plain number has no prior."""
    with under(f"start: {name}"):
        if isinstance(setting, Mapping) and "value" not in setting and "mean" not in setting:
            raise InputError("it has no 'value'. Add the one to start from.")
        # Only a fixed parameter may lack a prior. The search varies it all the same.
        return Parameter(0, fixed=True).changed(setting)


def _first_step(parameter: Parameter) -> float:
    if parameter.proposal is not None:
        return parameter.proposal
    return _FIRST_STEP * (abs(parameter.value) or 1)


def best_fit(
    likelihood: SpectrumLikelihood,
    theory: Theory | Callable[..., Theory],
    start: Mapping[str, Any] | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
) -> Peak:
    """Find the peak of the posterior in a theory's parameters and the likelihood's nuisance parameters.

    Parameters
    ----------
    likelihood
        The likelihood to maximise, times the priors.
    theory
        A dict of C_l from l = 0, with the CMB in uK, for which the nuisance parameters alone are fitted. Or a
        function that gives such a dict, and takes the parameters in `start` as keyword arguments.
    start
        For a function, each of its parameters: a number to start from, which has no prior, or keys such as
        {"mean": 0.054, "sigma": 0.007} or {"value": 0.01, "min": 0, "max": 1}.
    priors
        Changes to the nuisance parameters, in the form of a foreground model's settings.

    Returns
    -------
    Peak
        The best `values`, their Fisher `errors` and `covariance`, and the `log_likelihood` there.
    """
    if not isinstance(likelihood, SpectrumLikelihood):
        raise InputError(f"The likelihood is a {type(likelihood).__name__}. Give a SpectrumLikelihood.")
    if bool(start) != callable(theory):
        raise InputError("A theory that is a function needs the 'start' of its parameters, and a dict has none.")
    theory_parameters = {name: _theory_parameter(name, setting) for name, setting in (start or {}).items()}
    fit = NuisanceFit(likelihood, priors=priors)
    repeated_names = [name for name in theory_parameters if name in likelihood.parameters]
    if repeated_names:
        raise InputError(f"start: '{repeated_names[0]}' is a parameter of the likelihood. Change it under 'priors'.")

    theory_function = theory if callable(theory) else lambda: theory
    posterior = _Posterior(fit, theory_function, theory_parameters)
    fit.model.check_conventions(posterior.spectra(posterior.space.start[posterior.theory_part]))
    first_steps = np.array([_first_step(parameter) for parameter in theory_parameters.values()])
    point, covariance = _find_peak(posterior, first_steps)
    return Peak(posterior.space.named(point), covariance, posterior.log_likelihood(point))
