"""The parameters of a fit as one vector, with their priors, finite differences and Fisher errors."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import scipy.optimize

from ...arrays import Array
from ...errors import InputError
from ...foregrounds.parameters import Parameter

DIFFERENCE_STEP = 0.1  # of a finite difference, as a share of the parameter's own step
_CHI2_TOLERANCE = 1e-3  # the minimiser stops when chi^2 falls by about this much in a step
# A combination of parameters is unconstrained if its eigenvalue is below this, in the Fisher matrix scaled to a unit
# diagonal. The message then names the parameters whose parts in the unit eigenvector are above _LEAST_NAMED_PART.
_LEAST_EIGENVALUE = 1e-10
_LEAST_NAMED_PART = 0.2


def invert_fisher(
    fisher: Array, names: Sequence[str], remedy: str, least_eigenvalue: float = _LEAST_EIGENVALUE
) -> Array:
    """The covariance F^-1 of some named parameters. A singular F is refused, with the `remedy` in the message."""
    scale = np.sqrt(fisher.diagonal())
    scale = np.where(scale > 0, scale, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(fisher / np.outer(scale, scale))
    if (eigenvalues < least_eigenvalue).any():
        parts = np.abs(eigenvectors[:, 0])
        unconstrained = [name for name, part in zip(names, parts, strict=True) if part > _LEAST_NAMED_PART]
        raise InputError(f"These spectra do not constrain {' with '.join(unconstrained)}. {remedy}")
    return np.asarray((eigenvectors / eigenvalues) @ eigenvectors.T / np.outer(scale, scale))


class ParameterSpace:
    """Some parameters in a fixed order. A point is an array of their values.

    Attributes
    ----------
    names
        The parameters' names.
    start : (n_parameters,) array
        Their fiducial values.
    low, high : (n_parameters,) array
        Their bounds, which may be infinite.
    mean, sigma : (n_parameters,) array
        Their Gaussian priors. A parameter that has none has an infinite sigma.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self.names = list(parameters)
        self.start = np.array([parameter.value for parameter in parameters.values()], float)
        self.low = np.array([parameter.min for parameter in parameters.values()], float)
        self.high = np.array([parameter.max for parameter in parameters.values()], float)
        self.mean = np.array([parameter.mean for parameter in parameters.values()], float)
        self.sigma = np.array([parameter.sigma for parameter in parameters.values()], float)
        self._prior_widths = np.array([parameter.width for parameter in parameters.values()], float)

    def __len__(self) -> int:
        return len(self.names)

    def named(self, point: Array) -> dict[str, float]:
        """A point's values by the parameters' names."""
        return dict(zip(self.names, point.tolist(), strict=True))

    def prior_chi2(self, point: Array) -> float:
        """-2 ln of the prior, up to a constant. It is infinite outside the bounds."""
        if (point < self.low).any() or (point > self.high).any():
            return np.inf
        return float(np.sum(((point - self.mean) / self.sigma) ** 2))

    def difference_points(self, point: Array, steps: Array) -> Iterator[tuple[Array, Array, float]]:
        """For each parameter, the points a step above and a step below `point`, and the distance between the two.

        A step stops at a bound, so a difference is central where it can be, and one-sided otherwise.
        """
        for step in np.diag(steps):
            above = np.minimum(point + step, self.high)
            below = np.maximum(point - step, self.low)
            yield above, below, float((above - below).sum())

    def least_squares(
        self, residual: Callable[[Array], Array], slopes: Callable[[Array], Array], start: Array
    ) -> Array:
        """The point of least chi^2, priors included.

        The two functions give the whitened data less the model, (n_rows,), and the whitened model's derivatives,
        (n_rows, n_parameters). A parameter with a uniform prior gets a Gaussian one as wide as its whole range. That is
        too weak to matter where the data constrain the parameter, and keeps it at its fiducial value where they do not.
        """
        if not len(self):
            return start
        has_gaussian_prior = np.isfinite(self.sigma)
        prior_centre = np.where(has_gaussian_prior, self.mean, self.start)
        prior_width = np.where(has_gaussian_prior, self.sigma, self.high - self.low)

        def residuals(point: Array) -> Array:
            return np.concatenate([residual(point), (point - prior_centre) / prior_width])

        def jacobian(point: Array) -> Array:
            return np.vstack([-slopes(point), np.diag(1 / prior_width)])

        # SciPy's tolerance is relative to chi^2, which is about the number of band powers.
        relative_tolerance = _CHI2_TOLERANCE / len(residual(start))
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step that overflows is tried again, shorter
            result = scipy.optimize.least_squares(
                residuals, start, jacobian, bounds=(self.low, self.high), x_scale="jac", ftol=relative_tolerance
            )
        return np.asarray(result.x)

    def fisher_covariance(self, slopes: Array) -> Array:
        """The parameters' covariance (J^T J + P)^-1, where P is the priors' inverse variance.

        A uniform prior counts as a Gaussian of the same variance.

        Parameters
        ----------
        slopes : (n_rows, n_parameters) array
            J, the derivatives of the whitened band powers by the parameters.

        Returns
        -------
        (n_parameters, n_parameters) array
        """
        fisher = slopes.T @ slopes + np.diag(self._prior_widths**-2.0)
        return invert_fisher(fisher, self.names, "Give a prior, or fix one.")
