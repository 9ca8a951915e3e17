"""Hybrid QML and pseudo-C_l power spectra of the CMB and of galaxies, their covariance, and a Cobaya likelihood.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts without the numerical libraries.
"""

from importlib import import_module
from typing import Any

from .errors import AnalysisWarning, InputError
from .version import __version__

_HOMES = {
    "Experiment": "config.experiment",
    "precompute": "pipeline.precompute",
    "Operators": "hybrid.operators",
    "Estimate": "bandpowers.estimate",
    "SpectrumLikelihood": "likelihood.spectrum",
    "HybridLikelihood": "likelihood.cobaya",
    "PixelLikelihood": "pixel.likelihood",
    "nrml": "pixel.nrml",
    "simulate": "simulation.simulator",
    "validate": "validation.run",
    "estimate_many": "simulation.batch",
    "BandPowers": "simulation.band_powers",
    "correct": "simulation.correction",
    "refit_fiducial": "fitting.iteration",
    "best_fit": "fitting.best_fit",
    "cmb_only": "fitting.cmb_only",
    "null_tests": "fitting.null_tests",
    "forecast": "forecasting.fisher",
    "export": "exports.formats",
    "set_threads": "parallel.runtime",
}

__all__ = ["AnalysisWarning", "InputError", "__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hybrid_likelihood' has no attribute '{name}'")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def get_cobaya_class() -> Any:
    """Cobaya calls this when a run names the package alone."""
    return __getattr__("HybridLikelihood")


def __dir__() -> list[str]:
    return sorted(__all__)
