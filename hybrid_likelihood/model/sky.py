"""The Gaussian sky of all the channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, end_to_end, resized, safe_ratio, triangular_root
from ..errors import InputError
from ..spectra.channels import Pair, Spectrum, in_cmb_letters, pairs_of
from ..spectra.theory import Theory, completed, key_of, require_finite
from ..spectra.theory_checks import ConventionCheck
from ..spectra.tracers import Tracer
from ..sphere import alm as harmonic
from ..sphere.stokes import Stokes, StokesPair
from .field import ObservedMap

_ROUNDING = 1e-5  # of a correlation matrix's eigenvalues, as tables of six digits leave them


@dataclass(frozen=True, eq=False)
class SkyModel:
    """A theory, read as the spectra between some channels."""

    stokes: Stokes  # of the CMB's channels
    channels: tuple[str, ...]
    theory: Theory
    tracers: tuple[Tracer, ...] = ()  # of each channel, unless all are the CMB

    def tracer(self, channel: int) -> Tracer:
        return self.tracers[channel] if self.tracers else Tracer()

    def require_cmb(self, what: str) -> None:
        for name, tracer in zip(self.channels, self.tracers, strict=False):
            if not tracer.is_cmb:
                raise InputError(
                    f"{what} is for the CMB, and the channel '{name}' has the tracer {tracer.kind}. Leave it out."
                )

    def stokes_of(self, channel: int) -> Stokes:
        return self.tracer(channel).stokes(self.stokes)

    @cached_property
    def rows(self) -> list[slice]:
        """Each channel's, in `matrix`."""
        return list(end_to_end({c: len(self.stokes_of(c)) for c in range(len(self.channels))}).values())

    @property
    def ends(self) -> list[tuple[str, str]]:
        """The channel and the letter of each row of `matrix`."""
        return [(name, letter) for c, name in enumerate(self.channels) for letter in self.stokes_of(c).harmonics]

    def spectra_of(self, pair: Pair) -> dict[str, Spectrum]:
        """A pair's spectra by their kind."""
        (first, second), is_cmb = (self.channels[c] for c in pair), all(self.tracer(c).is_cmb for c in pair)
        kinds = StokesPair(*map(self.stokes_of, pair)).kinds(first == second)
        return {one.kind: one for one in (Spectrum.of(first, second, kind, is_cmb) for kind in kinds)}

    @property
    def spectra(self) -> dict[str, Spectrum]:
        """Every spectrum: by its kind if there is one channel, and else by its label."""
        if len(self.channels) == 1:
            return self.spectra_of((0, 0))
        return {s.label: s for pair in pairs_of(len(self.channels)) for s in self.spectra_of(pair).values()}

    def of(self, pair: Pair) -> dict[str, Array]:
        """The C_l of a pair by their kind in the CMB's letters, without those that the theory lacks."""
        keys = {kind: key_of(self.theory, spectrum) for kind, spectrum in self.spectra_of(pair).items()}
        return {in_cmb_letters(kind): self.theory[key] for kind, key in keys.items() if key is not None}

    def between(self, first: int, second: int, lmax: int) -> Array:
        """<a^X_lm b^Y*_lm> for the channels a and b, as (l, X, Y)."""
        if first > second:
            return self.between(second, first, lmax).swapaxes(1, 2)
        return StokesPair(self.stokes_of(first), self.stokes_of(second)).matrix(self.of((first, second)), lmax + 1)

    def matrix(self, lmax: int) -> Array:
        """The same for all channels at once, (l, rows, rows)."""
        numbers = range(len(self.channels))
        return np.block([[self.between(a, b, lmax) for b in numbers] for a in numbers])

    def seen(self, first: ObservedMap, second: ObservedMap, lmax: int) -> Array:
        """b_l C_l b_l' between two maps, (l, X, Y)."""
        spectra = self.between(first.channel, second.channel, lmax)
        return np.asarray(first.transfer(lmax)[:, :, None] * spectra * second.transfer(lmax)[:, None, :])

    def signal_level(self, one: ObservedMap, lmax: int) -> Array:
        """b_l^2 C_l in each row of a map, (l, nrows)."""
        return self.seen(one, one, lmax).diagonal(0, 1, 2)

    def total_level(self, one: ObservedMap, lmax: int) -> Array:
        """That plus the noise."""
        return np.asarray(self.signal_level(one, lmax) + one.noise_level(lmax))

    def only(self, lmin: int, lmax: int) -> "SkyModel":
        """The sky with no power outside these multipoles."""
        keep = np.arange(lmax + 1) >= lmin
        return replace(self, theory={name: resized(cl, lmax + 1) * keep for name, cl in self.theory.items()})

    def replaced_by(self, theory: Theory, *, needed_lmax: int, lmax: int) -> "SkyModel":
        """The sky of a user's theory up to `lmax`. This one stands in where that ends."""
        sizes = {"lmax": needed_lmax, "length": lmax + 1}
        spectra = completed(theory, self.theory, self.spectra, **sizes, needed=None, channels=self.channels)
        require_finite(spectra)
        ConventionCheck(self.theory, self.spectra.values(), needed_lmax)(theory)
        return replace(self, theory=spectra)

    def coherent(self) -> "SkyModel":
        """The sky with the same auto-spectra, in which all but B are fully correlated."""
        spectra = self.spectra
        roots = {
            s.ends[0]: np.sqrt(self.theory[key])
            for s in spectra.values()
            if s.is_auto and (key := key_of(self.theory, s))
        }
        theory = {
            name: roots[s.ends[0]] * roots[s.ends[1]] * (s.is_auto or "b" not in s.kind) for name, s in spectra.items()
        }
        return replace(self, theory=theory)

    def apply(self, alm: Sequence[Array]) -> list[Array]:
        """S a, for each channel's a_lm (nrows, nalm)."""
        mixed = harmonic.mix(alm[0] if len(alm) == 1 else np.concatenate(alm), self.matrix(harmonic.lmax_of(alm[0])))
        return [mixed[rows] for rows in self.rows]

    def draw(
        self, lmax: int, rng: np.random.Generator, *, fixed_power: bool = False, dtype: Any = float
    ) -> list[Array]:
        """Each channel's a_lm of a random sky, (nrows, nalm).

        With `fixed_power` they have the same covariance but are not Gaussian: their spectra are the theory's exactly.
        """
        unit, root = harmonic.draw_unit(self.rows[-1].stop, lmax, rng, dtype), triangular_root(self.matrix(lmax))
        if fixed_power:
            root = root @ harmonic.to_unit_power(unit)
        mixed = harmonic.mix(unit, root)
        return [mixed[rows] for rows in self.rows]

    def impossibility(self, lmax: int) -> tuple[int, list[str]] | None:
        """The first multipole at which the spectra are not positive semi-definite, and the pairs that clash there."""
        matrices = self.matrix(lmax)
        sigma = np.sqrt(np.abs(matrices.diagonal(0, 1, 2)))
        sigma = np.where(sigma > 0, sigma, 1e-6 * sigma.max(axis=1, keepdims=True))
        scaled = safe_ratio(matrices, sigma[:, :, None] * sigma[:, None, :])
        scaled += (matrices != 0) & (sigma.max(axis=1) == 0)[:, None, None]  # a cross-spectrum alone

        def fails(correlations: Array, channels: list[int]) -> Array:
            rows = np.r_[*(self.rows[c] for c in channels)]
            return np.asarray(np.linalg.eigvalsh(correlations[..., rows, :][..., rows])[..., 0] < -_ROUNDING)

        culprits = list(range(len(self.channels)))
        if not (bad := np.flatnonzero(fails(scaled, culprits))).size:
            return None
        for channel in reversed(range(len(self.channels))):  # leave out each one that the clash does not need
            if (rest := [c for c in culprits if c != channel]) and fails(scaled[bad[0]], rest):
                culprits = rest
        names = [self.channels[c] for c in culprits]
        return int(bad[0]), [f"{names[a]} x {names[b]}" for a, b in pairs_of(len(names))]
