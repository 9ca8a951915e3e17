"""The result of a forecast."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate

_COLUMN_WIDTH = 13


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecast covariance of some parameters, priors included. Each matrix runs over the keys of `values`.

    Attributes
    ----------
    values
        The fiducial value of each parameter.
    covariance : (n_parameters, n_parameters) array
        From the hybrid's own covariance and windows.
    knox_covariance : (n_parameters, n_parameters) array
        From Knox's f_sky formula.
    pcl_covariance : (n_parameters, n_parameters) array or None
        From the best single pseudo-C_l weight. It is None with several channels, or if there is no such weight.
    pcl_weight
        The name of that weight.
    estimate
        The fiducial's band powers, with no scatter.
    """

    values: dict[str, float]
    covariance: Array
    knox_covariance: Array
    pcl_covariance: Array | None
    pcl_weight: str | None
    estimate: Estimate

    def _errors(self, covariance: Array) -> dict[str, float]:
        return dict(zip(self.values, np.sqrt(covariance.diagonal()).tolist(), strict=True))

    @property
    def errors(self) -> dict[str, float]:
        """Each parameter's standard deviation, with the others marginalised."""
        return self._errors(self.covariance)

    @property
    def knox_errors(self) -> dict[str, float]:
        """Each parameter's standard deviation by Knox's formula."""
        return self._errors(self.knox_covariance)

    @property
    def pcl_errors(self) -> dict[str, float]:
        """Each parameter's standard deviation from the best single pseudo-C_l weight, if there is one."""
        return {} if self.pcl_covariance is None else self._errors(self.pcl_covariance)

    def table(self) -> str:
        """The fiducial values and the forecast errors, as text in columns."""
        columns = {"fiducial": self.values, "hybrid": self.errors, "Knox f_sky": self.knox_errors}
        if self.pcl_weight is not None:
            columns["PCL only"] = self.pcl_errors
        name_width = max(len(name) for name in ("parameter", *self.values))
        headings = "".join(heading.rjust(_COLUMN_WIDTH) for heading in columns)
        lines = ["parameter".ljust(name_width) + headings]
        for name in self.values:
            numbers = "".join(f"{column[name]:{_COLUMN_WIDTH}.5g}" for column in columns.values())
            lines.append(name.ljust(name_width) + numbers)
        if self.pcl_weight is not None:
            lines.append(f"PCL only is the best single weight, {self.pcl_weight!r}.")
        return "\n".join(lines)
