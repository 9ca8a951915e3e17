"""The keys of an experiment, and the values that each may take."""

from ..sections import Section
from .files import MapFile, Mask
from .instrument import Beam, Frequency
from .maps import Map, MapFilter, NoiseSettings, Observed
from .settings import ForecastOptions, Qml, Settings, Weight
from .spectra import Fiducial, PairFiducial, SpectrumFile

__all__ = [
    "Beam",
    "Fiducial",
    "ForecastOptions",
    "Frequency",
    "Map",
    "MapFile",
    "MapFilter",
    "Mask",
    "NoiseSettings",
    "Observed",
    "PairFiducial",
    "Qml",
    "Section",
    "Settings",
    "SpectrumFile",
    "Weight",
]
