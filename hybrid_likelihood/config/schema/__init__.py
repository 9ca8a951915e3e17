"""The keys of an experiment, and the values that each may take."""

from ..sections import Section
from .files import Fiducial, MapFile, Mask, PairFiducial, SpectrumFile
from .maps import Beam, Frequency, Map, MapFilter, Noise, Observed
from .settings import ForecastOptions, Qml, Settings, Weight

__all__ = [
    "Beam",
    "Fiducial",
    "ForecastOptions",
    "Frequency",
    "Map",
    "MapFile",
    "MapFilter",
    "Mask",
    "Noise",
    "Observed",
    "PairFiducial",
    "Qml",
    "Section",
    "Settings",
    "SpectrumFile",
    "Weight",
]
