"""A likelihood's band powers as a least-squares problem: the data, their model and their fiducial covariance.

The fits need more of a `SpectrumLikelihood` than its value, and they reach its insides only through this module.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..foregrounds.parameters import Parameter
from ..likelihood.effects.effect import EffectChain
from ..likelihood.spectrum import SpectrumLikelihood
from ..spectra.theory import Theory


def _response(chain: EffectChain, spectra: Array, values: Mapping[str, float]) -> Array:
    """What some spectra (n_spectra, lmax + 1) contribute to the output of a chain, without what its effects add."""
    return np.asarray(chain.apply(spectra, values) - chain.apply(np.zeros_like(spectra), values))


class BandPowerModel:
    """The band powers that a likelihood has selected, and what a theory and nuisance values predict for them.

    In every method, `values` has a value for each key of `defaults`. "Rows" are the selected band powers.
    """

    def __init__(self, likelihood: SpectrumLikelihood) -> None:
        self._likelihood = likelihood
        self._observation = likelihood._observation
        self.selection = likelihood._selection
        #: The nuisance parameters that the likelihood fitted for its covariance, if the data are far from the fiducial.
        self.fitted_values = likelihood._fitted_values

    @property
    def fiducial_cmb(self) -> dict[str, Array]:
        """The fiducial C_l that all pairs of channels share, without their foregrounds."""
        return self._observation.pairs.common_fiducial

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The nuisance parameters that the likelihood takes, with their priors."""
        return {name: self._observation.parameters[name] for name in self._likelihood.parameters}

    @property
    def defaults(self) -> dict[str, float]:
        """The default value of every nuisance parameter, with those that the likelihood marginalises."""
        return self._observation.defaults

    @property
    def has_instrument_parameters(self) -> bool:
        """Whether some parameter changes how one channel sees the CMB, as a relative calibration does."""
        return bool(self._observation.instrument.parameters)

    def without_units(self, theory: Theory) -> dict[str, Array]:
        """A user's theory as plain arrays, with any astropy Quantity converted to our units."""
        return {key: np.asarray(cl, float) for key, cl in self._likelihood._plain(theory).items()}

    def check_conventions(self, theory: Theory) -> None:
        """Refuse a theory that is plainly D_l, in another unit, or indexed from l = 2."""
        self._likelihood._check_conventions(theory)

    def expected(self, theory: Theory, values: Mapping[str, float]) -> Array | None:
        """The expected band powers, (n_rows,), or None if the theory or the values are impossible."""
        return self._likelihood._expected(theory, values)

    def whiten(self, band_powers: Array) -> Array:
        """L^-1 times a vector (n_rows,) or a matrix (n_rows, n), where L L^T is the fiducial covariance."""
        return self._likelihood._quadratic.whiten(band_powers)

    def on_whitened(self, combinations: Array) -> Array:
        """Linear combinations of the band powers, (n_rows, n), as combinations of the whitened ones: L^T times them."""
        return self._likelihood._quadratic.colour_transposed(combinations)

    def cmb_window(self, kind: str, values: Mapping[str, float]) -> Array:
        """The derivative of the band powers by the CMB's C_l of one kind, such as "te", as (n_rows, lmax + 1).

        It goes through the instrument and then through each pair's windows.
        """
        spectra = self.selection.estimate.spectra.values()
        unit_cmb = np.zeros_like(self.selection.fiducial_spectra)
        unit_cmb[[spectrum.common_kind == kind for spectrum in spectra]] = 1
        # No effect mixes multipoles, so one spectrum of ones gives the gain at every multipole.
        gains = _response(self._observation.chain, unit_cmb, values)

        window = np.zeros((len(self.selection.rows), gains.shape[1]))
        for pair in self.selection.pairs:
            for source, gain in enumerate(gains[pair.sources]):
                if gain.any():
                    window[pair.rows] += pair.window(source) * gain
        return window

    def spectra_by_part(self, theory: Theory, values: Mapping[str, float]) -> tuple[Array, dict[str, Array]]:
        """The C_l that the instrument sees in each spectrum of the estimate, as arrays (n_spectra, lmax + 1).

        Returns
        -------
        total
            All of the sky.
        parts
            "CMB", and then each component of the foreground model by its name.
        """
        chain = self._observation.chain
        cmb = self._observation.pairs.theory_spectra(theory, needed=())
        parts = {"CMB": _response(chain, cmb, values)}
        foregrounds = self._observation.foregrounds
        if foregrounds is not None:
            later_effects = EffectChain(effect for effect in chain.effects if effect.stage > foregrounds.stage)
            for name, component in foregrounds.components(values).items():
                parts[name] = _response(later_effects, component, values)
        return chain.apply(cmb, values), parts
