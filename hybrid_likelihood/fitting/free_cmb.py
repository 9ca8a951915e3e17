"""The CMB as one free band power for each kind of spectrum and band, which all pairs of channels share."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg

from ..arrays import Array, cubic_interpolation, resized
from ..errors import InputError
from ..likelihood.selection import Selection
from ..likelihood.spectrum import SpectrumLikelihood
from ..spectra.bands import Bands
from ..spectra.layout import Layout
from ..spectra.theory import dl_factor
from ..sphere.stokes import STOKES


def _common_layout(selection: Selection) -> Layout:
    """For each kind but TB and EB, the bands that any pair has."""
    spans, spectra = {}, selection.estimate.spectra
    for kind in STOKES[selection.estimate.fields].spectra:
        own = [span for name, span in selection.layout.spans.items() if spectra[name].common_kind == kind]
        numbers = sorted({b for span in own for b in span}) if kind.count("b") != 1 else []
        spans[kind] = range(numbers[0], numbers[-1] + 1) if numbers else range(0)
        if len(spans[kind]) > len(numbers):
            raise InputError(f"The selected ranges of {kind.upper()} leave a gap between them. Close it, or drop one.")
    return Layout(selection.layout.bands, spans)


def _smooth_bands(bands: Bands, size: Array) -> Array:
    """For each band, (l, nbands), a smooth multiple of `size` that is a unit band power there and none in the others.

    Pairs of channels have slightly different windows, so steps at the bands' edges would show in their differences.
    """
    ell = np.arange(len(size))
    to_dl, inside = dl_factor(ell.clip(2)), ell.clip(bands.centres[0], bands.centres[-1])
    if len(bands) < 4:
        shapes = np.array([np.interp(inside, bands.centres, unit) for unit in np.eye(len(bands))]).T
    else:
        shapes = cubic_interpolation(bands.centres, inside).toarray()
    shapes *= ((size if size[bands.edges[0] : bands.lmax + 1].all() else 1 / to_dl) * (ell >= 2))[:, None]
    sums = np.add.reduceat((shapes * to_dl[:, None])[: bands.lmax + 1], bands.edges[:-1])
    return np.asarray(
        np.linalg.solve((sums / (np.diff(bands.edges) * dl_factor(bands.centres))[:, None]).T, shapes.T).T
    )


class FreeCmb:
    """Generalised least squares for the band powers' departures from the fiducial, at some nuisance values."""

    def __init__(self, likelihood: SpectrumLikelihood, values: Mapping[str, float]) -> None:
        self._selection, self._observation, self._values = likelihood._selection, likelihood._observation, values
        self.layout = layout = _common_layout(self._selection)
        columns, fiducial = [np.zeros((len(self._selection.rows), 0))], self._observation.pairs.plain
        for kind in layout.held:
            window = self.window(kind)
            size = np.sqrt(
                np.abs(np.prod([resized(fiducial.get(2 * x, np.zeros(1)), window.shape[1]) for x in kind], 0))
            )
            columns.append(window @ _smooth_bands(layout.bands_of(kind), size))
        self._basis, self._triangle = scipy.linalg.qr(likelihood._quadratic.whiten(np.hstack(columns)), mode="economic")

    def window(self, kind: str) -> Array:
        """From one of the CMB's spectra, through the instrument, to the selected rows: (rows, l)."""
        observation, selection = self._observation, self._selection
        unit = np.array([[one.common_kind == kind] for one in selection.estimate.spectra.values()]) * np.ones(
            len(observation.ell)
        )
        with_unit, without = (observation.everywhere(observation.pairs.tables + x, self._values) for x in (unit, 0))
        gains, out = with_unit - without, np.zeros((len(selection.rows), len(observation.ell)))
        for pair in selection.pairs:
            for source in np.flatnonzero(gains[pair.sources].any(axis=1)):
                out[pair.rows] += pair.window(int(source)) * gains[pair.sources][source]
        return out

    def remainder(self, white: Array) -> Array:
        """What no change of the CMB explains of whitened band powers."""
        return np.asarray(white - self._basis @ (self._basis.T @ white))

    def solve(self, white: Array) -> Array:
        """The change that explains most."""
        return np.asarray(scipy.linalg.solve_triangular(self._triangle, self._basis.T @ white))

    def covariance(self) -> Array:
        """That change's, at fixed nuisance parameters."""
        root = scipy.linalg.solve_triangular(self._triangle, np.eye(len(self._triangle)))
        return np.asarray(root @ root.T)
