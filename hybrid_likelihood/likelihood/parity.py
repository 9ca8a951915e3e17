"""The covariance of TB and EB where they are selected without the spectra that set it.

A rotation turns E into B, so the variance of EB grows with the angle, to many times the fiducial's.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .matrices import BandMatrices, band_matrices
from .selection import Selection, select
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

    def __call__(self, expected: Array, spectra: Array) -> tuple[Array, float]:
        """The band powers that leave the residual S^-1 (D - C), and ln det V(C) - ln det V."""
        total, out, log_det = self._whole.expected(spectra) + self._offset, expected.copy(), 0.0
        for group, reference in zip(self._groups, self._roots, strict=True):
            root, data = group.root(total), self._data[group.rows]
            out[group.rows] = (
                data - (reference @ np.linalg.solve(root, (data - expected[group.rows])[..., None]))[..., 0]
            )
            log_det += 2 * np.log(root.diagonal(0, 1, 2) / reference.diagonal(0, 1, 2)).sum()
        return out, float(log_det)
