"""What a change of the fiducial does to the scatter of the maps in each band.

In each band, the maps have a matrix P of signal plus noise over their channels and their T, E and B. The new fiducial
changes it to P'. The maps then scatter as M times the old ones would, for a matrix M with M P M^T = P'. This is exact
on the full sky. On a cut sky it assumes that the change is smooth in l, and leaves the number of modes as it was.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, safe_ratio, symmetric_function
from ...bandpowers.estimate import Estimate
from ...bandpowers.row_mixing import Mixing, MixingStep
from ...model.sky import SkyModel
from ...spectra.bands import Bands
from ...spectra.theory import dl_factor
from ..forms.adjoints import transposed, whitened_by
from .roots import mixing_of_spectra, nearest_rotation

LEAST_NOISE = 1e-10  # of each axis's largest power, so that a matrix with no noise can be factorised


def in_bands(sky: SkyModel, bands: Bands) -> Array:
    """The sky's matrices, (nbands, naxes, naxes), as the C_b of their mean D_l in each band."""
    ell = np.arange(bands.lmax + 1)
    weighted = sky.matrix(bands.lmax) * (dl_factor(ell) * (2 * ell + 1))[:, None, None]
    return np.asarray(bands.total(weighted) / (bands.modes * dl_factor(bands.centres))[:, None, None])


def _without_negative_power(skies: Array, levels: Array) -> Array:
    """Matrices (nbands, naxes, naxes) without the negative power that a fitted amplitude can give them.

    `levels`, (nbands, naxes), are the typical powers of the axes.
    """
    scale = np.sqrt(levels[:, :, None] * levels[:, None, :])
    negative_part = symmetric_function(safe_ratio(skies, scale), lambda eigenvalues: eigenvalues.clip(max=0))
    return np.asarray(skies - scale * negative_part)


@dataclass(frozen=True, eq=False)
class FiducialChange:
    """The matrices of two fiducials in some bands. Their axes are the `ends` of the sky.

    Attributes
    ----------
    old_sky, new_sky
    bands
    offsets : (nbands, naxes) array
        The noise of each axis, with any E that leaks into its B.
    leak : (nbands,) array
        The share of EE that scatters in BB.
    overlaps : (naxes, naxes) array
        The correlation coefficient of the masks of each two axes.
    """

    old_sky: SkyModel
    new_sky: SkyModel
    bands: Bands
    offsets: Array
    leak: Array
    overlaps: Array

    def axes(self, letter: str) -> Array:
        return np.flatnonzero([axis_letter == letter for _, axis_letter in self.old_sky.ends])

    @cached_property
    def skies(self) -> tuple[Array, Array]:
        """The old and the new matrices of the masked sky. The new BB has the change of the leaked E too."""
        old = in_bands(self.old_sky, self.bands) * self.overlaps
        new = in_bands(self.new_sky, self.bands) * self.overlaps
        new = _without_negative_power(new, old.diagonal(0, 1, 2) + self.offsets)
        e = self.axes("e")
        b = self.axes("b")
        new[:, b[:, None], b] += self.leak[:, None, None] * (new - old)[:, e[:, None], e]
        return old, new

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """Square roots of P and of P', which give the old and the new maps from the same random numbers.

        Of all such roots, these change the maps least. A change of calibration then only scales each map.
        """
        floor = LEAST_NOISE * np.maximum(*self.skies).diagonal(0, 1, 2).max(axis=1, keepdims=True)
        noise = np.maximum(self.offsets, floor)[:, :, None] * np.eye(len(self.overlaps))
        old, new = self.skies
        old_root = np.linalg.cholesky(old + noise)
        # In the coordinates in which P is the identity, rounding cannot make P' negative by much.
        ratio = whitened_by(old_root, new + noise)
        new_root = old_root @ symmetric_function(ratio, lambda values: np.sqrt(values.clip(LEAST_NOISE)))
        variances = (old + noise).diagonal(0, 1, 2)[:, :, None]
        return old_root, new_root @ nearest_rotation(transposed(new_root) @ (old_root / variances))

    def offset_factors(self) -> Array:
        """The factor on the offsets of BB, (nbands,), with which they hold the new fiducial's leaked E."""
        e = self.axes("e")
        b = self.axes("b")
        if not b.size:
            return np.ones(len(self.bands))
        old_root, _ = self.roots
        power = (old_root @ transposed(old_root))[:, b[:, None], b]
        weights = np.linalg.solve(power, np.ones((1, len(b), 1)))[..., 0]
        weights /= weights.sum(axis=1, keepdims=True)
        old, new = self.skies
        change = self.leak * np.einsum("bi,bij,bj->b", weights, (new - old)[:, e[:, None], e], weights)
        return np.asarray(1 + safe_ratio(change, np.sum(weights**2 * self.offsets[:, b], axis=1))).clip(0)

    def _wick_roots(self, root: Array, x: Array, y: Array) -> Array:
        """Matrices R, (nbands, nspectra, naxes^2), with R R^T a multiple of the covariance of the spectra x times y.

        `root` is a square root of the maps' matrix in each band.
        """
        products = root[:, x, :, None] * root[:, y, None, :]
        symmetric_products = (products + transposed(products)).reshape(len(root), len(x), -1)
        return np.asarray(symmetric_products / self.overlaps[x, y, None])

    def moved(self, estimate: Estimate, covariance: Array) -> Array:
        """A covariance V of an estimate's rows, moved to the new fiducial as S V S^T."""
        ends = self.old_sky.ends
        x, y = np.transpose([[ends.index(end) for end in spectrum.ends] for spectrum in estimate.spectra.values()])
        # TE and ET count as one kind.
        kinds = np.array(["".join(sorted(spectrum.kind)) for spectrum in estimate.spectra.values()])
        table = estimate.layout.table
        first_band = np.searchsorted(self.bands.edges, estimate.edges[0])
        steps = []
        for is_held in np.unique(table >= 0, axis=0):  # each set of spectra that some band has
            if not is_held.any():
                continue
            numbers = np.flatnonzero(((table >= 0) == is_held).all(axis=1))
            rows = table[np.ix_(numbers, is_held)]
            old, new = (self._wick_roots(root[first_band + numbers], x[is_held], y[is_held]) for root in self.roots)
            blocks = covariance[rows[:, :, None], rows[:, None, :]]
            steps.append(MixingStep(rows, mixing_of_spectra(old, new, blocks, kinds[is_held])))
        new_covariance = Mixing(tuple(steps)).propagate(covariance)
        return np.asarray((new_covariance + new_covariance.T) / 2)
