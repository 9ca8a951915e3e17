"""Fisher forecasts from the hybrid's own covariance."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, resized
from ..config import schema
from ..config.inputs.fiducial import camb_parameters
from ..config.sections import parse
from ..errors import AnalysisWarning, InputError, suggestion
from ..hybrid.estimate import Estimate
from ..hybrid.operators import Operators
from ..hybrid.precompute import precompute
from ..io.map_file import path_of
from ..likelihood.nuisance import Nuisance
from ..likelihood.selection import Selection, select
from ..model.knox import knox_covariance
from ..runtime import track
from .derivatives import STEPS, central_value, derivative

if TYPE_CHECKING:
    from ..config.experiment import Experiment

_LCDM = ("ombh2", "omch2", "H0", "cosmomc_theta", "thetastar", "tau", "logA", "As", "ns")


@dataclass(frozen=True, eq=False)
class Forecast:
    """Parameter covariances, priors included. Matrices run over the keys of `values`."""

    values: dict[str, float]  # the fiducial's
    covariance: Array
    knox_covariance: Array
    pcl_covariance: Array | None  # of the best single PCL weight, if there is one
    pcl_weight: str | None
    estimate: Estimate  # the fiducial with no scatter

    def _errors(self, covariance: Array | None) -> dict[str, float]:
        return (
            {} if covariance is None else dict(zip(self.values, np.sqrt(covariance.diagonal()).tolist(), strict=True))
        )

    @property
    def errors(self) -> dict[str, float]:
        """Each parameter's standard deviation, with the others marginalised."""
        return self._errors(self.covariance)

    @property
    def knox_errors(self) -> dict[str, float]:
        return self._errors(self.knox_covariance)

    @property
    def pcl_errors(self) -> dict[str, float]:
        return self._errors(self.pcl_covariance)

    def table(self) -> str:
        """The three forecasts side by side."""
        columns = {"fiducial": self.values, "hybrid": self.errors, "Knox f_sky": self.knox_errors}
        if self.pcl_weight is not None:
            columns["PCL only"] = self.pcl_errors
        width = max(len("parameter"), *map(len, self.values))
        lines = [f"{'parameter':<{width}}" + "".join(f"{title:>13}" for title in columns)]
        lines += [f"{n:<{width}}" + "".join(f"{column[n]:13.5g}" for column in columns.values()) for n in self.values]
        if self.pcl_weight is not None:
            lines.append(f"PCL only is the best single weight, {self.pcl_weight!r}.")
        return "\n".join(lines)


def fisher_matrix(selection: Selection, derivatives: Array) -> Array:
    """(W dC_a)^T V^-1 (W dC_b), for derivatives (nparameters, all the estimate's spectra, l)."""
    windows = selection.estimate.windows
    slopes = np.array([windows.apply(resized(d, windows.lmax + 1))[selection.rows] for d in derivatives])
    root = scipy.linalg.cholesky(correlation(selection.block(selection.estimate.covariance)), lower=True)
    white = scipy.linalg.solve_triangular(root, (slopes / selection.errors).T, lower=True)
    return np.asarray(white.T @ white)


def _knox_fisher(experiment: "Experiment", selection: Selection, derivatives: Array) -> Array:
    ell = slice(selection.bands.first[0], selection.bands.lmax + 1)
    covariance = knox_covariance(experiment.analysis, selection.spectra, selection.bands.lmax)[ell]
    slopes = derivatives[:, [list(selection.estimate.cl).index(name) for name in selection.spectra], ell].T
    return np.asarray(np.einsum("lsa,lsb->ab", slopes, np.linalg.pinv(covariance, 1e-30, hermitian=True) @ slopes))


def _inverse(fisher: Array, names: list[str]) -> Array:
    scale = np.sqrt(fisher.diagonal())
    values, vectors = np.linalg.eigh(fisher / np.outer(*[np.where(scale > 0, scale, 1)] * 2))
    if values[0] < 1e-12:
        free = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.2]
        raise InputError(f"These spectra do not constrain {' with '.join(free)}. Give a prior, or leave one out.")
    return np.asarray((vectors / values) @ vectors.T / np.outer(scale, scale))


def _nuisance(options: schema.ForecastOptions, experiment: "Experiment", lmax: int) -> Nuisance:
    def located(table: Any) -> Any:
        return path_of(table, experiment.folder) if isinstance(table, str) else table

    return Nuisance(
        lmax,
        point_sources=options.point_sources,
        foregrounds={name: located(table) for name, table in options.foregrounds.items()},
        beam_modes=located(options.beam_modes),
    )


def _cosmology(experiment: "Experiment") -> Mapping[str, Any]:
    fiducial = experiment.settings.get("fiducial")
    if fiducial is not None and "camb" not in fiducial:
        message = (
            "The fiducial is a table, so derivatives are taken at Planck's best fit. Use fiducial.camb to move them."
        )
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    return dict((fiducial or {}).get("camb", {}))


def forecast(experiment: "Experiment", operators: Operators | None = None, **options: Any) -> Forecast:
    """Fisher errors on parameters. The options are the keys of an experiment's `forecast` section, and override it.

    parameters: names of CAMB's parameters, and A_planck if wanted; by default the six of LCDM.
    priors: a Gaussian width for some of them.
    steps, step_scale: the steps of the derivatives, and a factor on all of them.
    spectra, lmin, lmax, point_sources, foregrounds, beam_modes: as in the likelihood.
    """
    chosen = parse({**experiment.forecast_options, **options}, schema.ForecastOptions)
    changes, nuisance = _cosmology(experiment), _nuisance(chosen, experiment, chosen.lmax or experiment.lmax)
    names = chosen.parameters or [name for name in _LCDM if name in camb_parameters(changes)]
    asked = [name for name in nuisance.defaults if name != nuisance.calibration or name in chosen.priors]
    names = list(dict.fromkeys([*names, *asked]))
    values = {n: nuisance.defaults[n] if n in nuisance.defaults else central_value(n, changes) for n in names}
    steps = STEPS | chosen.steps
    for name in [*chosen.priors, *chosen.steps]:
        if name not in names:
            raise InputError(
                f"'{name}' has a prior or a step, but is not among the parameters. {suggestion(name, names)}"
            )
    for name in set(names) - set(steps) - set(nuisance.defaults):
        raise InputError(f"parameters: '{name}' has no default step. Give one under 'steps'.")
    if operators is None:
        operators = precompute(experiment)
    operators.check(experiment)
    expected, limits = operators.expected, chosen.model_dump(include={"lmin", "lmax", "spectra"})
    selection, length = select(expected, **limits), expected.windows.lmax + 1
    slopes: list[list[Array]] = []
    for name in track(names, "Derivatives"):
        if name in nuisance.defaults:
            up, down = (nuisance.apply(expected.fiducial, **{name: values[name] + h}) for h in (1e-4, -1e-4))
            slope = {key: (up[key] - down[key]) / 2e-4 for key in up}
        else:
            slope = derivative(name, steps[name] * chosen.step_scale, changes, selection.bands.lmax)
        slopes.append([resized(slope.get(key, np.zeros(1)), length) for key in expected.cl])
    derivatives: Array = np.array(slopes)
    widths = dict.fromkeys(nuisance.beam_names, 1.0) | chosen.priors
    prior = np.diag([widths.get(name, np.inf) ** -2.0 for name in names])
    alone = {
        name: fisher_matrix(select(component, **limits), derivatives) + prior
        for name, component in expected.components.items()
        if name != "qml"
    }
    best = max(alone, key=lambda name: np.linalg.slogdet(alone[name])[1], default=None)
    return Forecast(
        values,
        _inverse(fisher_matrix(selection, derivatives) + prior, names),
        _inverse(_knox_fisher(experiment, selection, derivatives) + prior, names),
        None if best is None else _inverse(alone[best], names),
        best,
        expected,
    )
