"""The CMB as one free band power for each kind of spectrum and band, which all pairs of channels share."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from ..arrays import Array, cubic_interpolation, resized
from ..errors import InputError
from ..likelihood.selection import Selection
from ..spectra.bands import Bands
from ..spectra.layout import Layout
from ..spectra.theory import Theory, dl_factor
from ..sphere.stokes import STOKES
from .band_power_model import BandPowerModel

_KINDS_WITHOUT_CMB = ("tb", "eb")


def _selected_bands(selection: Selection, kind: str) -> range:
    """The bands in which any pair of channels has a kind of spectrum selected. They must adjoin."""
    bands: set[int] = set()
    for name, span in selection.layout.spans.items():
        if selection.estimate.spectra[name].common_kind == kind:
            bands.update(span)
    if not bands:
        return range(0)
    span = range(min(bands), max(bands) + 1)
    if len(span) > len(bands):
        raise InputError(f"The selected ranges of {kind.upper()} leave a gap between them. Close it, or drop one.")
    return span


def _cmb_layout(selection: Selection) -> Layout:
    """The layout of the CMB's band powers. TB and EB have no bands, since the CMB has no power in them."""
    spans = {
        kind: range(0) if kind in _KINDS_WITHOUT_CMB else _selected_bands(selection, kind)
        for kind in STOKES[selection.estimate.fields].spectra
    }
    return Layout(selection.layout.bands, spans)


def _envelope(fiducial: Theory, kind: str, bands: Bands, length: int) -> Array:
    """A positive spectrum with the shape of the fiducial's XY: sqrt(C_l^XX C_l^YY), from l = 0.

    If that is zero somewhere in the bands, the envelope is flat in D_l instead.
    """
    first_auto, second_auto = (resized(fiducial.get(2 * letter, np.zeros(1)), length) for letter in kind)
    envelope = np.sqrt(np.abs(first_auto * second_auto))
    if not envelope[bands.edges[0] : bands.lmax + 1].all():
        envelope = 1 / dl_factor(np.arange(length).clip(2))
    envelope[:2] = 0
    return np.asarray(envelope)


def _interpolation_matrix(centres: Array, ell: Array) -> Array:
    """The matrix (n_ell, n_bands) that interpolates between the bands' centres, and is constant beyond them."""
    clipped_ell = ell.clip(centres[0], centres[-1])
    if len(centres) >= 4:  # a cubic needs four points
        return np.asarray(cubic_interpolation(centres, clipped_ell).toarray())
    return np.array([np.interp(clipped_ell, centres, unit) for unit in np.eye(len(centres))]).T


def _band_templates(bands: Bands, envelope: Array) -> Array:
    """For each band, a smooth C_l whose band power is 1 in that band and 0 in the others, as (n_ell, n_bands).

    Each is a smooth multiple of the envelope. Steps at the bands' edges would not do: pairs of channels have
    slightly different windows, so the steps would show in the pairs' differences.
    """
    ell = np.arange(len(envelope))
    shapes = _interpolation_matrix(bands.centres, ell) * envelope[:, None]
    mean_dl = bands.total(shapes * dl_factor(ell)[:, None]) / np.diff(bands.edges)[:, None]
    band_powers = mean_dl / dl_factor(bands.centres)[:, None]
    return np.asarray(np.linalg.solve(band_powers.T, shapes.T).T)


class FreeCmb:
    """The linear fit of the CMB's band powers to all pairs of channels, at fixed nuisance parameters.

    The whitened band powers less their fiducial model are r = A x + noise of unit variance, where x is the CMB's
    departure from its fiducial. With the factorisation A = Q R, the best x is R^-1 Q^T r.

    Attributes
    ----------
    layout
        The spectra and the bands of x.
    """

    def __init__(self, model: BandPowerModel, values: Mapping[str, float]) -> None:
        self._model = model
        self._values = values
        self.layout = _cmb_layout(model.selection)
        design = np.zeros((len(model.selection.rows), len(self.layout)))
        for kind in self.layout.held:
            window = self.window(kind)
            bands = self.layout.bands_of(kind)
            envelope = _envelope(model.fiducial_cmb, kind, bands, window.shape[1])
            design[:, self.layout.rows[kind]] = window @ _band_templates(bands, envelope)
        self._q, self._r = scipy.linalg.qr(model.whiten(design), mode="economic")

    def window(self, kind: str) -> Array:
        """The derivative of the selected band powers by the CMB's C_l of one kind, as (n_rows, lmax + 1)."""
        return self._model.cmb_window(kind, self._values)

    def solve(self, whitened: Array) -> Array:
        """The best x for whitened residuals r, which are a vector or the columns of a matrix."""
        return np.asarray(scipy.linalg.solve_triangular(self._r, self._q.T @ whitened))

    def remainder(self, whitened: Array) -> Array:
        """The part of whitened residuals that no change of the CMB explains: r - Q Q^T r."""
        return np.asarray(whitened - self._q @ (self._q.T @ whitened))

    def covariance(self) -> Array:
        """The covariance of the best x: (A^T A)^-1."""
        inverse_r = scipy.linalg.solve_triangular(self._r, np.eye(len(self._r)))
        return np.asarray(inverse_r @ inverse_r.T)
