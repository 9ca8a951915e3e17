"""What the estimators are asked to do, with every file already read."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from ..arrays import Array
from ..spectra.ranges import Ranges
from .field import ObservedMap
from .sky import SkyModel
from .survey import Survey

TOLERANCE = 0.02
BIAS_PER_TOLERANCE = 5  # so that by default a fit may be biased by 0.1 standard deviations

ProbeChoice: TypeAlias = int | Literal["fits", "none"] | None  # None is "auto"


@dataclass(frozen=True, eq=False)
class WeightChoice:
    """One PCL weight. Each map's mask multiplies every kind."""

    kind: Literal["equal", "apodised", "inverse_variance", "wmap", "compensated", "pure_b", "map"]
    value: float = 0.0  # the apodisation radius in degrees, or epsilon_f
    maps: tuple[Array, ...] = ()  # the user's weight for each field of `Survey.stokes`, float32
    lmin: int | None = None  # the hybrid uses this weight only within these multipoles
    lmax: int | None = None
    name: str | None = None
    by_channel: tuple[float | None, ...] = ()  # each channel's own epsilon_f, if they differ; None for equal weights
    span: tuple[int, int] = (0, 0)  # the multipoles that a compensated or pure_b weight is made for
    made: tuple[tuple[Array, ...], ...] = ()  # each map's weight for each field, once those have been made
    purify: bool = False  # whether B has weights of spin 1 and 2 as well
    spin_weights: tuple[Array | None, ...] = ()  # those, for each map that has a B, once they have been made


@dataclass(frozen=True)
class Options:
    """The estimator's settings. None leaves one to the estimator."""

    lmax: int
    lmin: int = 2
    has_lmin: bool = False  # whether the user gave it
    ranges: Ranges = field(default_factory=Ranges)
    bins: int | tuple[int, ...] | None = None  # a width, or edges: band b holds bins[b] <= l < bins[b + 1]
    qml: bool = True
    qml_lmax: int | None = None
    weights: tuple[WeightChoice, ...] | None = None  # empty for the QML alone
    auto_spectra: bool = False  # in a channel of several maps, whether their auto-spectra are used too
    probes: ProbeChoice = None  # test vectors that calibrate the analytic covariance
    is_band_limited: bool = False  # whether the user has said where the maps' signal ends
    keeps_dipole: bool = False  # whether the dipoles of the tracers of spin 0 are reported
    tolerance: float = TOLERANCE  # on the relative error of an error bar

    @property
    def most_bias(self) -> float:
        """What an approximation of a mean may move any fitted parameter by, in its standard deviations."""
        return BIAS_PER_TOLERANCE * self.tolerance


@dataclass(frozen=True, eq=False)
class Analysis:
    """Maps, their fiducial sky and the estimator's settings."""

    survey: Survey
    fiducial: SkyModel  # to the maps' signal_lmax or beyond
    options: Options
    low_resolution: Survey | None = None  # the QML's own maps, one for each of the survey's

    @property
    def qml_survey(self) -> Survey:
        return self.survey if self.low_resolution is None else self.low_resolution

    @property
    def surveys(self) -> tuple[Survey, ...]:
        """The surveys whose maps make up one observation, in order."""
        return (self.survey,) if self.low_resolution is None else (self.survey, self.low_resolution)

    @property
    def maps(self) -> tuple[ObservedMap, ...]:
        """The maps of one observation."""
        return tuple(one for survey in self.surveys for one in survey)
