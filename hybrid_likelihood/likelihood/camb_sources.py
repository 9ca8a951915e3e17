"""The spectra of the tracers' windows, from the CAMB that a Cobaya run shares among its likelihoods."""

from collections import deque
from typing import Any

from ..errors import InputError
from ..theory.sharp_windows import LEAST_KMAX, MATTER
from ..theory.sources import FLAT_ONLY, RawSpectra, SourceModel, has_non_linear_sources

_CURVATURE = ("omk", "omegak")  # CAMB's name, and Cobaya's other one
_KEPT_RESULTS = 3  # as many as Cobaya keeps of a theory


def _require_flat(camb: Any, parameterization: Any) -> None:
    """CAMB would fail at every point, which Cobaya takes for a likelihood of zero."""
    fixed = {**camb.extra_args, **parameterization.constant_params()}
    for name in _CURVATURE:
        is_varied = name in parameterization.input_params() and name not in fixed
        if is_varied or fixed.get(name):
            raise InputError(
                f"{name} is {'varied' if is_varied else fixed[name]}, and {FLAT_ONLY}. Set {name} to 0, or use "
                "SpectrumLikelihood with a theory of your own."
            )


def _with_other_switch(results: Any, non_linear: bool) -> Any:
    """CAMB's results, computed again with or without the non-linear corrections to the windows."""
    import camb

    if not non_linear and results.HasScalarTimeSources:  # which are linear, so that only the integrals are repeated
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
        self._model, self._lmax, self._non_linear = model, lmax, non_linear
        self._sets_switch = False  # until `connect` has seen what the CMB needs
        self._recent: deque[tuple[Any, RawSpectra]] = deque(maxlen=_KEPT_RESULTS)

    def requirements(self) -> dict[str, Any]:
        sources = {"sources": self._model.windows, "lmax": self._lmax, "limber": True, "non_linear": self._sets_switch}
        wanted = {"source_Cl": sources, "CAMBdata": None}
        redshifts = self._model.power_redshifts
        if redshifts:
            wanted["Pk_grid"] = {"z": redshifts, "k_max": LEAST_KMAX, "nonlinear": False, "vars_pairs": [[MATTER] * 2]}
        return wanted

    def connect(self, provider: Any) -> None:
        """Check the run's cosmology, and turn the non-linear switch on unless the CMB's lensing is to be linear."""
        camb = provider.requirement_providers["source_Cl"]
        _require_flat(camb, provider.model.parameterization)
        has_lensed_cmb = bool({"Cl", "lensed_scal_Cl"} & camb.requested().keys())
        if self._non_linear and not has_lensed_cmb:
            self._sets_switch = True
            provider.model.add_requirements({})  # which collects every component's requirements again

    def spectra(self, provider: Any) -> RawSpectra:
        """At the current point. Cobaya gives the same results again while only nuisance parameters change."""
        results = provider.get_CAMBdata()
        for earlier_results, spectra in self._recent:
            if earlier_results is results:
                return spectra
        obeying = results
        if has_non_linear_sources(results) != self._non_linear:
            obeying = _with_other_switch(results, self._non_linear)
        names = list(getattr(provider.requirement_providers["source_Cl"], "sources", ()))
        spectra = self._model.raw_spectra(obeying, names, self._lmax)
        self._recent.append((results, spectra))
        return spectra
