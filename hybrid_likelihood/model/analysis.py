"""What the estimators are asked to do, with every file already read."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

from ..arrays import Array
from ..noise.shared import JointNoise, SharedNoise
from ..remarks import warn
from ..spectra.ranges import Ranges
from .field import ObservedMap
from .sky import SkyModel
from .survey import Survey

TOLERANCE = 0.02  # the default for the relative error of an error bar
BIAS_PER_TOLERANCE = 5  # so that by default a fit may be biased by 0.1 standard deviations
LARGE_PER_TOLERANCE = 2.5  # so that by default an error bar that is 5% too large is worth a costlier course
GRAVE_PER_TOLERANCE = 50  # so that by default an error bar that is twice what it could be is warned of
_LEAST_SHARE = 0.9  # of the parent's averaged noise variance, below which the two noise models disagree

ProbeChoice: TypeAlias = int | Literal["none"] | None  # None is "auto"


@dataclass(frozen=True, eq=False)
class WeightChoice:
    """One PCL weight. Each map's mask multiplies every kind.

    Attributes
    ----------
    value
        The apodisation radius in degrees, or epsilon_f of the inverse-variance weight.
    maps
        The user's weight: for each map and each of its fields, a float32 array (npix,).
    lmin, lmax
        The hybrid uses this weight only within these multipoles.
    by_channel
        Each channel's own `value`, if they differ. An epsilon_f of None stands for equal weights.
    span
        The multipoles that a compensated or pure_b weight is made for.
    made
        Each map's weight for each of its fields, once those have been made.
    purify
        Whether B has weights of spin 1 and 2 as well.
    spin_weights
        Those further weights, (4, npix), for each map that has a B, once they have been made.
    """

    kind: Literal["equal", "apodised", "inverse_variance", "wmap", "compensated", "pure_b", "map"]
    value: float = 0.0
    maps: tuple[tuple[Array, ...], ...] = ()
    lmin: int | None = None
    lmax: int | None = None
    name: str | None = None
    by_channel: tuple[float | None, ...] = ()
    span: tuple[int, int] = (0, 0)
    made: tuple[tuple[Array, ...], ...] = ()
    purify: bool = False
    spin_weights: tuple[Array | None, ...] = ()


@dataclass(frozen=True)
class Options:
    """The estimator's settings. None leaves a choice to the plan."""

    lmax: int
    lmin: int = 2
    has_lmin: bool = False  # whether the user gave it
    ranges: Ranges = field(default_factory=Ranges)
    bins: int | tuple[int, ...] | None = None  # a width, or edges: band b holds bins[b] <= l < bins[b + 1]
    qml: bool = True
    qml_lmax: int | None = None
    weights: tuple[WeightChoice, ...] | None = None  # empty for the QML alone
    auto_spectra: bool = False  # in a channel of several maps, whether their auto-spectra are used too
    probes: ProbeChoice = None  # the test vectors of the stochastic check of the covariance
    probe_components: bool = False  # whether each component's own covariance is checked and corrected too
    is_band_limited: bool = False  # whether the user has said where the maps' signal ends
    keeps_dipole: bool = False  # whether the dipoles of the tracers of spin 0 are reported
    tolerance: float = TOLERANCE  # on the relative error of an error bar

    @property
    def most_bias(self) -> float:
        """What an approximation of a mean may move any fitted parameter by, in its standard deviations."""
        return BIAS_PER_TOLERANCE * self.tolerance

    @property
    def large_error(self) -> float:
        """The relative change of an error bar from which on it pays to do much more work."""
        return LARGE_PER_TOLERANCE * self.tolerance

    @property
    def grave_error(self) -> float:
        """The relative rise of an error bar from which on the user is told, even though the error bar is right."""
        return GRAVE_PER_TOLERANCE * self.tolerance


@dataclass(frozen=True, eq=False)
class Analysis:
    """Maps, their fiducial sky and the estimator's settings.

    Attributes
    ----------
    survey
        The maps that the PCL reads.
    fiducial
        The sky, to the maps' `signal_lmax` or beyond.
    low_resolution
        Further maps that the QML reads in the place of the survey's, one for each. They are maps like any other,
        each on its own grid, and each names its `parent`.
    """

    survey: Survey
    fiducial: SkyModel
    options: Options
    low_resolution: Survey | None = None

    @property
    def qml_survey(self) -> Survey:
        """The maps that the QML reads."""
        return self.survey if self.low_resolution is None else self.low_resolution

    @property
    def maps(self) -> tuple[ObservedMap, ...]:
        """All the maps of one observation, in the order in which a sky lists them."""
        return (*self.survey, *(self.low_resolution or ()))

    def lmax_of(self, channel: int) -> int:
        """The last multipole that is wanted of any spectrum of a channel."""
        name = self.fiducial.channels[channel]
        spectra = [spectrum for spectrum in self.fiducial.spectra.values() if name in spectrum.pair]
        return max(self.options.ranges.of(spectrum, self.options.lmax)[1] for spectrum in spectra)

    @cached_property
    def shared_noises(self) -> dict[int, SharedNoise]:
        """The noise that each map with a parent shares with that parent, by the map's number."""
        shared = {}
        for number, observed in enumerate(self.maps):
            if observed.parent is None:
                continue
            shared[number] = SharedNoise.between(observed.parent, self.maps[observed.parent].noise, observed.noise)
            if shared[number].mean_share < _LEAST_SHARE:
                warn(
                    f"maps[{observed.parent}]: the low-resolution noise holds only {shared[number].mean_share:.0%} of "
                    "the variance of its parent's averaged white noise. Simulated maps and probes share that much, "
                    "while the exact covariance assumes all of it."
                )
        return shared

    def joint_noise(self, numbers: Collection[int]) -> JointNoise:
        """The noise of the maps with these numbers."""
        children = [number for number in numbers if self.maps[number].parent in numbers]
        noises = {number: self.maps[number].noise for number in numbers}
        return JointNoise(noises, {number: self.shared_noises[number] for number in children})
