"""The part of the pseudo-a_lm's covariance that is summed in pixels: pixel noise, and small-scale power at edges.

The symbols are those of `filters.weighted`, with a prime for the right-hand transform.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..noise.map_noise import MapNoise
from ..sphere import alm as harmonic
from ..sphere.coupling.multiplier import Multiplier
from ..sphere.pixels.products import PixelProducts, variance_on
from ..sphere.stokes import Stokes, StokesPair
from ..subnormals import flush_to_zero
from .edges import TAIL_LMAX, edge_variance
from .projector import Projector, RingModes, add_combinations, dot_columns


class _ModeRemoval(NamedTuple):
    """The covariances that say what the removal of modes does to <a a'^T>."""

    left_columns: Array  # the columns of f Gamma^-1, and then those of <a o'^T>
    right_columns: Array  # the columns of <a' o^T>
    overlap_covariance: Array  # <o o'^T>, (n_modes, n_modes')


@dataclass(frozen=True, eq=False)
class LocalCovariance:
    """The covariance between two transforms' pseudo-a_lm that comes from pixel noise and from small-scale power.

    White noise of the variance sigma^2 gives the plain pseudo-a_lm the covariance Y^T (w w' sigma^2 Omega^2) Y. That is
    the matrix K of Efstathiou 2004, equation 5a, for the map w w' sigma^2 Omega in place of the weight.

    Attributes
    ----------
    left, right
        The two transforms at low l.
    tail : (n_ell, nrows, nrows') array
        The spectra of any isotropic source, with zeros up to the projectors' `sky_lmax`. See `filters.edges`.
    noise
        The noise of a map that both transforms read, if any. Only its white and dense parts count here.
    products
        The cache of the transforms of weights and variances.
    """

    left: Projector
    right: Projector
    tail: Array
    noise: MapNoise | None
    products: PixelProducts

    @property
    def is_zero(self) -> bool:
        return self._white is None and self._dense is None

    def apply(self, vectors: Array, lmax: int | None, rings: RingModes) -> Array:
        """Multiply columns of the right transform's pseudo-a_lm by the covariance, up to `lmax` if that is given.

        With G = f Gamma^-1, the covariance of a - G o with a' - G' o' is

            <a a'^T> + G (<o o'^T> G'^T - <o a'^T>) - <a o'^T> G'^T.
        """
        product = self._apply_plain(vectors, lmax=lmax, rings=rings)
        removal = self._mode_removal
        right_amplitudes = dot_columns(self.right.fit, vectors)
        left_overlaps = removal.overlap_covariance @ right_amplitudes - dot_columns(removal.right_columns, vectors)
        amplitudes = np.concatenate([left_overlaps, -right_amplitudes])
        add_combinations(removal.left_columns, amplitudes.astype(removal.left_columns.dtype), out=product)
        return product

    def _apply_plain(
        self, vectors: Array, *, transpose: bool = False, lmax: int | None = None, rings: RingModes | None = None
    ) -> Array:
        """Multiply columns by <a a'^T>, the covariance before any mode is removed, or by its transpose."""
        target, source = (self.right, self.left) if transpose else (self.left, self.right)
        target_stokes = target.transform.stokes
        source_stokes = source.transform.stokes
        if lmax is None:
            lmax = target.lmax

        white = self._white
        if white is not None and target_stokes == source_stokes:
            product = white.apply(vectors, transpose=transpose, lmax=lmax, rings=rings)
        else:
            product = np.zeros(((lmax + 1) ** 2, len(target_stokes), vectors.shape[2]), self.left.dtype)
            if white is not None:
                shared_vectors = vectors[:, white.stokes.rows_in(source_stokes)]
                shared_rows = white.stokes.rows_in(target_stokes)
                product[:, shared_rows] = white.apply(shared_vectors, transpose=transpose, lmax=lmax)

        if self._dense is not None:
            matrix = self._dense.T if transpose else self._dense
            flat_vectors = vectors.reshape(-1, vectors.shape[-1])
            n_entries = len(product) * len(target_stokes)
            product += (matrix[:n_entries, : len(flat_vectors)] @ flat_vectors).reshape(product.shape)
        return product

    @cached_property
    def _white(self) -> Multiplier | None:
        """The matrix K of all the white variance. It joins only the fields that both transforms have."""
        shared_stokes = StokesPair(self.left.transform.stokes, self.right.transform.stokes).shared
        if shared_stokes is None:
            return None
        variances = []
        anisotropy = None
        for spin, rows in shared_stokes.spins:
            variance_terms, anisotropy_terms = self._white_terms(shared_stokes, spin, rows)
            variances.append(np.sum(variance_terms, axis=0) if variance_terms else None)
            if anisotropy_terms:
                anisotropy = np.sum(anisotropy_terms, axis=0)
        if all(variance is None for variance in variances):
            return None
        return Multiplier(shared_stokes, variances, self.left.lmax, self.right.lmax, anisotropy, self.left.dtype)

    def _white_terms(self, shared_stokes: Stokes, spin: int, rows: slice) -> tuple[list[Array], list[Array]]:
        """List the a_lm of one field's white variances, each (nalm,), and of its Q-U anisotropies, each (2, nalm)."""
        left = self.left.transform
        right = self.right.transform
        lmax = self.left.lmax + self.right.lmax
        field = -1 if spin else 0  # in any map, the field of spin 0 is the first and that of spin 2 is the last
        weights = left.weight_maps[field], right.weight_maps[field]
        variances = []
        anisotropies = []

        tail_lmax = TAIL_LMAX[shared_stokes.name]
        tail = self.tail[: tail_lmax + 1, shared_stokes.rows_in(left.stokes), shared_stokes.rows_in(right.stokes)]
        auto_spectra = tail.diagonal(axis1=1, axis2=2)[:, rows]
        if auto_spectra.any():
            (variance_alm,) = edge_variance(weights, auto_spectra.mean(axis=1), 0, lmax, self.products)
            variances.append(variance_alm)
        if spin:
            ee, bb = auto_spectra.T
            if (ee != bb).any():
                anisotropies.append(edge_variance(weights, (bb - ee) / 2, 4, lmax, self.products))

        if self.noise is not None and self.noise.fields[field].has_white:
            noise = self.noise.fields[field]
            grid = self.noise.grid
            variance_alm = self.products.alm_with_variance(weights, variance_on(grid, noise.variance), lmax)
            variances.append(grid.area * variance_alm)
            if noise.anisotropy is not None:
                anisotropies.append(grid.area * self.products.anisotropy_alm(weights, noise.anisotropy, grid, lmax))
        return variances, anisotropies

    @cached_property
    def _dense(self) -> Array | None:
        """Y^T Omega w N w' Omega Y for a dense noise covariance N. Along both axes the row of a_lm varies fastest."""
        if self.noise is None or self.noise.dense is None:
            return None
        stack_of_maps = (-1, len(self.noise.stokes), self.noise.grid.npix)
        right_transformed = self.right.plain_pseudo_alm(self.noise.dense.reshape(stack_of_maps))
        columns = self.left.plain_pseudo_alm(right_transformed.reshape(stack_of_maps))
        return columns.reshape(-1, columns.shape[-1])

    @cached_property
    def _mode_removal(self) -> _ModeRemoval:
        left = self.left.transform
        right = self.right.transform
        left_columns, template_covariance = self._covariance_with_overlaps(transpose=False)
        if self.left is self.right and np.array_equal(self.tail, self.tail.swapaxes(1, 2)):
            right_columns = left_columns
        else:
            right_columns, _ = self._covariance_with_overlaps(transpose=True)

        # The overlaps with the monopole and the dipoles are the first pseudo-a_lm of the first row.
        overlap_covariance = np.zeros((len(left.modes), len(right.modes)))
        overlap_covariance[:, : right.n_lowest_modes] = right_columns[: right.n_lowest_modes, 0].T
        overlap_covariance[: left.n_lowest_modes] = left_columns[: left.n_lowest_modes, 0]
        overlap_covariance[left.n_lowest_modes :, right.n_lowest_modes :] = template_covariance

        dtype = self.left.dtype
        return _ModeRemoval(
            left_columns=np.concatenate([self.left.fit, flush_to_zero(left_columns, dtype, axis=0)], axis=2),
            right_columns=flush_to_zero(right_columns, dtype, axis=0),
            overlap_covariance=overlap_covariance,
        )

    def _covariance_with_overlaps(self, *, transpose: bool) -> tuple[Array, Array]:
        """Compute <a o'^T> as columns, and <o o'^T> for the user's templates. `transpose` swaps the two transforms."""
        target, source = (self.right, self.left) if transpose else (self.left, self.right)
        stokes = target.transform.stokes
        grid = target.transform.grid
        templates = source.transform.templates
        n_lowest = source.transform.n_lowest_modes

        # <x o'> for each template: how the target's map varies with the source's overlap.
        maps = np.zeros((len(templates), len(stokes), grid.npix))
        if len(templates) and self.tail.any():
            tail = self.tail.swapaxes(1, 2) if transpose else self.tail
            template_alm = harmonic.resize(source.transform.modes[n_lowest:], len(tail) - 1)
            maps += grid.to_maps(harmonic.mix(template_alm, tail), stokes)
        if len(templates) and self.noise is not None and source.transform.grid == grid:
            maps += self.noise.apply_in_pixels(source.transform.weighted(templates))

        columns = target.plain_pseudo_alm(maps)
        if n_lowest:
            lowest_modes = np.zeros((n_lowest, len(source.transform.stokes), n_lowest))
            lowest_modes[:, 0] = np.eye(n_lowest)
            columns = np.concatenate([self._apply_plain(lowest_modes, transpose=transpose), columns], axis=2)
        weighted_templates = target.transform.weighted(target.transform.templates)
        return columns, np.tensordot(weighted_templates, maps, axes=((1, 2), (1, 2)))
