"""Seeded Gaussian skies, as an experiment observes them."""

import hashlib
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..errors import InputError
from ..model.analysis import Analysis
from ..model.field import ObservedMap
from ..model.shared_noise import shared_noise, split_noise
from ..model.sky import SkyModel
from ..model.sky_values import as_sky
from ..model.survey import Survey
from ..remarks import warn
from ..spectra.theory import Theory, field_variance
from ..sphere.pixels.car import Car
from ..sphere.pixels.resample import degrade
from .stripes import draw_stripes

if TYPE_CHECKING:
    from ..config.experiment import Experiment

# Each has its own random numbers, so that an option changes its own part of a sky and no other.
_SKY, _WHITE, _CORRELATED, _STRIPES, _LOW_RESOLUTION = range(5)
_MOST_SKIES = 10**6


def require_whole(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} up.")


def require_count(count: Any) -> None:
    """Refuse anything but a number of skies that one run can keep track of."""
    require_whole("count", count, 1)
    if count > _MOST_SKIES:
        raise InputError(f"count is {count}, and the limit is {_MOST_SKIES}. Make several runs, each with its seed.")


def _require_possible(sky: SkyModel, lmax: int) -> None:
    if (clash := sky.impossibility(lmax)) is None:
        return
    ell, pairs = clash
    where = f" in {', '.join(pairs)}" if len(sky.channels) > 1 else ""
    remedy = (
        "A cross-spectrum cannot exceed what its auto-spectra allow: lower it, or raise them."
        if len(pairs) > 1
        else "An auto-spectrum cannot be negative."
        if sky.tracers
        else "TT, EE and BB cannot be negative, nor TE^2 above TT EE."
    )
    raise InputError(f"No sky has the theory's spectra at l = {ell}{where}. {remedy}")


def beam_ratios(one: ObservedMap, error: float, has_pixel_window: bool) -> list[Array]:
    """Each field's true beam over its stated one: B_l^((1 + e)^2 - 1) widens a Gaussian by exactly 1 + e."""
    ratios = []
    for field, (spin, _) in zip(one.fields, one.stokes.spins, strict=True):
        beam = np.abs(field.transfer)
        if has_pixel_window:
            beam = safe_ratio(beam, one.grid.window(one.signal_lmax, spin, field.mask))
        ratios.append(np.where(beam > 0, beam / beam.max(), 1) ** ((1 + error) ** 2 - 1))
    return ratios


def _with_beam_times(one: ObservedMap, ratios: list[Array]) -> ObservedMap:
    fields = zip(one.fields, ratios, strict=True)
    return replace(one, fields=tuple(replace(f, transfer=f.transfer * resized(r, len(f.transfer))) for f, r in fields))


@dataclass(frozen=True, eq=False)
class Simulator:
    """The skies of one seed. `simulate` describes the options."""

    analysis: Analysis
    seed: int
    theory: Theory | None = None
    signal: bool = True
    noise_scale: float = 1.0
    stripes: float = 0.0
    beam_error: float = 0.0
    without_pixel_window: Collection[int] = ()  # the maps whose transfer function is the beam alone

    def __post_init__(self) -> None:
        require_whole("seed", self.seed, 0)
        for name, least, most in (("noise_scale", 0, 1e6), ("stripes", 0, 1e6), ("beam_error", -0.5, 0.5)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(f"{name} is {value!r}. Give a number from {least:g} to {most:g}.")
        if not self.signal and not self.noise_scale:
            raise InputError("With no signal and a noise_scale of 0 the maps would be empty. Keep one of the two.")
        if self.stripes and not (self.noise_scale and any(one.has_white_noise for one in self.analysis.survey)):
            raise InputError("Stripes scale with the white noise, and there is none. Give the maps a noise rms.")
        if self.stripes and isinstance(self.analysis.survey.grid, Car):
            raise InputError("Stripes follow a satellite's scan on HEALPix pixels. Give CAR maps' noise a 'knee'.")
        if self.analysis.survey.example_count:
            raise InputError(
                "A filter that is known only from simulations cannot make new ones. Give it as a function or a matrix, "
                "or remove it and filter the simulated maps yourself."
            )
        if self.stripes and self.analysis.fiducial.tracers:
            raise InputError("Stripes follow a satellite's scan, and are for the CMB alone. Leave them out.")
        _require_possible(self.sky, self._lmax)
        for number in range(len(self.analysis.survey) if self.signal and self.noise_scale else 0):
            self._warn_of_clipping(number)

    def _warn_of_clipping(self, number: int) -> None:
        """A Gaussian density can be negative, and is then cut off. That lowers its spectrum by twice their share."""
        if (one := self.analysis.survey[number]).counts is None:
            return
        variance = field_variance(self.sky.signal_level(one, self._lmax)[:, 0])
        loss, options = math.erfc((2 * variance) ** -0.5) if variance else 0.0, self.analysis.options
        if loss * options.lmax / 2 > options.most_bias:  # an amplitude's relative error is about 2 / lmax
            warn(
                f"maps[{number}]: the overdensity has an rms of {variance**0.5:.2g} in a pixel, too much for Gaussian "
                f"counts: theirs would have {loss:.1%} too little power. Lower nside, or simulate 'tracer: density'."
            )

    @property
    def _lmax(self) -> int:
        return max(one.signal_lmax for one in self.analysis.maps)

    @cached_property
    def sky(self) -> SkyModel:
        """The skies' true C_l."""
        fiducial = self.analysis.fiducial
        theory = fiducial.theory if self.theory is None else self.theory
        return fiducial.replaced_by(theory, needed_lmax=self.analysis.options.lmax, lmax=self._lmax)

    @property
    def settings(self) -> dict[str, Any]:
        """All that fixes the skies beside the analysis, as JSON."""
        digest = hashlib.sha256(np.array(list(self.sky.theory.values()), "<f4").tobytes()).hexdigest()[:16]
        return {
            "seed": int(self.seed),
            "theory": "fiducial" if self.theory is None else digest,
            "signal": bool(self.signal),
            **{name: float(getattr(self, name)) for name in ("noise_scale", "stripes", "beam_error")},
        }

    def _rng(self, index: int, stream: int, number: int = 0) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index, stream, number)))

    @cached_property
    def _true_surveys(self) -> tuple[Survey, ...]:
        """The surveys with their true beams. A low-resolution map has the error of its parent."""
        if not self.beam_error:
            return self.analysis.surveys
        parents = enumerate(self.analysis.survey)
        ratios = [beam_ratios(one, self.beam_error, i not in self.without_pixel_window) for i, one in parents]
        return tuple(Survey(tuple(map(_with_beam_times, survey, ratios))) for survey in self.analysis.surveys)

    def _signal(self, index: int) -> list[Array]:
        """Each map without noise, in an array of its own."""
        if not self.signal:
            return [np.zeros((len(one.stokes), one.grid.npix)) for one in self.analysis.maps]
        alm = self.sky.draw(self._lmax, self._rng(index, _SKY))
        maps = [values for survey in self._true_surveys for values in survey.filtered(survey.observe(alm))]
        return [
            values.copy() if any(values is other for other in maps[:i]) else values for i, values in enumerate(maps)
        ]

    def _noise(self, index: int, number: int) -> list[Array]:
        """The noise of one map, and that of its low-resolution map if it has one."""
        one, low = self.analysis.survey[number], self.analysis.low_resolution
        if one.noise_simulations is not None:
            return [one.noise_simulations[index % len(one.noise_simulations)]]
        white, correlated = split_noise(one)
        noises = [white.draw_noise(self._rng(index, _WHITE, number))]
        if low is not None:
            share, rest = shared_noise(one, low[number], number)
            own = rest.draw_noise(self._rng(index, _LOW_RESOLUTION, number))
            noises.append(share * degrade(noises[0], low.nside) + own)
        if correlated.has_noise:
            noises[0] += correlated.draw_noise(self._rng(index, _CORRELATED, number))
        if self.stripes:
            stripes = draw_stripes(one, self.stripes, self._rng(index, _STRIPES, number))
            noises[0] += stripes
            if low is not None:
                noises[1] += degrade(stripes, low.nside)
        return noises

    def __call__(self, index: int) -> Array | list[Array]:
        require_whole("index", index, 0)
        maps, count = self._signal(index), len(self.analysis.survey)
        for number, one in enumerate(self.analysis.survey):
            if one.counts is not None:
                means = one.counts.of(maps[number])
                drawn = one.counts.draw(means, self._rng(index, _WHITE, number)) if self.noise_scale else means
                maps[number] = drawn if self.noise_scale == 1 else means + self.noise_scale * (drawn - means)
            elif self.noise_scale:
                for values, noise in zip(maps[number::count], self._noise(index, number), strict=True):
                    values += one.stored_noise(noise) * self.noise_scale
        return as_sky(maps, self.analysis.survey.grid)


def simulator_of(experiment: "Experiment", seed: int, **options: Any) -> Simulator:
    """The simulator of an experiment, for the options of `simulate`."""
    entries = experiment._maps[0].entries.values()
    bare = [i for i, entry in enumerate(entries) if not entry.spec.pixel_window]
    return Simulator(experiment.analysis, seed, **options, without_pixel_window=bare)


def simulate(
    experiment: "Experiment",
    *,
    seed: int,
    index: int = 0,
    theory: Theory | None = None,
    signal: bool = True,
    noise_scale: float = 1.0,
    stripes: float = 0.0,
    beam_error: float = 0.0,
) -> Array | list[Array]:
    """Sky number `index` of a seed, x = Y b a + n, unmasked, in the form that `Operators.estimate` takes.

    A sky depends on the seed and the index alone. Each option leaves the other parts as they were. Counts
    are Poisson-sampled.

    theory: the true C_l; the fiducial by default. A key such as "tt" holds for every pair of channels, and
        one such as "100 x 143 tt" for that pair alone.
    signal: False gives noise alone.
    noise_scale: the true noise rms over the stated one; 0 gives signal alone.
    stripes: the knee frequency of added 1/f noise along the scan's rings, over the spin frequency.
    beam_error: the fraction by which the true beam is wider than the stated one.
    """
    effects = {"noise_scale": noise_scale, "stripes": stripes, "beam_error": beam_error}
    return simulator_of(experiment, seed, theory=theory, signal=signal, **effects)(index)
