"""The spectra of the tracers' windows, from the CAMB that a Cobaya run shares among its likelihoods."""

import pickle
from typing import Any

from cachetools import LRUCache

from ..arrays import Array
from ..errors import InputError
from .sharp_windows import LEAST_KMAX, MATTER
from .sources import FLAT_ONLY, SourceModel, has_non_linear_sources

_CURVATURE = ("omk", "omegak")  # CAMB's name, and Cobaya's other one
_KEPT_RESULTS = 3  # as many as Cobaya keeps of a theory


def _require_flat(camb: Any, parameterization: Any) -> None:
    """Refuse a run with curvature. CAMB would fail at every point, which Cobaya takes for a likelihood of zero."""
    fixed = {**camb.extra_args, **parameterization.constant_params()}
    for name in _CURVATURE:
        is_varied = name in parameterization.input_params() and name not in fixed
        if is_varied or fixed.get(name):
            raise InputError(
                f"{name} is {'varied' if is_varied else fixed[name]}, and {FLAT_ONLY}. Set {name} to 0, or use "
                "SpectrumLikelihood with a theory of your own."
            )


def _recomputed(results: Any, non_linear: bool) -> Any:
    """CAMB's results, computed again with or without the non-linear corrections to the windows."""
    import camb

    if not non_linear and results.HasScalarTimeSources:  # those are linear, so only the integrals are repeated
        linear = results.copy()
        linear.Params.NonLinear = "NonLinear_none"
        linear.power_spectra_from_transfer()
        return linear
    settings = results.Params.copy()
    settings.NonLinear = "NonLinear_lens" if non_linear else "NonLinear_none"
    return camb.get_results(settings)


class CambSources:
    """What a likelihood asks of CAMB for its tracers, and what it makes of the answer.

    CAMB has one non-linear switch for all windows and for the CMB's lensing. Where the run needs the other setting
    than this likelihood does, the windows are computed a second time.
    """

    def __init__(self, model: SourceModel, lmax: int, non_linear: bool) -> None:
        self._model = model
        self._lmax = lmax
        self._non_linear = non_linear
        self._asks_for_non_linear = False  # until `connect` has seen what the CMB needs
        self._spectra_by_cosmology: LRUCache[bytes, Array] = LRUCache(_KEPT_RESULTS)

    def requirements(self) -> dict[str, Any]:
        """The entries for the likelihood's `get_requirements`."""
        source_cl = {
            "sources": self._model.windows,
            "lmax": self._lmax,
            "limber": True,
            "non_linear": self._asks_for_non_linear,
        }
        requirements = {"source_Cl": source_cl, "CAMBdata": None}
        redshifts = self._model.power_redshifts
        if redshifts:
            matter_power = {"z": redshifts, "k_max": LEAST_KMAX, "nonlinear": False, "vars_pairs": [[MATTER, MATTER]]}
            requirements["Pk_grid"] = matter_power
        return requirements

    def connect(self, provider: Any) -> None:
        """Check the run's cosmology, and turn the non-linear switch on unless the CMB's lensing is to be linear."""
        camb = provider.requirement_providers["source_Cl"]
        _require_flat(camb, provider.model.parameterization)
        has_lensed_cmb = bool({"Cl", "lensed_scal_Cl"} & camb.requested().keys())
        if self._non_linear and not has_lensed_cmb:
            self._asks_for_non_linear = True
            provider.model.add_requirements({})  # this collects every component's requirements again

    def spectra(self, provider: Any) -> Array:
        """`SourceModel.raw_spectra` at the run's current point. They are kept while only nuisance parameters change."""
        camb = provider.requirement_providers["source_Cl"]
        # Cobaya itself tells CAMB's results apart by these two entries.
        cosmology = pickle.dumps((camb.current_state["params"], camb.current_state["dependency_params"]))
        if cosmology not in self._spectra_by_cosmology:
            results = provider.get_CAMBdata()
            if has_non_linear_sources(results) != self._non_linear:
                results = _recomputed(results, self._non_linear)
            window_names = list(getattr(camb, "sources", ()))
            self._spectra_by_cosmology[cosmology] = self._model.raw_spectra(results, window_names, self._lmax)
        return self._spectra_by_cosmology[cosmology]
