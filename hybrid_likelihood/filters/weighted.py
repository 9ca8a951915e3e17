"""The weighted transform: the pseudo-a_lm of a map from which its monopole, dipole and templates are removed.

The maps that are removed are the columns of a matrix F: first the monopole and the three dipoles, if the map has a
field of spin 0, and then the user's templates. For a map x with the weight w and the pixel areas Omega,

    a = Y^T Omega w x          are the plain pseudo-a_lm (Efstathiou 2004, equation 3),
    o = F^T Omega w x          are the map's overlaps with the removed modes,
    Gamma = F^T Omega w F      is their Gram matrix, so that Gamma^-1 o are their fitted amplitudes,
    f = Y^T Omega w F          are their pseudo-a_lm,

and the transform gives a - f Gamma^-1 o. The rest of the package uses these symbols.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sphere import alm as harmonic
from ..sphere.grid import ByField, multiply
from ..sphere.pixels.grids import PixelGrid, pseudo_alm
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from ..sphere.stokes import Stokes

LOWEST_MODES = 4  # the monopole and the three dipoles
# Modes count as dependent if their correlation matrix has a smaller eigenvalue. Its inverse would keep few digits.
_MIN_GRAM_EIGENVALUE = 1e-12
_VALUES_IN_CACHE = 2**15  # that are worked on at a time, so that they stay in the processor's cache


@dataclass(frozen=True, eq=False)
class WeightedTransform:
    """The linear map (Y^T - f Gamma^-1 F^T) Omega w, from a map to its pseudo-a_lm. `build` makes one.

    Attributes
    ----------
    grid, stokes
        The pixels and the rows of the maps that it takes.
    lmax
        The highest multipole of the pseudo-a_lm.
    weights : tuple of (npix,) arrays
        The weight w of each field.
    templates : (n_templates, nrows, npix) array
        The user's columns of F.
    modes : (n_modes, nrows, nalm) complex array
        f, the pseudo-a_lm of all the columns of F, up to `lmax` or beyond.
    inverse_gram : (n_modes, n_modes) array
        Gamma^-1.
    subtracted : (n_modes, nrows, nalm) complex array, optional
        The f that multiplies the fitted amplitudes, if that is not `modes`. Only `with_envelopes` sets it.
    weight_alm : (nalm,) complex array, optional
        The a_lm of the weight of spin 0, to one multipole more than `modes`. The first four modes follow from them, so
        a stored file holds these in their place.
    """

    grid: PixelGrid
    stokes: Stokes
    lmax: int
    weights: tuple[Array, ...]
    templates: Array
    modes: Array
    inverse_gram: Array
    subtracted: Array | None = None
    weight_alm: Array | None = None

    @classmethod
    def build(
        cls,
        grid: PixelGrid,
        stokes: Stokes,
        weights: tuple[Array, ...],
        templates: Array,
        lmax: int,
        modes_lmax: int,
        products: PixelProducts,
    ) -> "WeightedTransform":
        """Make the transform of some weights and templates, with f known up to `modes_lmax`.

        Raises
        ------
        InputError
            If the removed modes are not independent where the weights are not zero.
        """
        n_lowest = LOWEST_MODES if "t" in stokes.harmonics else 0
        n_modes = n_lowest + len(templates)
        modes = np.zeros((n_modes, len(stokes), harmonic.size(modes_lmax)), complex)
        gram = np.zeros((n_modes, n_modes))
        for mode, template in enumerate(templates, start=n_lowest):
            modes[mode] = pseudo_alm(template, grid, stokes, weights, modes_lmax)
            weighted_template = multiply(template, stokes, weights) * grid.areas
            gram[mode, n_lowest:] = np.tensordot(templates, weighted_template, axes=2)

        weight_alm = None
        if n_lowest:
            weight_alm = products.alm([PixelMap(grid, weights[0])], modes_lmax + 1)
            harmonic.times_monopole_and_dipoles(weight_alm, modes_lmax, out=modes[:n_lowest, 0])
            # A map's overlaps with the monopole and the dipoles are its pseudo-a_lm with l <= 1.
            gram[:, :n_lowest] = harmonic.to_real(modes[:, 0], lmax=1)
            gram[:n_lowest] = gram[:, :n_lowest].T.copy()

        if n_modes and not _are_independent(gram):
            raise InputError(
                "templates: outside the mask, a template is zero or is a sum of the others, the monopole and the "
                "dipole. Remove it, or keep more of the sky."
            )
        return cls(grid, stokes, lmax, weights, templates, modes, np.linalg.inv(gram), weight_alm=weight_alm)

    def with_envelopes(self, envelopes: Sequence[Array | None], products: PixelProducts) -> "WeightedTransform":
        """Make the transform that first multiplies each field by an envelope g, (npix,), and then applies this one.

        Uneven coloured noise is an isotropic field times g. That field sees the weight w g in a and in o, while
        f Gamma^-1 stays that of the weight w. An envelope of None stands for 1.
        """
        weights = tuple(
            weight if envelope is None else weight * envelope
            for weight, envelope in zip(self.weights, envelopes, strict=True)
        )
        modes_lmax = harmonic.lmax_of(self.modes)
        transform = WeightedTransform.build(
            self.grid, self.stokes, weights, self.templates, self.lmax, modes_lmax, products
        )
        return replace(transform, inverse_gram=self.inverse_gram, subtracted=self.modes)

    def trimmed(self) -> "WeightedTransform":
        """Return the transform without the multipoles of f above `lmax`, which only a precompute needs."""
        weight_alm = None if self.weight_alm is None else harmonic.resize(self.weight_alm, self.lmax + 1)
        return replace(self, modes=self._modes_to_lmax, weight_alm=weight_alm)

    @cached_property
    def weight_maps(self) -> tuple[PixelMap, ...]:
        """Each field's weight, with its grid."""
        return tuple(PixelMap(self.grid, weight) for weight in self.weights)

    @property
    def n_lowest_modes(self) -> int:
        """The number of monopole and dipole modes that are removed: 4, or 0 for a map with no field of spin 0."""
        return len(self.modes) - len(self.templates)

    def subtracted_modes(self, lmax: int) -> Array:
        """Return the f that multiplies the fitted amplitudes, (n_modes, nrows, nalm), up to `lmax`."""
        return harmonic.resize(self.modes if self.subtracted is None else self.subtracted, lmax)

    def weighted(self, maps: Array) -> Array:
        """Return Omega w x in double precision, for maps x of the shape (..., nrows, npix)."""
        return np.asarray(multiply(maps, self.stokes, self.weights) * self.grid.areas)

    def apply(self, values: Array, dtype: Any = float) -> Array:
        """Compute the pseudo-a_lm a - f Gamma^-1 o of a map.

        Parameters
        ----------
        values : (nrows, npix) array
            The map x. Its masked pixels may hold any finite values.
        dtype
            The real type whose precision the transform has.

        Returns
        -------
        (nrows, nalm) complex array
            The pseudo-a_lm up to `lmax`, in the unit of the map.
        """
        alm, _ = self._apply_and_fit(values, dtype)
        return alm

    def adjoint(self, alm: Array, dtype: Any = float) -> Array:
        """Apply the transpose of `apply`, from a_lm (nrows, nalm) to a map (nrows, npix) of the type `dtype`."""
        return self._adjoint_with_overlaps(alm, 0.0, dtype)

    @cached_property
    def _modes_to_lmax(self) -> Array:
        return self.subtracted_modes(self.lmax)

    @property
    def _rows_with_modes(self) -> slice:
        """The rows of a_lm in which f is not zero. Without templates, that is the first alone."""
        return slice(None) if len(self.templates) else slice(0, 1)

    # The methods below write Omega as `grid.area` times `grid.density`. The first factor is a number, which costs less
    # to apply to the a_lm than to the pixels.

    @property
    def _pixel_factors(self) -> ByField:
        return [self.grid.with_density(weight) for weight in self.weights]

    def _times_pixel_factors(self, values: Array) -> Array:
        product = multiply(values, self.stokes, self.weights)
        if self.grid.density is not None:
            product *= self.grid.density
        return product

    def _apply_and_fit(self, values: Array, dtype: Any) -> tuple[Array, Array]:
        """Return the result of `apply`, and the fitted amplitudes of the user's templates, (n_templates,)."""
        alm = self.grid.to_alm(values, self.stokes, self.lmax, dtype, self._pixel_factors)
        overlaps = harmonic.to_real(alm[0], lmax=1) if self.n_lowest_modes else np.zeros(0)
        if len(self.templates):
            template_overlaps = np.tensordot(self.templates, self._times_pixel_factors(values), axes=2)
            overlaps = np.concatenate([overlaps, template_overlaps])
        amplitudes = self.inverse_gram @ overlaps
        if len(amplitudes):
            rows = self._rows_with_modes
            _subtract_modes(self._modes_to_lmax[:, rows], amplitudes, out=alm[rows])
        alm *= self.grid.area
        return alm, amplitudes[self.n_lowest_modes :] * self.grid.area

    def _adjoint_with_overlaps(self, alm: Array, extra_overlaps: Array | float, dtype: Any) -> Array:
        """Compute Omega w (Y alm - F Gamma^-1 (f^T alm + extra_overlaps)). With no extra overlaps it is `adjoint`."""
        n_lowest = self.n_lowest_modes
        rows = self._rows_with_modes
        scaled_alm = alm * self.grid.area
        overlaps = harmonic.inner(self._modes_to_lmax[:, rows], scaled_alm[None, rows])[:, 0]
        amplitudes = self.inverse_gram @ (overlaps + extra_overlaps * self.grid.area)
        if n_lowest:
            # These columns of F are harmonics, so the synthesis below can subtract them.
            lowest_places = harmonic.index(np.array([0, 1, 1]), np.array([0, 0, 1]), self.lmax)
            scaled_alm[0, lowest_places] -= harmonic.from_real(amplitudes[:n_lowest])
        values = self.grid.to_maps(scaled_alm, self.stokes, dtype, self._pixel_factors)
        if len(self.templates):
            values -= self._times_pixel_factors(np.tensordot(amplitudes[n_lowest:], self.templates, axes=1))
        return values


def _are_independent(gram: Array) -> bool:
    """Tell whether the modes of a Gram matrix are linearly independent, to well within double precision."""
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        return False
    correlations = gram / np.outer(norms, norms)
    return not np.linalg.eigvalsh(correlations)[0] < _MIN_GRAM_EIGENVALUE


def _subtract_modes(modes: Array, amplitudes: Array, out: Array) -> None:
    """Subtract sum_k amplitudes_k modes_k from the a_lm `out`, (nrows, nalm), with no temporary of that size."""
    mode_parts = modes.view(float).reshape(len(modes), -1)
    out_parts = out.view(out.real.dtype).reshape(-1)
    for start in range(0, out_parts.size, _VALUES_IN_CACHE):
        piece = slice(start, start + _VALUES_IN_CACHE)
        out_parts[piece] -= amplitudes @ mode_parts[:, piece]
