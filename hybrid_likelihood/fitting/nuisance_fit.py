"""The nuisance parameters that best fit an estimate, by least squares with its fiducial covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize

from ..arrays import Array
from ..errors import InputError, under
from ..foregrounds.parameters import Parameter, with_changes
from ..likelihood.spectrum import SpectrumLikelihood
from ..spectra.theory import Theory
from .free_cmb import FreeCmb

_ROUNDS, _SETTLED = 6, 0.02  # in standard deviations


@dataclass(frozen=True, eq=False)
class BestFit:
    point: Array  # of the varied parameters
    covariance: Array  # with each uniform prior as a Gaussian of the same variance
    slopes: Array  # of the whitened band powers, (rows, parameters), less what a free CMB takes up
    cmb: FreeCmb | None


def fisher_covariance(slopes: Array, parameters: Mapping[str, Parameter]) -> Array:
    """From the slopes of whitened band powers, with each uniform prior as a Gaussian of the same variance."""
    fisher = slopes.T @ slopes + np.diag([one.width**-2.0 for one in parameters.values()])
    scale = np.sqrt(fisher.diagonal()).clip(1e-100)
    values, vectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    if values.min(initial=1) < 1e-10:
        free = [name for name, part in zip(parameters, vectors[:, 0], strict=True) if abs(part) > 0.2]
        raise InputError(f"These spectra do not constrain {' with '.join(free)}. Give a prior, or fix one.")
    return np.asarray((vectors / values) @ vectors.T / np.outer(scale, scale))


class NuisanceFit:
    """The chi^2 of a likelihood's nuisance parameters, for a theory or else with the CMB's band powers free.

    `priors` changes parameters as the settings of a foreground model do.
    """

    def __init__(
        self, likelihood: SpectrumLikelihood, theory: Theory | None = None, priors: Mapping[str, Any] | None = None
    ) -> None:
        self.likelihood, self.selection, observation = likelihood, likelihood._selection, likelihood._observation
        self.observation, self._is_free = observation, theory is None
        self.theory = observation.pairs.plain if theory is None else theory
        with under("priors"):
            every = with_changes({name: observation.parameters[name] for name in likelihood.parameters}, priors or {})
        self._fixed = observation.defaults | {name: one.value for name, one in every.items()}
        self.parameters: dict[str, Parameter] = {
            n: one for n, one in every.items() if one.is_varied(likelihood.coverage)
        }
        self.start, self.low, self.high, self.mean, self.sigma, self.steps = (
            np.array([getattr(one, key) for one in self.parameters.values()], float)
            for key in ("value", "min", "max", "mean", "sigma", "step")
        )

    def values(self, point: Array) -> dict[str, float]:
        """Every parameter's."""
        return self._fixed | dict(zip(self.parameters, point.tolist(), strict=True))

    def given(self, point: Array) -> dict[str, float]:
        """The same without those that are marginalised, as the likelihood takes them."""
        values = self.values(point)
        return {name: values[name] for name in self.likelihood.parameters}

    def residual(self, point: Array) -> Array:
        """The data less the model. It is NaN where that is impossible."""
        with np.errstate(all="ignore"):
            expected = self.likelihood._expected(self.theory, self.values(point))
        return self.selection.data - (np.nan if expected is None else expected)

    def whiten(self, values: Array, cmb: FreeCmb | None) -> Array:
        white = self.likelihood._quadratic.whiten(values)
        return white if cmb is None else cmb.remainder(white)

    def prior(self, point: Array) -> float:
        """-2 ln of the prior."""
        if (point < self.low).any() or (point > self.high).any():
            return np.inf
        return float(np.sum(((point - self.mean) / self.sigma) ** 2))

    def _slopes(self, point: Array, cmb: FreeCmb | None) -> Array:
        columns = []
        for step in np.diag(0.1 * self.steps):
            up, down = np.minimum(point + step, self.high), np.maximum(point - step, self.low)
            columns.append((self.residual(down) - self.residual(up)) / (up - down).sum())
        return self.whiten(np.reshape(columns, (len(point), len(self.selection.rows))).T, cmb)

    def _minimum(self, point: Array, cmb: FreeCmb | None) -> Array:
        """A pull as weak as its prior is wide keeps a parameter that the data cannot tell at its fiducial value."""
        is_gaussian = np.isfinite(self.sigma)
        centre, width = (
            np.where(is_gaussian, self.mean, self.start),
            np.where(is_gaussian, self.sigma, self.high - self.low),
        )
        found = scipy.optimize.least_squares(
            lambda x: np.r_[self.whiten(self.residual(x), cmb), (x - centre) / width],
            point,
            lambda x: np.vstack([-self._slopes(x, cmb), np.diag(1 / width)]),
            (self.low, self.high),
            x_scale="jac",
            ftol=1e-3 / len(self.selection.rows),
        )
        return np.asarray(found.x)

    def best(self) -> BestFit:
        """The instrument changes how the channels see the CMB, so a free one is set up anew until the fit settles."""
        if not np.isfinite(self.residual(point := self.start)).all():
            raise InputError("The theory is impossible, or the nuisance parameters' values are. Check them.")
        for _ in range(_ROUNDS):
            cmb = FreeCmb(self.likelihood, self.values(point)) if self._is_free else None
            point, last = self._minimum(point, cmb) if len(point) else point, point
            slopes = self._slopes(point, cmb)
            if (
                cmb is None
                or not self.observation.instrument.parameters
                or np.linalg.norm(slopes @ (point - last)) < _SETTLED
            ):
                break
        return BestFit(point, fisher_covariance(slopes, self.parameters), slopes, cmb)
