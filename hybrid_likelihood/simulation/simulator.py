"""Seeded Gaussian simulations of the sky, as an experiment observes them."""

import hashlib
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..config.experiment import Experiment
from ..errors import InputError
from ..model.analysis import Analysis
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..model.sky_values import as_sky
from ..model.survey import Survey
from ..remarks import warn
from ..spectra.theory import Theory, field_variance
from ..sphere.pixels.car import Car
from ..sphere.pixels.resample import degrade
from .stripes import draw_stripes

# Each part has its own stream of random numbers, so that an option changes its own part of a simulation and no other.
_SKY, _WHITE, _CORRELATED, _STRIPES, _LOW_RESOLUTION = range(5)
_MOST_SIMULATIONS = 10**6
_LIMITS = {"noise_scale": (0, 1e6), "stripes": (0, 1e6), "beam_error": (-0.5, 0.5)}


def require_whole(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} up.")


def require_count(count: Any) -> None:
    """Refuse anything but a number of simulations that one run can keep track of."""
    require_whole("count", count, 1)
    if count > _MOST_SIMULATIONS:
        raise InputError(
            f"count is {count}, and the limit is {_MOST_SIMULATIONS}. Make several runs, each with its seed."
        )


def _require_possible(sky: SkyModel, lmax: int) -> None:
    clash = sky.impossibility(lmax)
    if clash is None:
        return
    ell, pairs = clash
    if len(pairs) > 1:
        remedy = "A cross-spectrum cannot exceed what its auto-spectra allow: lower it, or raise them."
    elif sky.tracers:
        remedy = "An auto-spectrum cannot be negative."
    else:
        remedy = "TT, EE and BB cannot be negative, nor TE^2 above TT EE."
    where = f" in {', '.join(pairs)}" if len(sky.channels) > 1 else ""
    raise InputError(f"No sky has the theory's spectra at l = {ell}{where}. {remedy}")


def beam_ratios(observed: ObservedMap, error: float, has_pixel_window: bool) -> list[Array]:
    """Each field's true beam over its stated one: B_l^((1 + e)^2 - 1) widens a Gaussian by exactly 1 + e."""
    ratios = []
    for field, (spin, _) in zip(observed.fields, observed.stokes.spins, strict=True):
        beam = np.abs(field.transfer)
        if has_pixel_window:
            beam = safe_ratio(beam, observed.grid.window(observed.signal_lmax, spin, field.mask))
        ratios.append(np.where(beam > 0, beam / beam.max(), 1) ** ((1 + error) ** 2 - 1))
    return ratios


def _with_beam_times(observed: ObservedMap, ratios: list[Array]) -> ObservedMap:
    fields = [
        replace(field, transfer=field.transfer * resized(ratio, len(field.transfer)))
        for field, ratio in zip(observed.fields, ratios, strict=True)
    ]
    return replace(observed, fields=tuple(fields))


@dataclass(frozen=True, eq=False)
class Simulator:
    """The simulations of one seed. `simulate` describes the options."""

    analysis: Analysis
    seed: int
    theory: Theory | None = None
    signal: bool = True
    noise_scale: float = 1.0
    stripes: float = 0.0
    beam_error: float = 0.0
    without_pixel_window: Collection[int] = ()  # the numbers of the maps whose transfer function is the beam alone

    def __post_init__(self) -> None:
        require_whole("seed", self.seed, 0)
        for name, (least, most) in _LIMITS.items():
            value = getattr(self, name)
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(f"{name} is {value!r}. Give a number from {least:g} to {most:g}.")
        if not self.signal and not self.noise_scale:
            raise InputError("With no signal and a noise_scale of 0 the maps would be empty. Keep one of the two.")
        if self.stripes:
            self._require_satellite()
        if self.analysis.survey.example_count:
            raise InputError(
                "A filter that is known only from simulations cannot make new ones. Give it as a function or a matrix, "
                "or remove it and filter the simulated maps yourself."
            )
        _require_possible(self.sky, self._lmax)
        if self.signal and self.noise_scale:
            for number, observed in enumerate(self.analysis.survey):
                if observed.counts is not None:
                    self._warn_of_clipping(number, observed)

    def _require_satellite(self) -> None:
        survey = self.analysis.survey
        if not self.noise_scale or not any(observed.noise.has_white for observed in survey):
            raise InputError("Stripes scale with the white noise, and there is none. Give the maps a noise rms.")
        if any(isinstance(grid, Car) for grid in survey.grids):
            raise InputError("Stripes follow a satellite's scan on HEALPix pixels. Give CAR maps' noise a 'knee'.")
        if self.analysis.fiducial.tracers:
            raise InputError("Stripes follow a satellite's scan, and are for the CMB alone. Leave them out.")

    def _warn_of_clipping(self, number: int, observed: ObservedMap) -> None:
        """A Gaussian density can be negative, and is then cut off. That lowers its spectrum by twice their share."""
        options = self.analysis.options
        variance = field_variance(self.sky.signal_level(observed, self._lmax)[:, 0])
        loss = math.erfc((2 * variance) ** -0.5) if variance else 0.0
        amplitude_error = 2 / min(options.lmax, observed.signal_lmax)  # about, and relative
        if loss > options.most_bias * amplitude_error:
            warn(
                f"maps[{number}]: the overdensity has an rms of {variance**0.5:.2g} in a pixel, too much for Gaussian "
                f"counts: theirs would have {loss:.1%} too little power. Lower nside, or simulate 'tracer: density'."
            )

    @property
    def _lmax(self) -> int:
        return max(observed.signal_lmax for observed in self.analysis.maps)

    @cached_property
    def sky(self) -> SkyModel:
        """The simulations' true C_l."""
        fiducial = self.analysis.fiducial
        theory = fiducial.theory if self.theory is None else self.theory
        return fiducial.replaced_by(theory, needed_lmax=self.analysis.options.lmax, lmax=self._lmax)

    @property
    def settings(self) -> dict[str, Any]:
        """All that fixes the simulations beside the analysis, as JSON."""
        digest = hashlib.sha256(np.array(list(self.sky.theory.values()), "<f4").tobytes()).hexdigest()[:16]
        return {
            "seed": int(self.seed),
            "theory": "fiducial" if self.theory is None else digest,
            "signal": bool(self.signal),
            **{name: float(getattr(self, name)) for name in _LIMITS},
        }

    def _rng(self, index: int, stream: int, number: int = 0) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index, stream, number)))

    @cached_property
    def _true_maps(self) -> Survey:
        """All the maps with their true beams. A low-resolution map has the error of its parent."""
        maps = self.analysis.maps
        if not self.beam_error:
            return Survey(maps)
        true_maps = []
        for number, observed in enumerate(maps):
            source = number if observed.parent is None else observed.parent
            ratios = beam_ratios(maps[source], self.beam_error, source not in self.without_pixel_window)
            true_maps.append(_with_beam_times(observed, ratios))
        return Survey(tuple(true_maps))

    def _signal(self, index: int) -> list[Array]:
        """Each map without noise, in an array of its own."""
        if not self.signal:
            return [np.zeros((len(observed.stokes), observed.grid.npix)) for observed in self.analysis.maps]
        sky_alm = self.sky.draw(self._lmax, self._rng(index, _SKY))
        maps: list[Array] = []
        for values in self._true_maps.filtered(self._true_maps.observe(sky_alm)):
            is_repeat = any(values is earlier for earlier in maps)
            maps.append(values.copy() if is_repeat else values)
        return maps

    def _noise(self, index: int, number: int) -> dict[int, Array]:
        """The noise of one map of the survey, and that of its low-resolution map if it has one, by their numbers."""
        observed = self.analysis.survey[number]
        if observed.noise_simulations is not None:
            return {number: observed.noise_simulations[index % len(observed.noise_simulations)]}

        noise = observed.noise.white.draw(self._rng(index, _WHITE, number))
        stripes = draw_stripes(observed, self.stripes, self._rng(index, _STRIPES, number)) if self.stripes else None
        noises = {}
        for child, shared in self.analysis.shared_noises.items():
            if shared.parent == number:
                noises[child] = shared.averaged(noise) + shared.remainder.draw(
                    self._rng(index, _LOW_RESOLUTION, number)
                )
                if stripes is not None:
                    noises[child] += degrade(stripes, shared.remainder.grid.nside)

        if not observed.noise.correlated.is_zero:
            noise += observed.noise.correlated.draw(self._rng(index, _CORRELATED, number))
        if stripes is not None:
            noise += stripes
        return {number: noise, **noises}

    def _counts(self, index: int, number: int, overdensity: Array) -> Array:
        """Poisson counts in each pixel, with their scatter scaled by `noise_scale`."""
        counts = self.analysis.survey[number].counts
        assert counts is not None
        means = counts.of(overdensity)
        if not self.noise_scale:
            return means
        drawn = counts.draw(means, self._rng(index, _WHITE, number))
        return drawn if self.noise_scale == 1 else means + self.noise_scale * (drawn - means)

    def __call__(self, index: int) -> Array | list[Array]:
        require_whole("index", index, 0)
        maps = self._signal(index)
        for number, observed in enumerate(self.analysis.survey):
            if observed.counts is not None:
                maps[number] = self._counts(index, number, maps[number])
            elif self.noise_scale:
                for target, noise in self._noise(index, number).items():
                    maps[target] += observed.stored_noise(noise) * self.noise_scale
        return as_sky(maps, [observed.grid for observed in self.analysis.maps])


def simulator_of(experiment: Experiment, seed: int, **options: Any) -> Simulator:
    """The simulator of an experiment, for the options of `simulate`."""
    entries = experiment._entries.values()
    without_window = [number for number, entry in enumerate(entries) if not entry.spec.pixel_window]
    return Simulator(experiment.analysis, seed, **options, without_pixel_window=without_window)


def simulate(
    experiment: Experiment,
    *,
    seed: int,
    index: int = 0,
    theory: Theory | None = None,
    signal: bool = True,
    noise_scale: float = 1.0,
    stripes: float = 0.0,
    beam_error: float = 0.0,
) -> Array | list[Array]:
    """One Gaussian simulation of an experiment's maps, x = Y b a + n, with no mask applied.

    A simulation depends on the seed and the index alone. Each option changes its own part, and leaves the other parts
    as they were. Counts are Poisson-sampled.

    Parameters
    ----------
    experiment : Experiment
    seed : int
        Names a set of simulations.
    index : int
        Which one of the set.
    theory : dict of arrays, optional
        The true C_l from l = 0, in uK^2 for the CMB. The default is the fiducial. A key such as "tt" holds for every
        pair of channels, and one such as "100 x 143 tt" for that pair alone.
    signal : bool
        False gives noise alone.
    noise_scale : float
        The true noise rms over the stated one. 0 gives signal alone.
    stripes : float
        The knee frequency of added 1/f noise along the scan's rings, over the spin frequency.
    beam_error : float
        The fraction by which the true beam is wider than the stated one.

    Returns
    -------
    array, or list of arrays for several maps
        The maps in the form that `Experiment.read_maps` gives, each on its own pixels and in its own coordinates.
    """
    simulator = simulator_of(
        experiment, seed, theory=theory, signal=signal, noise_scale=noise_scale, stripes=stripes, beam_error=beam_error
    )
    return simulator(index)
