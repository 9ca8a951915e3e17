"""Statistics of simulated band powers, in units of the errors that the estimator claims for them.

Every statistic is a mean, over independent simulations, of one number from each simulation. Its Monte Carlo error
comes from the spread of that number, and so allows for correlations between bands and for long tails.

A band of nu modes is taken as chi^2-distributed, with the skewness sqrt(8 / nu) and the excess kurtosis 12 / nu.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation
from ..spectra.bands import Bands
from .rows import Measurement, Row

_LEAST_ERROR = 1e-9  # keeps a division by the error finite when every simulation gives the same number
_GAUSSIAN_SQUARE_VARIANCE = 2.0  # the variance of z^2 for a unit Gaussian z
# In the search for the worst band, a band's significance is divided by 1 + this times the skewness of its mean.
_SKEWNESS_DISCOUNT = 1.5


def modes_in_bands(bands: Bands, fsky: float) -> Array:
    """The degrees of freedom of each band on a cut sky: f_sky sum (2l + 1), and at least 1."""
    return np.maximum(bands.modes * fsky, 1)


def _skewness(modes: Array) -> Array:
    return np.sqrt(8 / modes)


def _excess_kurtosis(modes: Array) -> Array:
    return 12 / modes


def _error_of_mean(values: Array) -> Array:
    """The Monte Carlo error of the mean over the first axis."""
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return np.asarray(np.maximum(error, _LEAST_ERROR))


def _squared_deviations(values: Array) -> Array:
    """The squared deviations from the mean over the first axis, scaled so that their mean is an unbiased variance."""
    count = len(values)
    return np.asarray((values - values.mean(axis=0)) ** 2 * count / (count - 1))


def _mean_with_error(values: Array, least_relative_variance: float) -> tuple[float, float]:
    """The mean of some positive numbers, and its Monte Carlo error.

    A sample that happens to lack the long tail has both a low mean and a small spread. So the relative variance is
    taken as at least `least_relative_variance`, which is the one that chi^2-distributed bands would give.
    """
    mean = values.mean()
    variance = max(values.var(ddof=1), least_relative_variance * mean**2)
    return float(mean), float(np.sqrt(variance / len(values)))


def _rms_with_error(squares: Array, least_relative_variance: float) -> tuple[float, float]:
    """The root of the mean of some squares, and its Monte Carlo error."""
    mean, error = _mean_with_error(squares, least_relative_variance)
    if mean == 0:
        return 0.0, 0.0
    rms = mean**0.5
    return rms, error / (2 * rms)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The simulated band powers of one spectrum, less their expected values.

    Each method measures one statistic, most of them over a `group`: an array of the numbers of some adjoining bands.

    Attributes
    ----------
    name
        What the rows of the report call the spectrum.
    bands
        The spectrum's bands.
    pulls : (n_simulations, n_bands) array
        The residuals over their claimed errors.
    correlation : (n_bands, n_bands) array
        The claimed correlation between the bands.
    modes : (n_bands,) array
        The degrees of freedom of each band, which set its skewness and kurtosis.
    """

    name: str
    bands: Bands
    pulls: Array
    correlation: Array
    modes: Array

    @classmethod
    def from_covariance(cls, name: str, bands: Bands, residuals: Array, covariance: Array, fsky: float) -> "Residuals":
        """Scale residuals of the shape (n_simulations, n_bands) by their claimed covariance."""
        pulls = residuals / np.sqrt(covariance.diagonal())
        return cls(name, bands, pulls, correlation(covariance), modes_in_bands(bands, fsky))

    def _row(self, check: str, group: Array, value: float, error: float, detail: str = "") -> Row:
        lmin = int(self.bands.first[group[0]])
        lmax = int(self.bands.last[group[-1]])
        return Row(check, self.name, lmin, lmax, float(value), float(error), detail=detail)

    def _pull_of_sum(self, group: Array) -> Array:
        """Each simulation's sum of pulls over a group, scaled to a claimed variance of 1."""
        claimed_variance = self.correlation[np.ix_(group, group)].sum()
        return np.asarray(self.pulls[:, group].sum(axis=1) / np.sqrt(claimed_variance))

    def bias(self, group: Array, check: str = "bias") -> Measurement:
        """The mean of the sum over a group, in units of that sum's claimed error."""
        pulls = self._pull_of_sum(group)
        row = self._row(check, group, pulls.mean(), float(_error_of_mean(pulls)))
        return Measurement(row, tolerance=0.0, skewness=float(_skewness(self.modes[group].sum())))

    def worst_bias(self) -> Measurement:
        """The bias of the single band in which it is most significant, which a sum over a range could hide."""
        significance = np.abs(self.pulls.mean(axis=0)) / _error_of_mean(self.pulls)
        skewness_of_mean = _skewness(self.modes * len(self.pulls))
        worst_band = np.argmax(significance / (1 + _SKEWNESS_DISCOUNT * skewness_of_mean))
        measurement = self.bias(np.array([worst_band]), "worst_bias")
        return replace(measurement, trials=len(self.bands))

    def scatter(self, check: str, group: Array, tolerance: float) -> Measurement:
        """The rms scatter over the claimed error, over the simulations and the bands of a group."""
        squares = _squared_deviations(self.pulls[:, group]).mean(axis=1)
        gaussian_term = _GAUSSIAN_SQUARE_VARIANCE * (self.correlation[np.ix_(group, group)] ** 2).sum()
        kurtosis_term = _excess_kurtosis(self.modes[group]).sum()
        rms, error = _rms_with_error(squares, (gaussian_term + kurtosis_term) / len(group) ** 2)
        return Measurement(self._row(check, group, rms, error), tolerance)

    def scatter_of_sum(self, group: Array, tolerance: float) -> Measurement:
        """The scatter of the sum over a group, over its claimed error. It tests the covariance between bands."""
        squares = _squared_deviations(self._pull_of_sum(group))
        kurtosis = float(_excess_kurtosis(self.modes[group].sum()))
        rms, error = _rms_with_error(squares, _GAUSSIAN_SQUARE_VARIANCE + kurtosis)
        return Measurement(self._row("sum", group, rms, error), tolerance)

    def ratio_to_knox(self, group: Array, knox_variance: Array) -> Measurement:
        """The scatter of the sum over a group, over the error that Knox's formula gives it. It is not judged.

        `knox_variance` has a value for each band, in units of the band's claimed variance.
        """
        squares = _squared_deviations(self.pulls[:, group].sum(axis=1)) / knox_variance[group].sum()
        rms, error = _rms_with_error(squares, _GAUSSIAN_SQUARE_VARIANCE)
        return Measurement(self._row("knox", group, rms, error), tolerance=None)

    def ratio_to_best_component(
        self, group: Array, components: Mapping[str, Array], tolerance: float
    ) -> Measurement | None:
        """The hybrid's rms scatter over that of the component that scatters least, or None if none has these bands.

        `components` holds each component's band powers over the hybrid's claimed errors, in the shape of `pulls`,
        with NaN in the bands that the component lacks.
        """
        rows = []
        for name, component in components.items():
            shared_bands = group[np.isfinite(component[0, group])]
            if not shared_bands.size:
                continue
            hybrid_squares = _squared_deviations(self.pulls[:, shared_bands]).mean(axis=1)
            component_squares = _squared_deviations(component[:, shared_bands]).mean(axis=1)
            ratio = np.sqrt(hybrid_squares.mean() / component_squares.mean())
            # The two are of the same simulations, so most of their Monte Carlo error cancels in the ratio.
            difference = hybrid_squares / hybrid_squares.mean() - component_squares / component_squares.mean()
            error = ratio * _error_of_mean(difference) / 2
            rows.append(self._row("best_component", shared_bands, ratio, error, detail=name))
        if not rows:
            return None
        worst_row = max(rows, key=lambda row: row.value)
        return Measurement(worst_row, tolerance, skewness=1.0, trials=len(components), has_lower_limit=False)


def mean_chi2(
    name: str, bands: Bands, residuals: Array, covariance: Array, modes: Array, tolerance: float
) -> Measurement:
    """The mean of r^T V^-1 r per degree of freedom. It fails if the covariance V is not positive definite.

    Parameters
    ----------
    name, bands
        What the report's row calls the residuals, and the bands that they span.
    residuals : (n_simulations, n_rows) array
        The band powers less their expected values, r, of one spectrum or of several.
    covariance : (n_rows, n_rows) array
        Their claimed covariance.
    modes : (n_rows,) array
        The degrees of freedom of each band power.
    tolerance
        How far the mean may truly be from 1.
    """
    row = Row("chi2", name, int(bands.edges[0]), bands.lmax, value=np.inf, error=0.0)
    try:
        cholesky = scipy.linalg.cholesky(correlation(covariance), lower=True)
    except np.linalg.LinAlgError:
        return Measurement(replace(row, detail="the covariance is not positive definite"), tolerance)
    pulls = residuals / np.sqrt(covariance.diagonal())
    whitened = scipy.linalg.solve_triangular(cholesky, pulls.T, lower=True)
    chi2_per_row = (whitened**2).mean(axis=0)
    least_relative_variance = (_GAUSSIAN_SQUARE_VARIANCE + _excess_kurtosis(modes)).sum() / len(modes) ** 2
    value, error = _mean_with_error(chi2_per_row, least_relative_variance)
    return Measurement(replace(row, value=value, error=error, detail=f"{len(modes)} bands"), tolerance)
