"""The peak of the posterior in a theory's parameters and the likelihood's own, with its Fisher errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from ..arrays import Array
from ..errors import InputError, under
from ..foregrounds.parameters import Parameter
from ..likelihood.spectrum import SpectrumLikelihood
from ..remarks import warn
from ..spectra.theory import Theory
from .nuisance_fit import NuisanceFit, fisher_covariance

_MOST_ROUNDS = 12
_SETTLED = 0.05  # the length of the last step in the theory's parameters, in their standard deviations
_FIRST_STEP = 0.01  # of a parameter's value, for the first derivatives; later ones take one of its errors


@dataclass(frozen=True, eq=False)
class Peak:
    values: dict[str, float]  # the theory's parameters, and then the likelihood's
    covariance: Array  # the inverse Fisher matrix, with each uniform prior as a Gaussian of its variance
    log_likelihood: float  # there, with no prior

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.values, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))


def _parameter(name: str, setting: Any) -> Parameter:
    """A plain number has no prior."""
    with under(f"start: {name}"):
        if isinstance(setting, Mapping) and not {"value", "mean"} & setting.keys():
            raise InputError("it has no 'value'. Add the one to start from.")
        return Parameter(0, fixed=True).changed(setting)


@dataclass(frozen=True, eq=False)
class _Linear:
    """A theory near one point."""

    point: Array
    spectra: dict[str, Array]
    slopes: dict[str, Array]  # (nparameters, l)

    def __call__(self, point: Array) -> dict[str, Array]:
        return {key: cl + (point - self.point) @ self.slopes[key] for key, cl in self.spectra.items()}


class _Search:
    """Points hold the theory's parameters, and then the likelihood's."""

    def __init__(self, fit: NuisanceFit, theory: Callable[..., Theory], own: dict[str, Parameter]) -> None:
        self.fit, self._theory, self._own, self.parameters = fit, theory, list(own), own | fit.parameters
        self.low, self.high, self._mean, self._sigma = (
            np.array([getattr(one, key) for one in self.parameters.values()], float)
            for key in ("min", "max", "mean", "sigma")
        )

    def spectra(self, point: Array) -> dict[str, Array]:
        found = self._theory(**dict(zip(self._own, point.tolist(), strict=False)))
        if not isinstance(found, Mapping):
            raise InputError(f"The theory gave a {type(found).__name__}. Return a dict such as {{'tt': C_l}}.")
        return {key: np.asarray(cl, float) for key, cl in self.fit.likelihood._plain(found).items()}

    def linear(self, point: Array, steps: Array) -> _Linear:
        """By central differences, or by one-sided ones at a bound."""
        spectra, count = self.spectra(point), len(self._own)
        slopes = {key: np.zeros((count, len(cl))) for key, cl in spectra.items()}
        for k, step in enumerate(np.eye(count, len(point)) * steps[:, None]):
            up, down = np.minimum(point + step, self.high), np.maximum(point - step, self.low)
            above, below = self.spectra(up), self.spectra(down)
            for key, cl in spectra.items():
                length = min(len(cl), len(above[key]), len(below[key]))
                slopes[key][k, :length] = (above[key][:length] - below[key][:length]) / (up - down)[k]
        return _Linear(point[:count], spectra, slopes)

    def covariance(self, theory: _Linear, point: Array, steps: Array) -> Array:
        count, likelihood, columns = len(self._own), self.fit.likelihood, []
        for step in np.diag(0.1 * np.r_[steps, self.fit.steps]):
            ends = np.minimum(point + step, self.high), np.maximum(point - step, self.low)
            up, down = (likelihood._expected(theory(x[:count]), self.fit.values(x[count:])) for x in ends)
            if up is None or down is None:
                name = list(self.parameters)[int(step.argmax())]
                raise InputError(
                    f"The theory is impossible next to {name} = {point[step.argmax()]:g}. Give it 'min' and 'max'."
                )
            columns.append((up - down) / (ends[0] - ends[1]).sum())
        return fisher_covariance(self.fit.whiten(np.reshape(columns, (len(point), -1)).T, None), self.parameters)

    def peak(self, theory: _Linear, point: Array, covariance: Array) -> Array:
        """By sequential quadratic programming, in coordinates in which the Fisher matrix is the identity."""
        count, root = len(self._own), np.linalg.cholesky(covariance)

        def cost(white: Array) -> tuple[float, Array]:
            x = np.clip(point + root @ white, self.low, self.high)
            found = self.fit.likelihood.gradient(theory(x[:count]), **self.fit.given(x[count:]))
            if not np.isfinite(found.value):
                return 1e30, np.zeros(len(x))
            own = sum((theory.slopes[key] @ slope for key, slope in found.theory.items()), np.zeros(count))
            slopes, pulls = (
                np.r_[own, [found.parameters[name] for name in self.fit.parameters]],
                (x - self._mean) / self._sigma,
            )
            return float(pulls @ pulls / 2 - found.value), (pulls / self._sigma - slopes) @ root

        sigma, is_bounded = np.sqrt(covariance.diagonal()), np.isfinite(self.low) | np.isfinite(self.high)
        limits = (((own - point) / sigma)[is_bounded] for own in (self.low, self.high))
        bounds = (
            [scipy.optimize.LinearConstraint((root / sigma[:, None])[is_bounded], *limits)] if is_bounded.any() else []
        )
        options = {"ftol": 1e-4, "maxiter": 300}
        white = scipy.optimize.minimize(
            cost, 0 * point, jac=True, method="SLSQP", constraints=bounds, options=options
        ).x
        return np.asarray(np.clip(point + root @ white, self.low, self.high))


def best_fit(
    likelihood: SpectrumLikelihood,
    theory: Theory | Callable[..., Theory],
    start: Mapping[str, Any] | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
) -> Peak:
    """The best `values`, with their Fisher `errors` and `covariance`, and the `log_likelihood` there.

    For a dict of C_l this profiles the likelihood's nuisance parameters, under their priors. `priors` changes those
    as the settings of a foreground model do. `theory` may also be a function that gives such a dict for the
    parameters in `start`. Each has a number there, or keys such as {"mean": 0.054, "sigma": 0.007}.
    """
    if not isinstance(likelihood, SpectrumLikelihood):
        raise InputError(f"The likelihood is a {type(likelihood).__name__}. Give a SpectrumLikelihood.")
    if bool(start) != callable(theory):
        raise InputError("A theory that is a function needs the 'start' of its parameters, and a dict has none.")
    own, fit = (
        {name: _parameter(name, one) for name, one in (start or {}).items()},
        NuisanceFit(likelihood, priors=priors),
    )
    for name in own.keys() & likelihood.parameters.keys():
        raise InputError(f"start: '{name}' is a parameter of the likelihood. Change it under 'priors'.")
    search, count = _Search(fit, theory if callable(theory) else lambda: theory, own), len(own)
    point = np.array([one.value for one in search.parameters.values()], float)
    steps = np.array([one.proposal or _FIRST_STEP * (abs(one.value) or 1) for one in own.values()])
    likelihood._check_conventions(search.spectra(point))
    covariance, moved = np.zeros((0, 0)), 0.0
    for _ in range(_MOST_ROUNDS if len(point) else 0):
        linear = search.linear(point, steps)
        point, last = search.peak(linear, point, search.covariance(linear, point, steps)), point
        covariance, change = search.covariance(linear, point, steps), (point - last)[:count]
        steps = np.minimum(np.diag(np.linalg.inv(covariance[:count, :count])) ** -0.5, 10 * steps)
        if (moved := float(np.sqrt(change @ np.linalg.solve(covariance[:count, :count], change)))) < _SETTLED:
            break
    if moved >= _SETTLED:
        warn(f"The fit still moved by {moved:.2g} sigma in its last round. Start closer, or make the theory smoother.")
    value = likelihood(search.spectra(point), **fit.given(point[count:]))
    return Peak(dict(zip(search.parameters, point.tolist(), strict=True)), covariance, value)
