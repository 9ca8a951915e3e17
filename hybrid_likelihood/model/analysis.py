"""What the estimators are asked to do, with every file already read."""

from dataclasses import dataclass
from typing import Literal

from ..arrays import Array
from .survey import Survey, Theory


@dataclass(frozen=True, eq=False)
class WeightChoice:
    """One PCL weight. The mask multiplies every kind."""

    kind: Literal["equal", "apodised", "inverse_variance", "wmap", "map"]
    value: float = 0.0  # the apodisation radius in degrees, or epsilon_f
    maps: tuple[Array, ...] = ()  # the user's weight for each group, float32
    lmin: int | None = None  # the hybrid uses this weight only within these multipoles
    lmax: int | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Analysis:
    """A survey, a fiducial spectrum and the estimator's settings. None leaves a setting to the estimator."""

    survey: Survey
    fiducial: Theory  # C_l of tt, te, ee and bb (those that the fields have), to the survey's signal_lmax or beyond
    lmax: int
    low_resolution: Survey | None = None  # the QML's own maps, one for each of the survey's
    qml: bool = True
    qml_lmax: int | None = None
    weights: tuple[WeightChoice, ...] | None = None  # empty for the QML alone
    bins: int | tuple[int, ...] | None = None  # a width, or edges: band b holds bins[b] <= l < bins[b + 1]
    auto_spectra: bool = False  # with several maps, whether their auto-spectra are used too
    probes: int | None = None  # test vectors that calibrate the analytic covariance

    @property
    def surveys(self) -> tuple[Survey, ...]:
        """The surveys whose maps make up one observation, in order."""
        return (self.survey,) if self.low_resolution is None else (self.survey, self.low_resolution)
