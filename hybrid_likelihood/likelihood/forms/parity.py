"""The covariance of TB and EB where they are selected without the spectra that set it.

A rotation turns E into B, so the variance of EB grows with the angle, to many times the fiducial's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ..selection import Selection, select
from .adjoints import cholesky_backward
from .matrices import BandMatrices, band_matrices
from .shifted import fiducial_level


@dataclass(frozen=True, eq=False)
class _Group:
    """Some bands of the selected spectra that belong to no matrix, and the whole matrix of those bands."""

    rows: Array  # (nbands, nspectra), in the selection's vector
    whole: BandMatrices
    places: list[int]  # of the spectra, among `whole.inside`

    def root(self, total: Array) -> Array:
        """The Cholesky factor of their full-sky covariance in each band."""
        return np.linalg.cholesky(self.whole.full_sky_covariance(total, total)[:, self.places][:, :, self.places])


def _groups(run: BandMatrices, wholes: list[BandMatrices]) -> list[_Group]:
    out = []
    for whole in wholes:
        inside = [whole.spectra[s] for s in whole.inside]
        own = [s for s, one in enumerate(run.spectra) if one.is_null and s not in run.inside and one in inside]
        both = range(max(run.numbers.start, whole.numbers.start), min(run.numbers.stop, whole.numbers.stop))
        if own and both:
            out.append(
                _Group(run.part(both).rows[:, own], whole.part(both), [inside.index(run.spectra[s]) for s in own])
            )
    return out


class OddRescaling:
    """V(C) = S V S^T in those rows, where S takes each band's full-sky covariance at the fiducial to that at C."""

    def __init__(self, selection: Selection, whole: Selection, groups: list[_Group]) -> None:
        self._data, self._whole, self._groups = selection.data, whole, groups
        level = fiducial_level(whole, [group.whole for group in groups])
        self._offset, self._roots = level - whole.fiducial, [group.root(level) for group in groups]
        letters = {
            letter for one in groups for k in one.places for letter in one.whole.spectra[one.whole.inside[k]].kind
        }
        #: the spectra of a theory that set the covariance
        self.kinds = {a + b for a, b in ("tt", "te", "ee", "bb") if {a, b} <= letters}

    @classmethod
    def of(cls, selection: Selection) -> "OddRescaling | None":
        """None if no selected row needs it."""
        runs = band_matrices(selection)
        if not any(one.is_null and s not in run.inside for run in runs for s, one in enumerate(run.spectra)):
            return None
        whole = select(selection.estimate, lmin=selection.lmin, lmax=selection.lmax, with_null=True)
        groups = [group for run in runs for group in _groups(run, band_matrices(whole))]
        return cls(selection, whole, groups) if groups else None

    def __call__(self, expected: Array, spectra: Array) -> tuple[Array, float, Callable[[Array], tuple[Array, Array]]]:
        """The band powers that leave the residual S^-1 (D - C); ln det V(C) - ln det V; and the backward step.

        That takes the derivative of chi^2 by the first to those of chi^2 plus the second by the two arguments.
        """
        total, out, log_det = self._whole.expected(spectra) + self._offset, expected.copy(), 0.0
        roots, whites = [group.root(total) for group in self._groups], []
        for group, reference, root in zip(self._groups, self._roots, roots, strict=True):
            whites.append(np.linalg.solve(root, (self._data - expected)[group.rows][..., None]))
            out[group.rows] = self._data[group.rows] - (reference @ whites[-1])[..., 0]
            log_det += 2 * np.log(root.diagonal(0, 1, 2) / reference.diagonal(0, 1, 2)).sum()

        def backward(gradient: Array) -> tuple[Array, Array]:
            by_expected, by_total = gradient.copy(), np.zeros(len(total))
            for group, reference, root, white in zip(self._groups, self._roots, roots, whites, strict=True):
                own = np.linalg.solve(root.swapaxes(1, 2), reference.swapaxes(1, 2) @ gradient[group.rows][..., None])
                by_expected[group.rows], size = own[..., 0], len(group.whole.inside)
                by_root = own * white.swapaxes(1, 2) + 2 * np.eye(root.shape[1]) / root.diagonal(0, 1, 2)[:, None]
                by_term = np.zeros((len(root), size, size))
                by_term[:, np.c_[group.places], group.places] = cholesky_backward(root, by_root)
                group.whole.add_transposed(by_total, 2 * group.whole.full_sky_backward(by_term, total))
            return by_expected, self._whole.transposed(by_total)

        return out, float(log_det), backward
