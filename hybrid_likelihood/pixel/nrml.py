"""The maximum-likelihood spectrum by Newton-Raphson iteration: the NRML estimator of Efstathiou (2004).

`model` defines the symbols. A vector of band powers holds all the bands of each spectrum in turn.
"""

from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, resized
from ..bandpowers.estimate import Estimate
from ..bandpowers.windows import Windows
from ..config.experiment import Experiment
from ..errors import InputError
from ..model.analysis import Options
from ..model.sky_values import Sky
from ..parallel.runtime import report
from ..spectra.bands import Bands
from ..spectra.theory import Theory
from .inputs import Bins, make_bands, pixel_maps, pixel_survey
from .model import PixelModel, band_shapes, in_bands, log_likelihood

# The iteration has converged when a step is shorter than this many standard deviations.
_STEP_TOLERANCE = 1e-4
_MAX_STEPS = 100
_MAX_HALVINGS = 30
# A Fisher matrix counts as singular if, scaled to a unit diagonal, it has an eigenvalue below this.
_MIN_EIGENVALUE = 1e-10


def _solve(matrix: Array, right_side: Array) -> Array:
    """Solve a linear system by Cholesky's method, which raises LinAlgError unless the matrix is positive definite."""
    return np.asarray(scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right_side))


def newton_step(model: PixelModel, root: Array, data: Array, shapes: Array) -> tuple[Array, float]:
    """Compute the step -(d^2 ln L)^-1 d ln L in the band powers (Efstathiou 2004, equation 21a).

    With G = A^T C^-1 A, u = A^T C^-1 x and P_a = dS / dC_a, the derivatives are

        d ln L / dC_a = tr((u u^T - G) P_a) / 2,
        -d^2 ln L / dC_a dC_b = tr(G P_a (2 u u^T - G) P_b) / 2.

    The paper replaces the curvature by its mean, the Fisher matrix. Here that is done only where the curvature is not
    positive, as it need not be far from the peak.

    Parameters
    ----------
    model : PixelModel
    root : (n_z, n_z) array
        The `covariance_root` at the present band powers.
    data : (n_z, 1) array
        The compressed data.
    shapes : (n_bands, lmax + 1) array
        The `band_shapes`.

    Returns
    -------
    step : (n_spectra n_bands,) array
        The change in the band powers, in uK^2.
    length : float
        The length of the step, in standard deviations.
    """
    whitened_response = model.whitened_response(root)
    precision = whitened_response.T @ whitened_response
    filtered_data = whitened_response.T @ scipy.linalg.solve_triangular(root, data, lower=True)
    data_products = filtered_data @ filtered_data.T
    gradient = (model.trace(data_products - precision) @ shapes.T).ravel()
    curvature = in_bands(model.double_trace(precision, 2 * data_products - precision), shapes)
    try:
        step = _solve(curvature, gradient)
    except np.linalg.LinAlgError:
        fisher = in_bands(model.double_trace(precision, precision), shapes)
        step = _solve(fisher, gradient)
    return step, float(np.sqrt(step @ gradient))


class _Point(NamedTuple):
    """A point of the iteration."""

    change: Array  # the band powers less the fiducial's
    root: Array  # the `covariance_root` there
    log_likelihood: float


def _step_uphill(model: PixelModel, data: Array, shapes: Array, start: _Point, step: Array) -> _Point | None:
    """Halve a step until the covariance at its end is valid and ln L there is higher. Return None if it never is."""
    for n_halvings in range(_MAX_HALVINGS):
        change = start.change + step / 2**n_halvings
        change_in_cl = change.reshape(-1, len(shapes)) @ shapes
        root = model.covariance_root(dict(zip(model.stokes.spectra, change_in_cl, strict=True)))
        if root is None:
            continue
        height = float(log_likelihood(root, data)[0])
        if height > start.log_likelihood:
            return _Point(change, root, height)
    return None


def _find_peak(model: PixelModel, data: Array, shapes: Array) -> Array:
    """Iterate from the fiducial to the peak of the likelihood, and return the change in the band powers."""
    n_powers = len(model.stokes.spectra) * len(shapes)
    point = _Point(change=np.zeros(n_powers), root=np.eye(len(data)), log_likelihood=0.0)
    for n_steps in range(_MAX_STEPS):
        report("Newton-Raphson steps", n_steps)
        try:
            step, length = newton_step(model, point.root, data, shapes)
        except np.linalg.LinAlgError:
            break
        if length < _STEP_TOLERANCE:
            return np.asarray(point.change + step)
        next_point = _step_uphill(model, data, shapes, point, step)
        if next_point is None:
            break
        point = next_point
    raise InputError(
        "NRML found no peak. With few modes to a band, the likelihood can rise without limit towards negative "
        "power. Use wider bins, and check the maps' unit and noise."
    )


def _inverse_fisher(fisher: Array, bands: Bands) -> Array:
    """Invert the Fisher matrix of some bands, or refuse bands that the maps cannot tell apart."""
    if not fisher.diagonal().all() or np.linalg.eigvalsh(correlation(fisher))[0] < _MIN_EIGENVALUE:
        raise InputError(
            f"These maps cannot tell apart {len(bands)} bands up to l = {bands.lmax}: their Fisher matrix is "
            "singular. Use wider bins or a lower lmax."
        )
    inverse = _solve(fisher, np.eye(len(fisher)))
    return np.asarray((inverse + inverse.T) / 2)


def _expected_estimate(model: PixelModel, fiducial: Theory, bands: Bands) -> Estimate:
    """Return the estimate of the fiducial with no scatter. Its covariance is F^-1, and its windows are F^-1 F_bl."""
    kinds = model.stokes.spectra
    shapes = band_shapes(bands, model.lmax)
    precision = model.response.T @ model.response
    fisher_by_multipole = model.double_trace(precision, precision)
    covariance = _inverse_fisher(in_bands(fisher_by_multipole, shapes), bands)
    covariance_by_multipole = covariance.reshape(len(covariance), len(kinds), len(bands)) @ shapes
    windows = np.tensordot(covariance_by_multipole, fisher_by_multipole, axes=2)

    fiducial_cl = {kind: resized(fiducial[kind], model.lmax + 1) for kind in kinds if kind in fiducial}
    no_power = np.zeros(model.lmax + 1)
    band_powers = np.tensordot(windows, [fiducial_cl.get(kind, no_power) for kind in kinds], axes=2)
    # The mean of the quadratic estimator before any bias is subtracted is the signal plus the noise.
    total_powers = covariance @ (model.trace(precision) @ shapes.T).ravel()
    offsets = np.maximum(total_powers - band_powers, 0).reshape(len(kinds), len(bands))

    def covariance_due_to(part_of_precision: Array) -> Array:
        variance = in_bands(model.double_trace(part_of_precision, part_of_precision), shapes)
        return np.asarray(covariance @ variance @ covariance)

    signal_covariance = None
    noise_covariance = None
    if any(observed.has_noise for observed in model.survey):
        noise_part = model.response.T @ model.noise_covariance() @ model.response
        signal_covariance = covariance_due_to(precision - noise_part)
        noise_covariance = covariance_due_to(noise_part)
    return Estimate(
        fields=model.stokes.name,
        edges=bands.edges,
        cl=dict(zip(kinds, band_powers.reshape(len(kinds), len(bands)), strict=True)),
        covariance=covariance,
        signal_covariance=signal_covariance,
        noise_covariance=noise_covariance,
        windows=Windows.from_matrix(windows),
        fiducial=fiducial_cl,
        offset={kind: offset for kind, offset in zip(kinds, offsets, strict=True) if kind[0] == kind[1]},
    )


def _choose_bands(options: Options, signal_lmax: int, lmax: int | None, bins: Bins) -> Bands:
    """Make the bands from the arguments of `nrml`, with the experiment's options as their defaults."""
    last_ell = min(options.lmax, signal_lmax) if lmax is None else lmax
    if not isinstance(last_ell, Integral) or not 2 <= last_ell <= signal_lmax:
        raise InputError(f"lmax is {lmax}. Give a whole number from 2 to {signal_lmax}.")
    last_ell = int(last_ell)
    first_ell = min(options.lmin, last_ell)
    if bins is None and isinstance(options.bins, tuple):
        bins = [edge for edge in options.bins if first_ell <= edge <= last_ell + 1]
    elif bins is None:
        bins = options.bins
    return make_bands(bins, first_ell, last_ell)


def nrml(experiment: Experiment, sky: Sky, *, lmax: int | None = None, bins: Bins = None) -> Estimate:
    """Find the band powers at the peak of the exact pixel likelihood (Efstathiou 2004, equations 21 and 22).

    Within a band, D_l departs from the fiducial by a constant. Outside the bands it keeps the fiducial. The bands start
    at the experiment's `lmin`, and its `ranges` do not apply.

    Parameters
    ----------
    experiment : Experiment
        Its maps must suit `PixelLikelihood`.
    sky : array or list of arrays
        The maps, in uK.
    lmax : int, optional
        The last multipole of the bands. The default is the experiment's.
    bins : int or sequence of int, optional
        The width of the bands, or their edges. The default is the experiment's, or else single multipoles.

    Returns
    -------
    Estimate
        The covariance is the inverse Fisher matrix at the fiducial. Unlike the QML, this estimator is not quadratic in
        the maps, so its mean, windows and covariance hold only in the limit of many modes in each band.
    """
    analysis = experiment.analysis
    survey = pixel_survey(analysis)
    maps = pixel_maps(analysis, sky)
    bands = _choose_bands(analysis.options, survey.signal_lmax, lmax, bins)
    fiducial = analysis.fiducial.of((0, 0))
    model = PixelModel.build(survey, fiducial, int(bands.edges[0]), bands.lmax)

    metadata = {
        "settings": experiment.settings,
        "fingerprints": experiment.fingerprints,
        "nside": survey.max_nside,
        "fsky": min(observed.footprint[0].sky_fraction for observed in survey),
        "notes": [f"NRML estimate: multipoles outside l = {model.lmin}-{model.lmax} were held at the fiducial."],
    }
    expected = _expected_estimate(model, fiducial, bands)
    expected = replace(expected, channels=analysis.fiducial.channels, metadata=expected.metadata | metadata)
    change = _find_peak(model, model.compress([maps]), band_shapes(bands, model.lmax))
    return expected.with_vector(expected.vector + change)
