"""`forecast`: the Fisher matrix from the hybrid's own covariance, beside Knox's and a single pseudo-C_l weight's."""

from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..bandpowers.knox import knox_covariance
from ..config.experiment import Experiment
from ..config.schema import ForecastOptions
from ..config.sections import parse
from ..hybrid.operators import Operators
from ..likelihood.factored.blocks import chi_squared_of
from ..likelihood.refit.parameter_space import invert_fisher
from ..likelihood.selection import Selection, select
from ..model.analysis import Analysis
from ..pipeline.precompute import precompute
from ..qml.component import NAME as QML
from .parameters import ForecastParameters, check_parameters, fiducial_cosmology
from .result import Forecast

# Eigenvalues below these are taken as zero, in matrices that are scaled to a unit diagonal. Knox's covariance is
# singular if two channels have no noise, since they then repeat each other.
_LEAST_FISHER_EIGENVALUE = 1e-12
_LEAST_KNOX_EIGENVALUE = 1e-13  # as a share of the largest


def fisher_matrix(selection: Selection, derivatives: Array) -> Array:
    """The Fisher matrix of some band powers: F_ab = (W dC/da)^T V^-1 (W dC/db).

    Parameters
    ----------
    selection
        The band powers, with their windows W and their covariance V.
    derivatives : (n_parameters, n_spectra, n_ell) array
        The derivatives of C_l, from l = 0, in every spectrum of the selection's estimate.

    Returns
    -------
    (n_parameters, n_parameters) array
    """
    estimate = selection.estimate
    derivatives = resized(derivatives, estimate.windows.lmax + 1)
    slopes = np.array([selection.expected(by_parameter) for by_parameter in derivatives])
    whitened_slopes = chi_squared_of(selection).whiten(slopes.T)
    return np.asarray(whitened_slopes.T @ whitened_slopes)


def knox_fisher_matrix(analysis: Analysis, selection: Selection, derivatives: Array) -> Array:
    """The Fisher matrix by the f_sky formula of Knox (1995): F_ab = sum_l (dC_l/da)^T V_l^-1 (dC_l/db).

    Parameters
    ----------
    analysis
        The masks, beams, noise and fiducial, which give the covariance V_l between the spectra at one multipole.
    selection
        The spectra that are used at each multipole.
    derivatives : (n_parameters, n_spectra, n_ell) array
        The derivatives of C_l, from l = 0, in every spectrum of the selection's estimate.

    Returns
    -------
    (n_parameters, n_parameters) array
    """
    estimate = selection.estimate
    layout = selection.layout
    lmax = layout.bands.lmax
    is_selected = np.zeros((lmax + 1, len(layout.held)))
    for column, name in enumerate(layout.held):
        bands = layout.bands_of(name)
        is_selected[bands.edges[0] : bands.lmax + 1, column] = 1

    spectra = [estimate.spectra[name] for name in layout.held]
    covariance = knox_covariance(analysis.survey, analysis.fiducial, spectra, lmax)  # (l, spectrum, spectrum)
    # Scale each selected spectrum to unit variance. The others become zero, and the pseudo-inverse leaves them out.
    scale = safe_ratio(is_selected, np.sqrt(covariance.diagonal(axis1=1, axis2=2)))
    correlations = covariance * scale[:, :, None] * scale[:, None, :]
    inverse = np.linalg.pinv(correlations, _LEAST_KNOX_EIGENVALUE, hermitian=True)

    positions = [list(estimate.cl).index(name) for name in layout.held]
    slopes = derivatives[:, positions, : lmax + 1].T * scale[:, :, None]  # (l, spectrum, parameter)
    return np.asarray(np.einsum("lsa,lsb->ab", slopes, inverse @ slopes))


def forecast(experiment: Experiment, operators: Operators | None = None, **options: Any) -> Forecast:
    """Forecast the errors on parameters, from the Fisher matrix of an experiment's band powers.

    The parameters of the experiment's `foreground_model` are marginalised, with their priors.

    Parameters
    ----------
    experiment
        An experiment of the CMB. It needs no maps.
    operators
        The experiment's operators. By default they are precomputed here.
    **options
        The keys of the experiment's `forecast` section, which they override:

        - `parameters`: names of CAMB's parameters, and `A_planck` if wanted. The default is the six of LCDM.
        - `priors`: a Gaussian width for some of them.
        - `steps`, `step_scale`: the steps of the derivatives, and a factor on all of them.
        - `spectra`, `lmin`, `lmax`, `ranges`, `point_sources`, `foregrounds`, `beam_modes`, `instrument`: as in the
          likelihood.

    Returns
    -------
    Forecast
        The fiducial `values`, their `errors` and `covariance`, and the errors of two simpler methods to compare with.
    """
    experiment.analysis.fiducial.require_cmb("forecast")
    settings = parse({**experiment.forecast_options, **options}, ForecastOptions)
    cosmology = fiducial_cosmology(experiment)
    check_parameters(settings, experiment, cosmology)
    if operators is None:
        operators = precompute(experiment)
    operators.check(experiment)

    expected = operators.expected
    select_bands = partial(
        select, lmin=settings.lmin, lmax=settings.lmax, spectra=settings.spectra, ranges=settings.ranges
    )
    selection = select_bands(expected)
    parameters = ForecastParameters(settings, experiment, cosmology, expected, selection.coverage)
    derivatives = parameters.derivatives(selection)
    prior_fisher = parameters.prior_fisher()

    def covariance_from(fisher: Array) -> Array:
        remedy = "Give a prior, or leave one out."
        return invert_fisher(fisher, list(parameters.values), remedy, _LEAST_FISHER_EIGENVALUE)

    pcl_fishers = {
        name: fisher_matrix(select_bands(component), derivatives) + prior_fisher
        for name, component in expected.components.items()
        if name != QML
    }
    # The best weight is the one that leaves the parameters the smallest volume.
    best_weight = max(pcl_fishers, key=lambda name: np.linalg.slogdet(pcl_fishers[name]).logabsdet, default=None)
    return Forecast(
        values=parameters.values,
        covariance=covariance_from(fisher_matrix(selection, derivatives) + prior_fisher),
        knox_covariance=covariance_from(knox_fisher_matrix(experiment.analysis, selection, derivatives) + prior_fisher),
        pcl_covariance=None if best_weight is None else covariance_from(pcl_fishers[best_weight]),
        pcl_weight=best_weight,
        estimate=expected,
    )
