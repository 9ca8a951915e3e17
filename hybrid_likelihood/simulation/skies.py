"""Seeded Gaussian skies, as an experiment observes them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..errors import InputError
from ..model.survey import Survey, Theory, draw_sky
from ..model.theory import completed, require_finite
from ..sphere import alm as harmonic
from ..sphere.pixel_window import pixel_window
from ..sphere.resample import degrade
from .low_resolution import shared_noise, split_noise
from .stripes import draw_stripes

if TYPE_CHECKING:
    from ..config.experiment import Experiment

# Each has its own random numbers, so that an option changes its own part of a sky and no other.
_SKY, _WHITE, _CORRELATED, _STRIPES, _LOW_RESOLUTION = range(5)


def require_whole(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} up.")


@dataclass(frozen=True, eq=False)
class Simulator:
    """The skies of one seed. `simulate` describes the options."""

    experiment: "Experiment"
    seed: int
    theory: Theory | None = None
    signal: bool = True
    noise_scale: float = 1.0
    stripes: float = 0.0
    beam_error: float = 0.0

    def __post_init__(self) -> None:
        require_whole("seed", self.seed, 0)
        for name, least, most in (("noise_scale", 0, 1e6), ("stripes", 0, 1e6), ("beam_error", -0.5, 0.5)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not least <= float(value) <= most:
                raise InputError(f"{name} is {value!r}. Give a number from {least:g} to {most:g}.")
        if not self.signal and not self.noise_scale:
            raise InputError("With no signal and a noise_scale of 0 the maps would be empty. Keep one of the two.")
        survey = self.experiment.analysis.survey
        if self.stripes and not (self.noise_scale and any(np.any(v) for c in survey.channels for v in c.noise.white)):
            raise InputError("Stripes scale with the white noise, and there is none. Give the maps a noise rms.")
        values = np.linalg.eigvalsh(survey.fields.matrix(self.spectra, survey.signal_lmax + 1))
        if (bad := np.flatnonzero(values[:, 0] < -1e-6 * np.abs(values).max(axis=1))).size:
            raise InputError(
                f"No sky has the theory's spectra at l = {bad[0]}. TT, EE and BB cannot be negative, nor TE^2 "
                "above TT EE."
            )

    @cached_property
    def spectra(self) -> Theory:
        """The skies' true C_l."""
        analysis = self.experiment.analysis
        length = 1 + max(survey.signal_lmax for survey in analysis.surveys)
        theory, names = analysis.fiducial if self.theory is None else self.theory, analysis.survey.fields.spectra
        spectra = completed(theory, analysis.fiducial, names, lmax=analysis.lmax, length=length)
        require_finite(spectra)
        return spectra

    @property
    def settings(self) -> dict[str, Any]:
        """All that fixes the skies beside the experiment, as JSON."""
        digest = hashlib.sha256(np.array(list(self.spectra.values()), "<f4").tobytes()).hexdigest()[:16]
        return {
            "seed": int(self.seed),
            "theory": "fiducial" if self.theory is None else digest,
            "signal": bool(self.signal),
            **{name: float(getattr(self, name)) for name in ("noise_scale", "stripes", "beam_error")},
        }

    def _rng(self, index: int, stream: int, channel: int = 0) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index, stream, channel)))

    def _beam_ratio(self, channel: int) -> Array:
        """The true beam over the stated one: B_l^((1 + e)^2 - 1) widens a Gaussian by exactly 1 + e."""
        survey = self.experiment.analysis.survey
        beam = np.abs(survey.channels[channel].transfer)
        if self.experiment.settings["maps"][channel].get("pixel_window", True):
            for spin, rows in survey.fields.groups:
                beam[rows] = safe_ratio(beam[rows], pixel_window(survey.nside, survey.signal_lmax, spin))
        beam /= beam.max(axis=1, keepdims=True)
        return np.asarray(np.where(beam > 0, beam, 1) ** ((1 + self.beam_error) ** 2 - 1))

    def _signal(self, index: int) -> list[Array]:
        surveys = self.experiment.analysis.surveys
        if not self.signal:
            return [np.zeros((len(s.fields), s.grid.npix)) for s in surveys for _ in s.channels]
        lmax = max(survey.signal_lmax for survey in surveys)
        alm = draw_sky(surveys[0].fields, self.spectra, lmax, self._rng(index, _SKY))
        if not self.beam_error:
            return [values for survey in surveys for values in survey.observe(alm)]
        return [self._observe_wrongly(survey, i, alm) for survey in surveys for i in range(len(survey))]

    def _observe_wrongly(self, survey: Survey, channel: int, alm: Array) -> Array:
        transfer = survey.channels[channel].transfer * resized(self._beam_ratio(channel), survey.signal_lmax + 1)
        return survey.grid.to_maps(harmonic.scale(harmonic.resize(alm, survey.signal_lmax), transfer), survey.fields)

    def _add_noise(self, maps: list[Array], index: int) -> None:
        survey, low = self.experiment.analysis.survey, self.experiment.analysis.low_resolution
        white, correlated = split_noise(survey)
        for i, channel in enumerate(survey.channels):
            noise = white.draw_noise(i, self._rng(index, _WHITE, i))
            if low is not None:
                share, rest = shared_noise(survey, low)
                own = share[i] * degrade(noise, low.nside) + rest.draw_noise(i, self._rng(index, _LOW_RESOLUTION, i))
                maps[len(survey) + i] += self.noise_scale * own
            if not correlated.channels[i].noise.is_zero:
                noise += correlated.draw_noise(i, self._rng(index, _CORRELATED, i))
            if self.stripes:
                stripes = draw_stripes(survey, channel.noise, self.stripes, self._rng(index, _STRIPES, i))
                noise += stripes
                if low is not None:
                    maps[len(survey) + i] += self.noise_scale * degrade(stripes, low.nside)
            noise *= self.noise_scale
            maps[i] += noise

    def __call__(self, index: int) -> Array | list[Array]:
        require_whole("index", index, 0)
        maps = self._signal(index)
        if self.noise_scale:
            self._add_noise(maps, index)
        maps = [values[0] if len(values) == 1 else values for values in maps]
        return maps[0] if len(maps) == 1 else maps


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

    A sky depends on the seed and the index alone. Each option leaves the other parts as they were.

    theory: the true C_l; the fiducial by default.
    signal: False gives noise alone.
    noise_scale: the true noise rms over the stated one; 0 gives signal alone.
    stripes: the knee frequency of added 1/f noise along the scan's rings, over the spin frequency.
    beam_error: the fraction by which the true beam is wider than the stated one.
    """
    return Simulator(experiment, seed, theory, signal, noise_scale, stripes, beam_error)(index)
