"""The covariance of TB and EB where they are selected without the spectra that set it.

A rotation turns E into B, so the variance of EB grows with the angle, to many times the fiducial's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...spectra.theory import Theory
from ..selection import Selection, select
from .adjoints import cholesky_backward, transposed
from .matrices import BandMatrices, band_matrices
from .shifted import fiducial_level

_EVEN_KINDS = ("tt", "te", "ee", "bb")


@dataclass(frozen=True, eq=False)
class _OddBands:
    """Some bands of the selected TB and EB that belong to no matrix.

    Attributes
    ----------
    rows : (nbands, nodd) array of int
        Where they lie in the selection's vector.
    complete_run
        The same bands with all of the estimate's spectra.
    positions
        Where the odd spectra lie among `complete_run.inside`.
    """

    rows: Array
    complete_run: BandMatrices
    positions: list[int]

    @property
    def letters(self) -> set[str]:
        """The fields that the odd spectra are made of."""
        run = self.complete_run
        return {letter for position in self.positions for letter in run.spectra[run.inside[position]].kind}

    def root(self, level: Array) -> Array:
        """The Cholesky factor of their full-sky covariance in each band, for all spectra plus their offsets."""
        covariance = self.complete_run.full_sky_covariance(level, level)
        return np.linalg.cholesky(covariance[:, self.positions][:, :, self.positions])

    def root_backward(self, level: Array, root: Array, by_root: Array) -> Array:
        """The derivative by the level in `complete_run.inside_rows`, given that by its `root`."""
        size = len(self.complete_run.inside)
        positions = np.array(self.positions)
        by_covariance = np.zeros((len(root), size, size))
        by_covariance[:, positions[:, None], positions] = cholesky_backward(root, by_root)
        return 2 * self.complete_run.full_sky_backward(by_covariance, level)  # the level is in both factors


def _odd_spectra_outside_matrix(run: BandMatrices) -> list[int]:
    return [number for number, spectrum in enumerate(run.spectra) if spectrum.is_null and number not in run.inside]


def _odd_bands(run: BandMatrices, complete_run: BandMatrices) -> _OddBands | None:
    """The odd spectra of a selected run, in the bands where a complete run has them in its matrix."""
    in_matrix = [complete_run.spectra[number] for number in complete_run.inside]
    numbers = [number for number in _odd_spectra_outside_matrix(run) if run.spectra[number] in in_matrix]
    bands = range(max(run.numbers.start, complete_run.numbers.start), min(run.numbers.stop, complete_run.numbers.stop))
    if not numbers or not bands:
        return None
    positions = [in_matrix.index(run.spectra[number]) for number in numbers]
    return _OddBands(run.part(bands).rows[:, numbers], complete_run.part(bands), positions)


class RescaledBands(NamedTuple):
    """What `OddRescaling` makes of a theory.

    Attributes
    ----------
    band_powers : (nrows,) array
        The band powers whose residual is S^-1 (D - C), so that the fiducial's covariance serves for them.
    log_determinant
        ln det V(C) - ln det V, which must be added to -2 ln L.
    backward
        Takes the derivative of chi^2 by `band_powers`. Returns the derivatives of chi^2 plus `log_determinant` by the
        theory's own band powers and by its spectra.
    """

    band_powers: Array
    log_determinant: float
    backward: Callable[[Array], tuple[Array, Array]]


class OddRescaling:
    """V(C) = S V S^T in the rows of TB and EB, where S takes each band's full-sky covariance at F to that at C.

    Attributes
    ----------
    kinds
        The kinds of theory spectrum that set the covariance.
    """

    def __init__(self, selection: Selection, complete: Selection, groups: Sequence[_OddBands]) -> None:
        self._data = selection.data
        self._complete = complete
        self._groups = groups
        level = fiducial_level(complete, [group.complete_run for group in groups])
        self._offset = level - complete.fiducial
        self._fiducial_roots = [group.root(level) for group in groups]
        letters = {letter for group in groups for letter in group.letters}
        self.kinds = {kind for kind in _EVEN_KINDS if set(kind) <= letters}

    @classmethod
    def of(cls, selection: Selection) -> "OddRescaling | None":
        """The rescaling of a selection, or None if no selected row needs it."""
        runs = [run for run in band_matrices(selection) if _odd_spectra_outside_matrix(run)]
        if not runs:
            return None
        complete = select(selection.estimate, lmin=selection.lmin, lmax=selection.lmax, with_null=True)
        complete_runs = band_matrices(complete)
        candidates = [_odd_bands(run, complete_run) for run in runs for complete_run in complete_runs]
        groups = [group for group in candidates if group is not None]
        return cls(selection, complete, groups) if groups else None

    def is_possible_for(self, theory: Theory) -> bool:
        """Whether a theory has the spectra that set the covariance. One that holds only TB or EB does not."""
        return self.kinds <= {str(key).split()[-1] for key in theory}

    def __call__(self, expected: Array, spectra: Array) -> RescaledBands:
        """The rescaling for a theory's selected band powers, (nrows,), and all its spectra, (nspectra, nell)."""
        level = self._complete.expected(spectra) + self._offset
        residual = self._data - expected
        band_powers = expected.copy()
        log_determinant = 0.0
        roots = []
        white_residuals = []
        for group, fiducial_root in zip(self._groups, self._fiducial_roots, strict=True):
            root = group.root(level)
            white = np.linalg.solve(root, residual[group.rows][..., None])
            band_powers[group.rows] = self._data[group.rows] - (fiducial_root @ white)[..., 0]
            log_determinant += 2 * np.log(root.diagonal(0, 1, 2) / fiducial_root.diagonal(0, 1, 2)).sum()
            roots.append(root)
            white_residuals.append(white)

        def backward(by_band_powers: Array) -> tuple[Array, Array]:
            by_expected = by_band_powers.copy()
            by_level = np.zeros(len(level))
            for group, fiducial_root, root, white in zip(
                self._groups, self._fiducial_roots, roots, white_residuals, strict=True
            ):
                in_white_units = transposed(fiducial_root) @ by_band_powers[group.rows][..., None]
                by_group = np.linalg.solve(transposed(root), in_white_units)
                by_expected[group.rows] = by_group[..., 0]
                from_determinant = 2 * np.eye(root.shape[1]) / root.diagonal(0, 1, 2)[:, None]
                by_root = by_group * transposed(white) + from_determinant
                by_level[group.complete_run.inside_rows] += group.root_backward(level, root, by_root)
            return by_expected, self._complete.transposed(by_level)

        return RescaledBands(band_powers, float(log_determinant), backward)
