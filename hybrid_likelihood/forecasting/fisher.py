"""Fisher forecasts from the hybrid's own covariance."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, resized, safe_ratio
from ..bandpowers.estimate import Estimate
from ..bandpowers.knox import knox_covariance
from ..bandpowers.windows import Windows
from ..config import schema
from ..config.fiducial.fiducial import camb_parameters
from ..config.sections import parse
from ..errors import AnalysisWarning, InputError, suggestion
from ..hybrid.operators import Operators
from ..hybrid.precompute import precompute
from ..io.sources import path_of
from ..likelihood.effects.observation import Observation
from ..likelihood.selection import Selection, select
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.runtime import track
from ..spectra.channels import KINDS
from ..spectra.theory import stacked
from .derivatives import STEPS, central_value, derivative

if TYPE_CHECKING:
    from ..config.experiment import Experiment

_LCDM = ("ombh2", "omch2", "H0", "cosmomc_theta", "thetastar", "tau", "zrei", "logA", "As", "sigma8", "ns")


@dataclass(frozen=True, eq=False)
class Forecast:
    """Parameter covariances, priors included. Matrices run over the keys of `values`."""

    values: dict[str, float]  # the fiducial's
    covariance: Array
    knox_covariance: Array
    pcl_covariance: Array | None  # of the best single PCL weight, if there is one and one channel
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
        """The three forecasts in columns."""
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


def _knox_fisher(survey: Survey, sky: SkyModel, selection: Selection, derivatives: Array) -> Array:
    """sum_l dC_a^T V_l^-1 dC_b for Knox's V_l, over the spectra that are selected at each multipole."""
    estimate, layout = selection.estimate, selection.layout
    ell, names = np.arange(layout.bands.lmax + 1), layout.held
    used = np.array([(ell >= bands.edges[0]) & (ell <= bands.lmax) for bands in map(layout.bands_of, names)]).T
    covariance = knox_covariance(survey, sky, [estimate.spectra[name] for name in names], ell[-1])
    scale = safe_ratio(used * 1.0, np.sqrt(covariance.diagonal(0, 1, 2)))
    inverse = np.linalg.pinv(covariance * scale[:, :, None] * scale[:, None], 1e-13, hermitian=True)
    slopes = derivatives[:, [list(estimate.cl).index(name) for name in names], : len(ell)].T * scale[:, :, None]
    return np.asarray(np.einsum("lsa,lsb->ab", slopes, inverse @ slopes))


def _inverse(fisher: Array, names: list[str]) -> Array:
    scale = np.sqrt(fisher.diagonal())
    values, vectors = np.linalg.eigh(fisher / np.outer(*[np.where(scale > 0, scale, 1)] * 2))
    if values[0] < 1e-12:
        free = [name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > 0.2]
        raise InputError(f"These spectra do not constrain {' with '.join(free)}. Give a prior, or leave one out.")
    return np.asarray((vectors / values) @ vectors.T / np.outer(scale, scale))


def _blank(experiment: "Experiment") -> Estimate:
    """An estimate with no band, which has the experiment's channels and foreground model."""
    windows = Windows.from_matrix(np.zeros((1, 1, experiment.lmax + 1)))
    empty = Estimate("T", np.array([2]), {"tt": np.zeros(0)}, np.zeros((0, 0)), None, None, windows, {}, {})
    return replace(empty, metadata=experiment._described, channels=experiment.channels)


def _observation(options: schema.ForecastOptions, experiment: "Experiment", estimate: Estimate) -> Observation:
    def located(table: Any) -> Any:
        return path_of(table, experiment.folder) if isinstance(table, str) else table

    return Observation(
        estimate,
        options.lmax or experiment.lmax,
        folder=experiment.folder,
        foreground_model=experiment._setting("foreground_model"),
        instrument=options.instrument,
        point_sources=options.point_sources,
        foregrounds={name: located(table) for name, table in options.foregrounds.items()},
        beam_modes=located(options.beam_modes),
    )


def _cosmology(fiducial: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The changes from Planck's best fit that an experiment's `fiducial` section makes."""
    if fiducial is not None and "camb" not in fiducial:
        message = (
            "The fiducial is a table, so derivatives are taken at Planck's best fit. Use fiducial.camb to move them."
        )
        warnings.warn(message, AnalysisWarning, stacklevel=3)
    return dict((fiducial or {}).get("camb", {}))


def _parameters(
    chosen: schema.ForecastOptions, changes: Mapping[str, Any], observation: Observation, kinds: Collection[str]
) -> dict[str, float]:
    """Each parameter of the forecast, with its central value. A prior frees a nuisance parameter that is fixed."""
    names, defaults = chosen.parameters or [n for n in _LCDM if n in camb_parameters(changes)], observation.defaults
    asked = [name for name in defaults if name in observation.varied(kinds) or name in chosen.priors]
    values = {n: defaults[n] if n in defaults else central_value(n, changes) for n in [*names, *asked]}
    for name in [*chosen.priors, *chosen.steps]:
        if name not in values:
            raise InputError(
                f"'{name}' has a prior or a step, but is not among the parameters. {suggestion(name, values)}"
            )
    for name in values.keys() - STEPS.keys() - chosen.steps.keys() - defaults.keys():
        raise InputError(f"parameters: '{name}' has no default step. Give one under 'steps'.")
    return values


def _derivatives(
    names: list[str],
    chosen: schema.ForecastOptions,
    changes: Mapping[str, Any],
    observation: Observation,
    selection: Selection,
) -> Array:
    """dC_l / d parameter, as (parameter, all the estimate's spectra, l). Cosmology moves every pair alike."""
    estimate, steps = selection.estimate, STEPS | chosen.steps
    spectra, length = estimate.spectra.values(), estimate.windows.lmax + 1
    return np.array(
        [
            observation.slope(selection.fiducial_spectra, name)
            if name in observation.defaults
            else stacked(derivative(name, steps[name] * chosen.step_scale, changes, selection.lmax), spectra, length)
            for name in track(names, "Derivatives")
        ]
    )


def forecast(experiment: "Experiment", operators: Operators | None = None, **options: Any) -> Forecast:
    """Fisher errors on parameters. The options are the keys of an experiment's `forecast` section, and override it.

    parameters: names of CAMB's parameters, and A_planck if wanted; by default the six of LCDM.
    priors: a Gaussian width for some of them.
    steps, step_scale: the steps of the derivatives, and a factor on all of them.
    spectra, lmin, lmax, ranges, point_sources, foregrounds, beam_modes, instrument: as in the likelihood.

    The parameters of the experiment's `foreground_model` are marginalised, with their priors.
    """
    experiment.analysis.fiducial.require_cmb("forecast")
    chosen = parse({**experiment.forecast_options, **options}, schema.ForecastOptions)
    changes = _cosmology(experiment.settings.get("fiducial"))
    limits = {key: getattr(chosen, key) for key in ("lmin", "lmax", "spectra", "ranges")}
    analysis, blank = experiment.analysis, _blank(experiment)
    _parameters(chosen, changes, _observation(chosen, experiment, blank), KINDS)  # faults show before the long step
    if operators is None:
        operators = precompute(experiment)
    operators.check(experiment)
    selection = select(expected := operators.expected, **limits)
    observation = _observation(chosen, experiment, replace(expected, metadata=blank.metadata))
    names = list(values := _parameters(chosen, changes, observation, selection.coverage))
    derivatives = _derivatives(names, chosen, changes, observation, selection)
    widths = {name: one.width for name, one in observation.parameters.items()} | chosen.priors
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
        _inverse(_knox_fisher(analysis.survey, analysis.fiducial, selection, derivatives) + prior, names),
        None if best is None else _inverse(alone[best], names),
        best,
        expected,
    )
