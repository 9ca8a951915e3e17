"""The maximum-likelihood spectrum by Newton-Raphson iteration: the paper's NRML estimator."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from ..arrays import Array, correlation, resized
from ..bandpowers.estimate import Estimate
from ..bandpowers.windows import Windows
from ..errors import InputError
from ..model.sky_values import Sky
from ..parallel.runtime import report
from ..spectra.bands import Bands
from ..spectra.theory import Theory
from .likelihood import Bins, band_shapes, in_bands, make_bands, pixel_maps, pixel_survey
from .model import PixelModel, log_likelihood

if TYPE_CHECKING:
    from ..config.experiment import Experiment

_TOLERANCE = 1e-4  # the length of the last step, in standard deviations
_MOST_STEPS = 100
_MOST_HALVINGS = 30
_LEAST_EIGENVALUE = 1e-10  # of the Fisher matrix with a unit diagonal


def _solve(matrix: Array, vector: Array) -> Array:
    """matrix^-1 vector. Raises LinAlgError unless the matrix is positive definite."""
    return np.asarray(scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), vector))


def newton_step(model: PixelModel, root: Array, data: Array, shapes: Array) -> tuple[Array, float]:
    """The step -(d^2 ln L)^-1 d ln L in the band powers (equation 21a), and its length in standard deviations.

    Far from the peak the curvature need not be positive, and its mean, the Fisher matrix, stands in.
    """
    whitened = model.whitened(root)
    filtered = whitened.T @ scipy.linalg.solve_triangular(root, data, lower=True)
    precision, power = whitened.T @ whitened, filtered @ filtered.T
    gradient = (model.trace(power - precision) @ shapes.T).ravel()
    try:
        step = _solve(in_bands(model.double_trace(precision, 2 * power - precision), shapes), gradient)
    except np.linalg.LinAlgError:
        step = _solve(in_bands(model.double_trace(precision, precision), shapes), gradient)
    return step, float(np.sqrt(step @ gradient))


def maximise(model: PixelModel, data: Array, shapes: Array) -> Array:
    """The change of each band power from the fiducial at the peak. A step is halved until ln L rises."""
    change = np.zeros(len(model.stokes.spectra) * len(shapes))
    root, height = np.eye(len(data)), 0.0
    for done in range(_MOST_STEPS):
        report("Newton-Raphson steps", done)
        try:
            step, length = newton_step(model, root, data, shapes)
        except np.linalg.LinAlgError:
            break
        if length < _TOLERANCE:
            return np.asarray(change + step)
        for halvings in range(_MOST_HALVINGS):
            trial = change + step / 2**halvings
            spectra = dict(zip(model.stokes.spectra, trial.reshape(-1, len(shapes)) @ shapes, strict=True))
            factor = model.root(spectra)
            if factor is not None and (value := log_likelihood(factor, data)[0]) > height:
                change, root, height = trial, factor, value
                break
        else:
            break
    raise InputError(
        "NRML found no peak. With few modes to a band, the likelihood can rise without limit towards negative "
        "power. Use wider bins, and check the maps' unit and noise."
    )


def _expected(model: PixelModel, fiducial: Theory, bands: Bands) -> Estimate:
    """The estimate of the fiducial with no scatter: windows F^-1 F_bl and covariance F^-1."""
    names, shapes = model.stokes.spectra, band_shapes(bands, model.lmax)
    response = model.response.reshape(len(model.response), -1)
    precision = response.T @ response
    by_degree = model.double_trace(precision, precision)
    fisher = in_bands(by_degree, shapes)
    if not fisher.diagonal().all() or np.linalg.eigvalsh(correlation(fisher))[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"These maps cannot tell apart {len(bands)} bands up to l = {bands.lmax}: their Fisher matrix is "
            "singular. Use wider bins or a lower lmax."
        )
    covariance = _solve(fisher, np.eye(len(fisher)))
    covariance = (covariance + covariance.T) / 2
    windows = np.tensordot(covariance.reshape(len(fisher), len(names), -1) @ shapes, by_degree, 2)
    spectra = {name: resized(fiducial[name], model.lmax + 1) for name in names if name in fiducial}
    powers = np.tensordot(windows, [spectra.get(name, np.zeros(model.lmax + 1)) for name in names], 2)
    offsets = np.maximum(covariance @ (model.trace(precision) @ shapes.T).ravel() - powers, 0)

    def term(part: Array) -> Array:
        return np.asarray(covariance @ in_bands(model.double_trace(part, part), shapes) @ covariance)

    silent = not any(one.has_noise for one in model.survey)
    noise = None if silent else response.T @ model.noise() @ response
    return Estimate(
        fields=model.stokes.name,
        edges=bands.edges,
        cl=dict(zip(names, powers.reshape(len(names), -1), strict=True)),
        covariance=covariance,
        signal_covariance=None if noise is None else term(precision - noise),
        noise_covariance=None if noise is None else term(noise),
        windows=Windows.from_matrix(windows),
        fiducial=spectra,
        offset={n: row for n, row in zip(names, offsets.reshape(len(names), -1), strict=True) if n[0] == n[1]},
    )


def nrml(experiment: "Experiment", sky: Sky, *, lmax: int | None = None, bins: Bins = None) -> Estimate:
    """The band powers at the peak of the exact pixel likelihood.

    Within a band, D_l departs from the fiducial by a constant; outside the bands it keeps the fiducial.
    `lmax` and `bins` (a width, or edges) default to the experiment's, and else to single multipoles.
    The bands start at the experiment's `lmin`; its `ranges` do not apply. The maps must be of one channel.
    The covariance is the inverse Fisher matrix at the fiducial. Unlike the QML, this estimator is not
    quadratic in the map, so its mean, windows and covariance hold only as a band's modes grow many.
    """
    analysis, options = experiment.analysis, experiment.analysis.options
    survey, maps = pixel_survey(analysis), pixel_maps(analysis, sky)
    top = min(options.lmax, survey.signal_lmax) if lmax is None else lmax
    if not isinstance(top, int | np.integer) or not 2 <= top <= survey.signal_lmax:
        raise InputError(f"lmax is {lmax}. Give a whole number from 2 to {survey.signal_lmax}.")
    lmin = min(options.lmin, int(top))
    if bins is None:
        bins = [e for e in options.bins if lmin <= e <= top + 1] if isinstance(options.bins, tuple) else options.bins
    bands = make_bands(bins, lmin, int(top))
    fiducial = analysis.fiducial.of((0, 0))
    model = PixelModel.build(survey, fiducial, int(bands.edges[0]), bands.lmax)
    expected = replace(_expected(model, fiducial, bands), channels=analysis.fiducial.channels)
    expected.metadata.update(
        settings=experiment.settings,
        fingerprints=experiment.fingerprints,
        nside=survey.max_nside,
        fsky=min(float(np.mean(one.masks[0] > 0)) for one in survey),
        notes=[f"NRML estimate: multipoles outside l = {model.lmin}-{model.lmax} were held at the fiducial."],
    )
    return expected.with_vector(
        expected.vector + maximise(model, model.compress([maps]), band_shapes(bands, model.lmax))
    )
