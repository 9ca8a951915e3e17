"""The covariance B of two maps' pseudo-a_lm at low l (Efstathiou 2004, equation 19), applied to columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..content import content_key
from ..noise.map_noise import MapNoise
from ..sphere import alm as harmonic
from ..sphere.pixels.products import PixelProducts
from ..subnormals import flush_to_zero
from .local_covariance import LocalCovariance
from .projector import Projector, RingModes


class Columns:
    """Columns v of a projector's pseudo-a_lm, with the steps of B v that many blocks of B have in common.

    Attributes
    ----------
    projector
        P', the projector on the right of B.
    values : ((lmax + 1)^2, nrows, n_columns) array
        v, in the real basis.
    rings
        The cache of the Fourier modes of v.
    """

    def __init__(self, projector: Projector, values: Array) -> None:
        self.projector = projector
        self.values = values
        self.rings: RingModes = {}
        self._sky: Array | None = None
        self._sky_times_spectra: dict[str, tuple[Array, RingModes]] = {}

    @property
    def sky(self) -> Array:
        """P'^T v, as columns of the sky's a_lm."""
        # In Python 3.11 a `cached_property` would make threads take turns, even on different columns.
        if self._sky is None:
            self._sky = self.projector.to_sky(self.values)
        return self._sky

    def sky_times_spectra(self, spectra: Array, key: str) -> tuple[Array, RingModes]:
        """Compute S P'^T v, and return it with the cache of its Fourier modes.

        `spectra` is S for each mode of the sky, (n_modes, nrows, nrows'). Equal spectra must have equal keys.
        """
        if key not in self._sky_times_spectra:
            is_scalar = spectra.shape[1:] == (1, 1)  # for which a plain product is much quicker
            product = spectra * self.sky if is_scalar else spectra @ self.sky
            self._sky_times_spectra[key] = product, {}
        return self._sky_times_spectra[key]

    def forget(self) -> None:
        """Free the memory of the cached steps, apart from `sky`."""
        self.rings.clear()
        self._sky_times_spectra.clear()


@dataclass(frozen=True, eq=False)
class PseudoCovariance:
    """The signal's or the noise's part of B = <a a'^T>, between the pseudo-a_lm of two weighted transforms.

        B = P S P'^T + the local part + the B of each uneven coloured noise.

    P and P' are the two projectors, and S holds the spectra of an isotropic source up to their `sky_lmax`. The local
    part (`LocalCovariance`) holds that source's higher multipoles, and the white and dense noise.

    Attributes
    ----------
    left, right
        P and P'.
    spectra : (n_ell, nrows, nrows') array
        S_l from l = 0, with any beams, in the product of the two maps' units.
    noise
        The noise of a map that both transforms read, if any. Only its white and dense parts are taken from here.
    products
        The cache of the transforms of weights and variances.
    enveloped
        The uneven coloured noises. Each is an isotropic source between projectors that include its envelopes.
    """

    left: Projector
    right: Projector
    spectra: Array
    noise: MapNoise | None
    products: PixelProducts
    enveloped: tuple["PseudoCovariance", ...] = ()

    def apply(self, columns: Columns, lmax: int | None = None) -> Array | None:
        """Compute B v.

        Parameters
        ----------
        columns
            v, as columns of the right projector's pseudo-a_lm.
        lmax : int, optional
            The highest multipole of the result, if it is below the left projector's.

        Returns
        -------
        ((lmax + 1)^2, nrows, n_columns) array or None
            None stands for a B that is zero.
        """
        total = None
        for term in self._terms(columns, lmax):
            if total is None:
                total = term
            else:
                total += term
        return total

    def without_tail(self) -> "PseudoCovariance":
        """Return the covariance with no isotropic source above `sky_lmax`. If it has none, it is returned itself."""
        enveloped = tuple(source.without_tail() for source in self.enveloped)
        if not self._local.tail.any() and enveloped == self.enveloped:
            return self
        return replace(self, spectra=self.spectra[: self.left.sky_lmax + 1], enveloped=enveloped)

    def _terms(self, columns: Columns, lmax: int | None) -> Iterator[Array]:
        """Yield each term of B v that is not zero, as a new array."""
        for source in self.enveloped:
            yield from source._terms(Columns(source.right, columns.values), lmax)
        if not self._local.is_zero:
            yield self._local.apply(columns.values, lmax, columns.rings)
        if self._spectra_by_mode is not None:
            sky, rings = columns.sky_times_spectra(self._spectra_by_mode, content_key(self.spectra))
            yield self.left.from_sky(sky, lmax, rings)

    @cached_property
    def _local(self) -> LocalCovariance:
        tail = self.spectra.copy()
        tail[: self.left.sky_lmax + 1] = 0
        return LocalCovariance(self.left, self.right, tail, self.noise, self.products)

    @cached_property
    def _spectra_by_mode(self) -> Array | None:
        """S for each of the sky's modes, ((sky_lmax + 1)^2, nrows, nrows'), or None if it is zero for them all."""
        sky_lmax = self.left.sky_lmax
        spectra = np.zeros((sky_lmax + 1, *self.spectra.shape[1:]), self.left.dtype)
        spectra[: len(self.spectra)] = flush_to_zero(self.spectra[: sky_lmax + 1], self.left.dtype, axis=0)
        return spectra[harmonic.real_degrees(sky_lmax)] if spectra.any() else None
