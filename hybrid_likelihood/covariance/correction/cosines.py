"""A basis in which the errors of a model covariance are few: cosines over runs of neighbouring bands."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.fft

from ...arrays import Array
from ...spectra.bands import Bands

_SMOOTH_MODES = 2  # cosines in a run that may correlate with those of any other run


@dataclass(frozen=True, eq=False)
class Cosines:
    """Runs of bands about a quarter as long as their multipole, with a run starting at each band in `first`."""

    bands: Bands
    first: int | Array

    @cached_property
    def runs(self) -> list[slice]:
        cuts, bands = [0], self.bands
        for b in range(1, len(bands)):
            start = bands.first[cuts[-1]]
            is_long = bands.first[b] - start >= max(12, start / 4) and len(bands) - b >= (b - cuts[-1]) / 2
            if is_long or np.any(b == self.first):
                cuts.append(b)
        return [slice(a, b) for a, b in pairwise([*cuts, len(bands)])]

    @cached_property
    def is_smooth(self) -> Array:
        """Whether each cosine is among the first of its run."""
        return np.concatenate([np.arange(run.stop - run.start) < _SMOOTH_MODES for run in self.runs])

    @cached_property
    def run_lengths(self) -> Array:
        """For each cosine."""
        return np.concatenate([np.full(run.stop - run.start, run.stop - run.start) for run in self.runs])

    def transform(self, values: Array, inverse: bool = False) -> Array:
        """The orthonormal transform of values (n, nbands, nspectra), or of the same with the last two axes as one."""
        function, out = scipy.fft.idct if inverse else scipy.fft.dct, np.empty(values.shape)
        given, result = (array.reshape(len(values), len(self.bands), -1) for array in (values, out))
        for run in self.runs:
            result[:, run] = function(given[:, run], axis=1, norm="ortho")
        return out

    def to_bands(self, matrix: Array) -> Array:
        """A symmetric matrix between cosines, as one between bands."""
        return self.transform(self.transform(matrix, inverse=True).T, inverse=True)
