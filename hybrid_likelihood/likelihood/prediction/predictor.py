"""From a user's theory through the effects and the windows to the expected band powers."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import factored_covariance
from ...foregrounds.parameters import Values
from ...spectra.theory import Theory
from ..effects.effect import SpectraGradient
from ..effects.observation import Observation
from ..factored.windows import SharedWindows
from ..quadratic import ChiSquared
from ..selection import Selection
from .coarse import Prediction, coarse_predictor
from .compressed import CompressedWindows, quickest_windows

_FEW_PAIRS = 10  # up to this many, each pair's own windows are as quick as one product for all


def _non_negative_spectra(selection: Selection) -> list[int]:
    """The numbers of the selected spectra that cannot be negative. A cross pair's TT can, if its fiducial is."""
    numbers = []
    for number, (name, spectrum) in enumerate(selection.estimate.spectra.items()):
        if name not in selection.spectra or spectrum.kind[0] != spectrum.kind[1]:
            continue
        if spectrum.is_auto or (spectrum.is_cmb and (selection.fiducial_spectra[number] >= 0).all()):
            numbers.append(number)
    return numbers


class BandPredictor:
    """The selected band powers that a theory and the nuisance parameters predict, by the quickest accurate way."""

    def __init__(self, selection: Selection, observation: Observation, quadratic: ChiSquared) -> None:
        self._selection = selection
        self._observation = observation
        self._quadratic = quadratic
        self._selected_spectra = selection.spectra
        self._selected_kinds = {selection.estimate.spectra[name].kind for name in selection.spectra}
        self.coarse = coarse_predictor(selection, observation, quadratic)

        self._used_ell = slice(2, selection.lmax + 1)
        self._non_negative_rows = _non_negative_spectra(selection)
        self._non_negative_kinds = np.unique(observation.pairs.kind_numbers[self._non_negative_rows])
        # The theory plus a pair's table may not be negative. If the table itself is, as it is with delensing, then
        # only the theory may not be.
        tables = observation.pairs.tables[self._non_negative_rows, self._used_ell]
        self._least_theory = -np.maximum(tables, 0)

    @cached_property
    def windows(self) -> CompressedWindows | SharedWindows | Selection:
        """The windows at every multipole. A likelihood with a coarse predictor may never need them."""
        factored = factored_covariance(self._selection.estimate)
        if factored is not None and len(factored.pairs) > _FEW_PAIRS:
            return SharedWindows(factored, self._selection.rows)
        return quickest_windows(self._selection, self._quadratic)

    def __call__(self, theory: Theory, values: Values) -> Prediction | None:
        """The prediction for every parameter's value, or None if the theory is impossible."""
        pairs = self._observation.pairs
        common = pairs.common_of(theory, self._selected_kinds)
        if common is None:
            return self._at_every_multipole(pairs.theory_spectra(theory, self._selected_spectra), values)
        if self.coarse is not None and self._is_non_negative(common) and self.coarse.roughness.is_smooth(common):
            prediction = self.coarse(common, values)
            return prediction if np.isfinite(prediction.band_powers).all() else None
        return self._at_every_multipole(common[pairs.kind_numbers], values)

    def _is_non_negative(self, common: Array) -> bool:
        return not (common[self._non_negative_kinds, self._used_ell] < 0).any()

    def _at_every_multipole(self, theory: Array, values: Values) -> Prediction | None:
        spectra, chain_backward = self._observation.chain.linearised(theory, values)
        is_negative = (theory[self._non_negative_rows, self._used_ell] < self._least_theory).any()
        if is_negative or not np.isfinite(spectra).all():
            return None

        def backward(by_bands: Array) -> SpectraGradient:
            return chain_backward(self.windows.transposed(by_bands))

        return Prediction(self.windows.expected(spectra), backward)
