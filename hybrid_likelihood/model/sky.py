"""The Gaussian sky that the channels see: its spectra, and random realisations of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, consecutive_slices, resized, safe_ratio, semidefinite_cholesky
from ..errors import InputError
from ..spectra.channels import Pair, Spectrum, in_cmb_letters, pairs_of
from ..spectra.theory import Theory, complete_theory, key_of, require_finite
from ..spectra.theory_checks import ConventionCheck
from ..spectra.tracers import Tracer
from ..sphere import alm as harmonic
from ..sphere.stokes import Stokes, StokesPair
from .field import ObservedMap

# How negative an eigenvalue of a correlation matrix may be. Tables of six digits leave errors of this size.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class SkyModel:
    """A theory, read as the spectra between some channels.

    Attributes
    ----------
    stokes
        The fields that any channel of the CMB has.
    channels
        The channels' names. Everywhere else a channel is its position in this tuple.
    theory
        C_l from l = 0, in uK^2 for the CMB. A key such as "tt" serves every pair of channels that has no key of
        its own, such as "100 x 143 tt".
    tracers
        What each channel traces. It is empty if every channel is the CMB.
    channel_fields
        The fields of each channel. It is empty if every channel of the CMB has all of `stokes`.
    """

    stokes: Stokes
    channels: tuple[str, ...]
    theory: Theory
    tracers: tuple[Tracer, ...] = ()
    channel_fields: tuple[Stokes, ...] = ()

    def tracer(self, channel: int) -> Tracer:
        return self.tracers[channel] if self.tracers else Tracer()

    def require_cmb(self, feature: str) -> None:
        """Refuse a feature that has a meaning only for the CMB, if any channel traces something else."""
        for channel, name in enumerate(self.channels):
            tracer = self.tracer(channel)
            if not tracer.is_cmb:
                raise InputError(
                    f"{feature} is for the CMB, and the channel '{name}' has the tracer {tracer.kind}. Leave it out."
                )

    def stokes_of(self, channel: int) -> Stokes:
        """The fields of a channel's maps."""
        if self.channel_fields:
            return self.channel_fields[channel]
        return self.tracer(channel).stokes(self.stokes)

    @cached_property
    def rows(self) -> list[slice]:
        """The rows of each channel in `matrix`."""
        row_counts = {channel: len(self.stokes_of(channel)) for channel in range(len(self.channels))}
        return list(consecutive_slices(row_counts).values())

    @property
    def ends(self) -> list[tuple[str, str]]:
        """The channel's name and the letter (t, e or b) of each row of `matrix`."""
        return [
            (name, letter) for channel, name in enumerate(self.channels) for letter in self.stokes_of(channel).harmonics
        ]

    def _stokes_pair(self, first: int, second: int) -> StokesPair:
        return StokesPair(self.stokes_of(first), self.stokes_of(second))

    def spectra_of(self, pair: Pair) -> dict[str, Spectrum]:
        """The spectra of a pair of channels, by their kind, such as "te"."""
        first, second = pair
        is_cmb = self.tracer(first).is_cmb and self.tracer(second).is_cmb
        kinds = self._stokes_pair(first, second).kinds(first == second)
        spectra = [Spectrum.of(self.channels[first], self.channels[second], kind, is_cmb) for kind in kinds]
        return {spectrum.kind: spectrum for spectrum in spectra}

    @property
    def spectra(self) -> dict[str, Spectrum]:
        """Every spectrum, under the key that users see: "te" for one channel, and "100 x 143 te" for several."""
        if len(self.channels) == 1:
            return self.spectra_of((0, 0))
        pairs = pairs_of(len(self.channels))
        return {spectrum.label: spectrum for pair in pairs for spectrum in self.spectra_of(pair).values()}

    def of(self, pair: Pair) -> dict[str, Array]:
        """The C_l of a pair of channels by their kind, with "t" for any field of spin 0.

        Spectra that the theory lacks, as it usually does TB and EB, are left out.
        """
        cls = {}
        for kind, spectrum in self.spectra_of(pair).items():
            key = key_of(self.theory, spectrum)
            if key is not None:
                cls[in_cmb_letters(kind)] = self.theory[key]
        return cls

    def between(self, first: int, second: int, lmax: int) -> Array:
        """<a^X_lm b^Y*_lm> for the channels a and b, with the shape (lmax + 1, rows X of a, rows Y of b)."""
        if first > second:
            return self.between(second, first, lmax).swapaxes(1, 2)
        return self._stokes_pair(first, second).matrix(self.of((first, second)), lmax + 1)

    def matrix(self, lmax: int) -> Array:
        """The spectra between the rows of all the channels, with the shape (lmax + 1, nrows, nrows)."""
        channels = range(len(self.channels))
        return np.block([[self.between(first, second, lmax) for second in channels] for first in channels])

    def seen(self, first: ObservedMap, second: ObservedMap, lmax: int) -> Array:
        """b_l C_l b_l', the signal's spectra between two maps, with the shape (lmax + 1, nrows, nrows')."""
        spectra = self.between(first.channel, second.channel, lmax)
        return np.asarray(first.transfer(lmax)[:, :, None] * spectra * second.transfer(lmax)[:, None, :])

    def signal_level(self, observed: ObservedMap, lmax: int) -> Array:
        """b_l^2 C_l in each row of a map, with the shape (lmax + 1, nrows)."""
        return self.seen(observed, observed, lmax).diagonal(0, 1, 2)

    def total_level(self, observed: ObservedMap, lmax: int) -> Array:
        """b_l^2 C_l + N_l in each row of a map, with the shape (lmax + 1, nrows)."""
        return np.asarray(self.signal_level(observed, lmax) + observed.noise.level(lmax))

    def only(self, lmin: int, lmax: int) -> "SkyModel":
        """The sky with no power outside the multipoles from `lmin` to `lmax`."""
        is_kept = np.arange(lmax + 1) >= lmin
        return replace(self, theory={name: resized(cl, lmax + 1) * is_kept for name, cl in self.theory.items()})

    def replaced_by(self, theory: Theory, *, needed_lmax: int, lmax: int) -> "SkyModel":
        """The sky of a user's theory, to `lmax`. The theory must reach `needed_lmax`; this sky fills in above it."""
        spectra = complete_theory(
            theory, self.theory, self.spectra, lmax=needed_lmax, length=lmax + 1, needed=None, channels=self.channels
        )
        require_finite(spectra)
        check_conventions = ConventionCheck(self.theory, self.spectra.values(), needed_lmax)
        check_conventions(theory)
        return replace(self, theory=spectra)

    def coherent(self) -> "SkyModel":
        """The sky with the same auto-spectra, in which all the T and E of all the channels are fully correlated."""
        amplitudes = {}
        for spectrum in self.spectra.values():
            key = key_of(self.theory, spectrum)
            if spectrum.is_auto and key:
                amplitudes[spectrum.ends[0]] = np.sqrt(self.theory[key])

        theory = {}
        for name, spectrum in self.spectra.items():
            first, second = spectrum.ends
            correlation = 1 if spectrum.is_auto or "b" not in spectrum.kind else 0
            theory[name] = correlation * amplitudes[first] * amplitudes[second]
        return replace(self, theory=theory)

    def apply(self, alm: Sequence[Array]) -> list[Array]:
        """S a: the signal's covariance times a_lm. Both are lists of each channel's (nrows, nalm) array."""
        stacked = alm[0] if len(alm) == 1 else np.concatenate(alm)  # one channel needs no copy
        product = harmonic.mix(stacked, self.matrix(harmonic.lmax_of(stacked)))
        return [product[rows] for rows in self.rows]

    def draw(
        self, lmax: int, rng: np.random.Generator, *, fixed_power: bool = False, dtype: Any = float
    ) -> list[Array]:
        """A random sky, as each channel's a_lm with the shape (nrows, nalm).

        With `fixed_power` the a_lm have the same covariance but no cosmic variance: their spectra are exactly the
        theory's, so they are not Gaussian.
        """
        unit_alm = harmonic.draw_unit(self.rows[-1].stop, lmax, rng, dtype)
        root = semidefinite_cholesky(self.matrix(lmax))
        if fixed_power:
            root = root @ harmonic.whitening_matrices(unit_alm)
        alm = harmonic.mix(unit_alm, root)
        return [alm[rows] for rows in self.rows]

    def _correlations(self, lmax: int) -> Array:
        """`matrix` as correlation coefficients. A cross-spectrum of rows that have no power exceeds what is allowed."""
        spectra = self.matrix(lmax)
        sigma = np.sqrt(np.abs(spectra.diagonal(0, 1, 2)))
        largest_sigma = sigma.max(axis=1, keepdims=True)
        sigma = np.where(sigma > 0, sigma, 1e-6 * largest_sigma)
        correlations = safe_ratio(spectra, sigma[:, :, None] * sigma[:, None, :])
        has_no_power = (largest_sigma == 0)[:, :, None]
        return np.where(has_no_power & (spectra != 0), 1.0, correlations)

    def _is_impossible(self, correlations: Array, channels: list[int]) -> Array:
        """Whether the correlations (..., nrows, nrows) among some channels have a negative eigenvalue."""
        rows = np.r_[*(self.rows[channel] for channel in channels)]
        eigenvalues = np.linalg.eigvalsh(correlations[..., rows, :][..., rows])
        return np.asarray(eigenvalues[..., 0] < -_ROUNDING)

    def impossibility(self, lmax: int) -> tuple[int, list[str]] | None:
        """The first multipole at which the spectra are not positive semi-definite, and the pairs that clash there."""
        correlations = self._correlations(lmax)
        culprits = list(range(len(self.channels)))
        bad_multipoles = np.flatnonzero(self._is_impossible(correlations, culprits))
        if not bad_multipoles.size:
            return None

        ell = int(bad_multipoles[0])
        for channel in reversed(range(len(self.channels))):  # leave out each channel that the clash does not need
            others = [culprit for culprit in culprits if culprit != channel]
            if others and self._is_impossible(correlations[ell], others):
                culprits = others
        names = [self.channels[channel] for channel in culprits]
        return ell, [f"{names[first]} x {names[second]}" for first, second in pairs_of(len(names))]
