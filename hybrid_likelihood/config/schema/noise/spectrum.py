"""Noise with a tabulated spectrum."""

import numpy as np

from ....noise.forms import ColouredNoise, Noise, variance_by_hits
from ..spectra import SpectrumFile
from .term import NoiseTerm, NoisyField


class NoiseSpectrum(NoiseTerm):
    """N_l with no beam. It follows the hits, unless those belong to a white level."""

    spectrum: SpectrumFile | None = None

    def field_noise(self, field: NoisyField, earlier: Noise) -> Noise:
        if self.spectrum is None:
            return Noise()
        spectrum = field.read_spectrum(self.spectrum)
        pattern = None
        if field.hits is not None and not self.model_fields_set & {"rms", "uK_arcmin"}:
            pattern = np.asarray(variance_by_hits(1.0, field.hits))
        if field.file_nside == field.grid.nside:
            return Noise(coloured=(ColouredNoise(spectrum, pattern),))

        # Averaging into larger pixels leaves the white floor white, and smooths the rest.
        floor = spectrum[:, 2:].min()
        excess = np.maximum(spectrum - floor, 0) * field.averaging_window() ** 2
        white_variance = float(floor / field.grid.area)
        variance = white_variance if pattern is None else np.float32(white_variance) * pattern
        return Noise(variance, coloured=(ColouredNoise(excess, pattern),))
