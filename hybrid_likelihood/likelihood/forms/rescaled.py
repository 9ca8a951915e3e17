"""The Gaussian form whose covariance follows the theory."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ...arrays import Array
from ...bandpowers.row_mixing import Mixing, MixingStep
from ..quadratic import ChiSquared
from ..selection import Selection
from .adjoints import cholesky_backward, transposed
from .matrices import BandMatrices, band_matrices
from .shifted import fiducial_level

_FLOOR = 1e-12  # of an auto-spectrum's level. It is added to the signal and the noise, so that neither is singular.


class _Scaling(NamedTuple):
    """One term of the covariance at some theory."""

    roots: list[Array]  # the Cholesky factors of its full-sky form, in each run of bands
    matrix: Mixing  # S
    half_scaled: Array  # V_term S^T


class _CovarianceTerm:
    """A term of the fiducial covariance, which becomes S V_term S^T at another theory.

    In each band, S = L(theory) L(fiducial)^-1, where L is the Cholesky factor of the term's full-sky form. The term
    is the signal's own if `noise` is None, and else that of the signal with this noise.
    """

    def __init__(self, covariance: Array, runs: Sequence[BandMatrices], signal: Array, noise: Array | None) -> None:
        self._covariance = covariance
        self._runs = runs
        self._noise = noise
        self._inverse_fiducial_roots = [np.linalg.inv(root) for root in self._roots(signal)]

    def _partner(self, signal: Array) -> Array:
        return signal if self._noise is None else self._noise

    def _roots(self, signal: Array) -> list[Array]:
        return [np.linalg.cholesky(run.full_sky_covariance(signal, self._partner(signal))) for run in self._runs]

    def scaling(self, signal: Array) -> _Scaling:
        roots = self._roots(signal)
        steps = []
        for run, root, inverse_root in zip(self._runs, roots, self._inverse_fiducial_roots, strict=True):
            steps.append(MixingStep(run.inside_rows, root @ inverse_root))
        matrix = Mixing(tuple(steps))
        return _Scaling(roots, matrix, np.ascontiguousarray(matrix.apply(self._covariance).T))

    def backward(self, signal: Array, scaling: _Scaling, by_covariance: Array) -> Array:
        """The derivative by the signal, given the symmetric one by S V_term S^T."""
        appearances = 2 if self._noise is None else 1  # of the signal in the full-sky form
        by_signal = np.zeros(len(signal))
        for run, root, inverse_root in zip(self._runs, scaling.roots, self._inverse_fiducial_roots, strict=True):
            rows = run.inside_rows
            by_scale = 2 * by_covariance[rows] @ transposed(scaling.half_scaled[rows])
            by_full_sky = cholesky_backward(root, by_scale @ transposed(inverse_root))
            by_signal[rows] += appearances * run.full_sky_backward(by_full_sky, self._partner(signal))
        return by_signal


class Rescaled:
    """-2 ln L = (D - C)^T V(C)^-1 (D - C) + ln det V(C) - ln det V(F), for one pair of channels.

    For one spectrum, V(C) = s V_signal s + s^1/2 V_cross s^1/2 + V_noise, with s = diag(C / F). For several, s is the
    matrix that takes each term's full-sky form at the fiducial to that at the theory.

    Parameters
    ----------
    selection
        The bands that are used.
    quadratic
        Only its marginalised modes are used. They are added to V(C).
    """

    def __init__(self, selection: Selection, quadratic: ChiSquared) -> None:
        estimate = selection.estimate
        runs = [run for run in band_matrices(selection) if run.axes]
        level = fiducial_level(selection, runs)
        total = selection.covariance()
        self._data = selection.data
        self._fixed_covariance = quadratic.modes @ quadratic.modes.T
        self._fiducial_pivots = np.linalg.cholesky(total + self._fixed_covariance).diagonal()

        signal_term = total
        cross_term = None
        if estimate.signal_covariance is not None and estimate.noise_covariance is not None:
            signal_term = selection.block(estimate.signal_covariance)
            noise_term = selection.block(estimate.noise_covariance)
            cross_term = total - signal_term - noise_term
            self._fixed_covariance = self._fixed_covariance + noise_term

        kinds = np.array(selection.spectra)[selection.layout.spectrum]
        is_auto = np.array([kind[0] == kind[1] for kind in kinds])
        floor = np.where(is_auto, _FLOOR * level, 0)
        # The signal term of BB holds the variance that leaks from E, which does not scale with BB.
        signal_level = level * np.sqrt(signal_term.diagonal().clip(0) / total.diagonal())
        leak = np.where(kinds == "bb", (signal_level - selection.fiducial).clip(0), 0)
        self._signal_offset = leak + floor

        signal = selection.fiducial + self._signal_offset
        self._terms = [_CovarianceTerm(signal_term, runs, signal, noise=None)]
        if cross_term is not None:
            self._terms.append(_CovarianceTerm(cross_term, runs, signal, noise=selection.offset + floor))

    def __call__(self, expected: Array) -> tuple[float, Callable[[], Array]]:
        """-2 ln L of a theory's band powers, (nrows,), and a function that gives its derivative by them."""
        signal = expected + self._signal_offset
        scalings = [term.scaling(signal) for term in self._terms]
        covariance = self._fixed_covariance.copy()
        for scaling in scalings:
            covariance += scaling.matrix.apply(scaling.half_scaled)
        factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        white = scipy.linalg.solve_triangular(factor, self._data - expected, lower=True, check_finite=False)
        log_determinant = 2 * np.log(factor.diagonal() / self._fiducial_pivots).sum()

        def gradient() -> Array:
            # With u = V^-1 (D - C), the derivative by V is V^-1 - u u^T. LAPACK gives its lower triangle.
            u = scipy.linalg.solve_triangular(factor, white, "T", lower=True, check_finite=False)
            inverse, _ = lapack.dpotri(factor, lower=True)
            lower_triangle = blas.dsyr(-1.0, u, a=inverse, lower=True, overwrite_a=True)
            by_covariance = lower_triangle.T + np.tril(lower_triangle, -1)
            by_expected = -2 * u
            for term, scaling in zip(self._terms, scalings, strict=True):
                by_expected += term.backward(signal, scaling, by_covariance)
            return np.asarray(by_expected)

        return float(white @ white + log_determinant), gradient
