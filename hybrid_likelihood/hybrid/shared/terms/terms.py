"""The terms of a footprint's maps, and analyses in which each term is a map of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....arrays import Array
from ....model.analysis import Analysis
from ....model.field import ObservedMap
from ....model.sky import SkyModel
from ....model.survey import Survey
from ....noise.forms import Noise
from ....plan.shared.sharing import Sharing
from ....quadratic.component import Component
from ....spectra.channels import Pair, pairs_of
from .noise_terms import NoiseTerm, noise_terms
from .sky_terms import SkyTerm, sky_terms

#: The pair of the stand-in with itself, in a reduced analysis that has nothing else.
STAND_IN = (0, 0)


def can_have_terms(sharing: Sharing) -> bool:
    """Whether all the channels are of the CMB and share one footprint, with no simulations from the user in any."""
    if len(sharing.groups) > 1:
        return False
    maps = sharing.footprints[0].maps
    has_simulations = any(observed.noise_simulations for observed in maps) or sharing.reduced.survey.example_count
    return maps[0].tracer.is_cmb and not has_simulations


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of the sky and then those of the noise, which are numbered in that order."""

    reduced: Analysis
    sky: tuple[SkyTerm, ...]
    noise: tuple[NoiseTerm, ...]

    @classmethod
    def of(cls, sharing: Sharing) -> "Terms":
        """The terms of an analysis whose channels all share one footprint."""
        footprint = sharing.footprints[0]
        return cls(sharing.reduced, tuple(sky_terms(footprint)), tuple(noise_terms(footprint.maps)))

    def __len__(self) -> int:
        return len(self.sky) + len(self.noise)

    @property
    def is_noise(self) -> Array:
        return np.arange(len(self)) >= len(self.sky)

    def is_foreground(self, number: int) -> bool:
        return number < len(self.sky) and self.sky[number].is_foreground

    def spectra(self, number: int) -> Array:
        """The C_l of a term's sky, (l, nletters, nletters), which are zero for a noise."""
        if number < len(self.sky):
            return self.sky[number].spectra
        stand_in = self.reduced.survey[0]
        return np.zeros((stand_in.signal_lmax + 1, len(stand_in.stokes), len(stand_in.stokes)))

    def _map(self, number: int, channel: int) -> ObservedMap:
        stand_in = replace(self.reduced.survey[0], channel=channel)
        if number < len(self.sky):
            return stand_in.with_noise([Noise()] * len(stand_in.fields))
        model = self.noise[number - len(self.sky)].model.up_to(stand_in.signal_lmax)
        stand_in = replace(stand_in, is_noise_measured=model.is_noise_measured)
        return stand_in.with_noise(model.noise.fields, model.noise_covariance)

    def analysis(self, numbers: Sequence[int]) -> Analysis:
        """An analysis with an independent map of each of these terms, seen through the stand-in's beam.

        The spectra that its channels have in common are those of the last term of the sky among them. No pair has those
        spectra, but the check of a covariance takes them for the shapes that are fitted.
        """
        stokes = self.reduced.survey[0].stokes
        sky = SkyModel(stokes, tuple(f"term{channel}" for channel in range(len(numbers))), {})
        theory = {}
        for first, second in pairs_of(len(numbers)):
            spectra = self.spectra(numbers[first]) * (first == second)
            for kind, spectrum in sky.spectra_of((first, second)).items():
                theory[spectrum.label] = spectra[:, *stokes.rows_of(kind)]
        sky_numbers = [number for number in numbers if number < len(self.sky)]
        if sky_numbers:
            fitted_spectra = self.spectra(sky_numbers[-1])
            fitted_kinds = [kind for kind in stokes.spectra if kind.count("b") != 1]
            theory |= {kind: fitted_spectra[:, *stokes.rows_of(kind)] for kind in fitted_kinds}
        maps = tuple(self._map(number, channel) for channel, number in enumerate(numbers))
        return Analysis(Survey(maps), replace(sky, theory=theory), self.reduced.options)


def for_maps(component: Component, nmaps: int, pairs: Sequence[Pair]) -> Component:
    """The stand-in's component for some pairs of maps, each of which is a channel."""
    statistic = component.statistics[STAND_IN]
    statistics = {(first, second): replace(statistic, first=(first,), second=(second,)) for first, second in pairs}
    return Component(component.name, tuple(range(nmaps)), component.filters * nmaps, statistics)
