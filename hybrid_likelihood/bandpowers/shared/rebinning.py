"""From a stand-in's estimator in sub-bands to the band powers of any pair of its channels.

The estimator is applied to the pair's maps as they are. Each sub-band is then divided by its response to the pair's
beams, and the sub-bands of a band are averaged with weights that all pairs share.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...arrays import Array, rows_of_blocks, safe_ratio
from ...spectra.bands import Bands
from ...spectra.layout import Layout
from ...spectra.theory import dl_factor
from ..windows import Windows
from .channel_beams import PairView


def covered_bands(bands: Bands, sub_bands: Bands) -> Bands | None:
    """The bands that some sub-bands fill wholly, or None if there is none."""
    numbers = bands.within(int(sub_bands.first[0]), sub_bands.lmax)
    return bands.select(numbers) if numbers.size else None


@dataclass(frozen=True, eq=False)
class Rebinning:
    """One estimator of a stand-in, such as its hybrid, and the bands that its sub-bands are averaged into.

    Attributes
    ----------
    kinds
        The estimator's kinds of spectrum.
    sub_bands, bands
    windows
        The estimator's, with a row for each kind and sub-band.
    weights : (nkinds, n_sub_bands) array
        The share of each sub-band's D_l in that of its band. It is zero outside all the bands.
    keeps_beams
        Whether the result is to hold the pair's beams, as a spectrum does before its deconvolution.
    """

    kinds: tuple[str, ...]
    sub_bands: Bands
    bands: Bands
    windows: Windows
    weights: Array
    keeps_beams: bool = False

    @classmethod
    def of(cls, layout: Layout, windows: Windows, variances: Array, bands: Bands, keeps_beams: bool) -> "Rebinning":
        """The rebinning that weights the rows of a layout by the inverses of their `variances`, (rows,)."""
        kinds = tuple(layout.spans)
        sub_bands = layout.bands
        by_kind = variances.reshape(len(kinds), -1)
        # TE and ET must have the same weights, or the order of a pair's channels would matter.
        reverse = [kinds.index(kind[::-1]) if kind[::-1] in kinds else place for place, kind in enumerate(kinds)]
        precisions = 1 / ((by_kind + by_kind[reverse]) * dl_factor(sub_bands.centres) ** 2)
        is_in_band = (bands.first[:, None] <= sub_bands.first) & (sub_bands.last <= bands.last[:, None])
        weights = safe_ratio(precisions, precisions @ is_in_band.T @ is_in_band)
        return cls(kinds, sub_bands, bands, windows, weights, keeps_beams)

    @property
    def layout(self) -> Layout:
        """The rows of all the estimator's kinds in the bands."""
        return Layout(self.bands, dict.fromkeys(self.kinds, range(len(self.bands))))

    def _sparse(self, values: Array) -> scipy.sparse.csr_array:
        """The matrix (rows of `layout`, rows in sub-bands) that sums each band's sub-bands times the `values`."""
        kind, sub_band = np.nonzero(self.weights)
        band = np.searchsorted(self.bands.last, self.sub_bands.last[sub_band])
        places = kind * len(self.bands) + band, kind * len(self.sub_bands) + sub_band
        shape = len(self.kinds) * len(self.bands), self.weights.size
        return scipy.sparse.csr_array((values[kind, sub_band], places), shape=shape)

    @cached_property
    def mean(self) -> scipy.sparse.csr_array:
        """The matrix that takes the weighted mean of any quantity over each band's sub-bands."""
        return self._sparse(self.weights)

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        """The matrix that takes the stand-in's own C_b from the sub-bands to the bands, for a flat D_l."""
        band = np.searchsorted(self.bands.last, self.sub_bands.last).clip(max=len(self.bands) - 1)
        return self._sparse(self.weights * dl_factor(self.sub_bands.centres) / dl_factor(self.bands.centres[band]))

    @cached_property
    def window_matrix(self) -> Array:
        """The estimator's windows, (rows in sub-bands, nkinds, l)."""
        return self.windows.matrix()

    @cached_property
    def _own_windows(self) -> Array:
        """The response of each multipole's own sub-band to that multipole of a flat D_l, (nkinds, lmax + 1)."""
        sub_bands = self.sub_bands
        ell = np.arange(sub_bands.lmax + 1)
        sub_band = sub_bands.spread(np.arange(len(sub_bands))).astype(int)
        by_kind = self.window_matrix.reshape(len(self.kinds), len(sub_bands), len(self.kinds), -1)
        return np.array([by_kind[kind, sub_band, kind, ell] for kind in range(len(self.kinds))]) * sub_bands.shape

    def beam_factors(self, beams: Array) -> Array:
        """What some `PairView.beams` multiply each sub-band by, (nkinds, n_sub_bands), if D_l is flat in it."""
        if self.keeps_beams:
            return np.ones(self.weights.shape)
        windows = self._own_windows
        with_beams = self.sub_bands.total(windows * beams[:, : windows.shape[1]], axis=1)
        return np.asarray(with_beams / self.sub_bands.total(windows, axis=1))

    def rows_of(self, view: PairView) -> Array:
        """The rows of `layout` that give a pair's kinds of spectrum."""
        return rows_of_blocks(len(self.bands), view.places)

    def of_pair(self, view: PairView) -> scipy.sparse.csr_array:
        """The matrix from the estimator's rows to the rows of a pair, in all the pair's kinds and all the bands."""
        inverse_factors = safe_ratio(np.ones(1), self.beam_factors(view.beams))
        return scipy.sparse.csr_array(self.matrix.multiply(inverse_factors.ravel()))[self.rows_of(view)]

    def windows_of(self, view: PairView, rows: Array | slice = slice(None)) -> Windows:
        """The windows of some of a pair's rows."""
        stand_in_windows = self.window_matrix
        rebinned = self.of_pair(view)[rows] @ stand_in_windows.reshape(len(stand_in_windows), -1)
        return Windows.with_unit_columns(view.response(rebinned.reshape(-1, *stand_in_windows.shape[1:])))
