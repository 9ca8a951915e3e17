"""The part of an estimate that a likelihood or an export uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from ..arrays import Array, as_slice, resized
from ..errors import InputError, suggestion
from ..hybrid.estimate import Estimate
from ..model.bands import Bands
from ..model.theory import NULL_SPECTRA

_TAIL_STEPS = 48


@dataclass(frozen=True, eq=False)
class Selection:
    """A run of bands in some spectra. Its vectors run over `spectra`, and within each over `bands`."""

    estimate: Estimate
    numbers: Array  # of the bands, among the estimate's
    spectra: tuple[str, ...]

    @property
    def bands(self) -> Bands:
        return Bands(self.estimate.edges).select(self.numbers)

    @property
    def bands_to_dl(self) -> Array:
        """D_b / C_b for each band."""
        return np.asarray(self.bands.centres * (self.bands.centres + 1) / (2 * np.pi))

    @cached_property
    def fields(self) -> str:
        """The harmonic fields whose auto-spectra are selected."""
        return "".join(name[0] for name in self.spectra if name[0] == name[1])

    @cached_property
    def rows(self) -> Array:
        """Where the selection lies in the estimate's vector."""
        starts = [list(self.estimate.cl).index(name) * len(self.estimate.ell) for name in self.spectra]
        return np.add.outer(starts, self.numbers).ravel()

    @cached_property
    def index(self) -> Array | slice:
        """The rows, as a slice if they adjoin, so that indexing copies nothing."""
        return as_slice(self.rows)

    def take(self, spectra: Mapping[str, Array]) -> Array:
        """The vector of the selected bands. An absent spectrum is zero."""
        zero = np.zeros(len(self.estimate.ell))
        return np.concatenate([spectra.get(name, zero)[self.numbers] for name in self.spectra])

    def block(self, matrix: Array) -> Array:
        """The selected rows and columns of a covariance. It may be a view."""
        index = self.index
        return matrix[index, index] if isinstance(index, slice) else matrix[np.ix_(index, index)]

    @cached_property
    def data(self) -> Array:
        return self.take(self.estimate.cl)

    @cached_property
    def offset(self) -> Array:
        return self.take(self.estimate.offset)

    @cached_property
    def errors(self) -> Array:
        return self.take(self.estimate.errors)

    @cached_property
    def fiducial_spectra(self) -> Array:
        """The fiducial as the windows take it, (all the estimate's spectra, windows.lmax + 1)."""
        estimate = self.estimate
        return np.array(
            [resized(estimate.fiducial.get(n, np.zeros(1)), estimate.windows.lmax + 1) for n in estimate.cl]
        )

    @cached_property
    def fiducial(self) -> Array:
        """The expected value of `data` under the fiducial."""
        return self.estimate.windows.apply(self.fiducial_spectra)[self.rows]

    @cached_property
    def _cells(self) -> tuple[list[int], list[int], list[int]]:
        """(spectrum, row, column) of each selected spectrum that belongs to the matrix of `fields`."""
        inside = [(s, name) for s, name in enumerate(self.spectra) if set(name) <= set(self.fields)]
        rows, columns = ([self.fields.index(name[side]) for _, name in inside] for side in (0, 1))
        return [s for s, _ in inside], rows, columns

    def matrices(self, vector: Array) -> Array:
        """One symmetric matrix over `fields` for each band. A cross-spectrum that is not selected is zero."""
        spectra, x, y = self._cells
        out = np.zeros((len(self.numbers), len(self.fields), len(self.fields)))
        out[:, x, y] = out[:, y, x] = vector.reshape(len(self.spectra), -1)[spectra].T
        return out

    def elements(self, matrices: Array, rest: Array) -> Array:
        """The inverse of `matrices`. The vector `rest` gives the cross-spectra that lack an auto-spectrum."""
        spectra, x, y = self._cells
        out = rest.reshape(len(self.spectra), -1).copy()
        out[spectra] = matrices[:, x, y].T
        return out.ravel()

    def windows(self) -> Array:
        """W for the selected rows, (rows, all the estimate's spectra, windows.lmax + 1)."""
        return self.estimate.windows.matrix()[self.index]

    def reach(self, tolerance: float) -> dict[str, int]:
        """For each theory spectrum that matters, the multipole above which it moves the bands by under
        `tolerance` standard deviations in all, if it is as large as the fiducial."""
        windows, last, out = self.estimate.windows, self.bands.lmax, {}
        length, fiducial = windows.lmax + 1, self.fiducial_spectra.ravel()
        steps = np.unique(np.r_[2, np.geomspace(last + 1, length, _TAIL_STEPS).round().astype(int)])
        for s, name in enumerate(self.estimate.cl):
            if name in self.spectra:
                out[name] = last
            tail = np.zeros(len(self.rows))
            for low, high in zip(steps[-2::-1], steps[:0:-1], strict=True):
                run = slice(*np.searchsorted(windows.dense_columns, [s * length + low, s * length + high]))
                tail += windows.dense[self.index, run] @ fiducial[windows.dense_columns[run]]
                if np.linalg.norm(tail / self.errors) > tolerance:
                    out[name] = max(last, int(high) - 1)
                    break
        return out


def _multipole(key: str, value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer() or value < 0:
        raise InputError(f"{key} is {value!r}. Give a whole multipole, such as 30, or leave it out.")
    return int(float(value))


def _spectra(estimate: Estimate, spectra: str | Sequence[str] | None) -> tuple[str, ...]:
    if spectra is None:
        return tuple(name for name in estimate.cl if name not in NULL_SPECTRA)
    given = spectra.replace(",", " ").split() if isinstance(spectra, str) else spectra
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f"spectra is {spectra!r}. Give a list of some of: {', '.join(estimate.cl)}.")
    names = set()
    for word in given:
        name = str(word).lower()
        if name not in estimate.cl and name[::-1] not in estimate.cl:
            hint = suggestion(name, estimate.cl)
            raise InputError(f"spectra: this estimate of the fields {estimate.fields} has no '{word}'. {hint}")
        names |= {name, name[::-1]}
    return tuple(name for name in estimate.cl if name in names)


def select(
    estimate: Estimate,
    *,
    lmin: int | None = None,
    lmax: int | None = None,
    spectra: str | Sequence[str] | None = None,
) -> Selection:
    """The bands that lie wholly within lmin <= l <= lmax. By default, of every spectrum but TB and EB."""
    if not isinstance(estimate, Estimate):
        raise InputError(f"The estimate is a {type(estimate).__name__}. Give an Estimate, as Estimate.load returns.")
    bands, lmin, lmax = Bands(estimate.edges), _multipole("lmin", lmin), _multipole("lmax", lmax)
    if lmax is not None and lmax > bands.lmax:
        raise InputError(f"lmax is {lmax}, but the estimate ends at l = {bands.lmax}. Lower lmax, or leave it out.")
    numbers = bands.within(lmin, lmax)
    if not numbers.size:
        raise InputError(
            f"No band lies wholly between lmin = {lmin} and lmax = {lmax}. The estimate has {len(bands)} bands "
            f"over l = {bands.first[0]}-{bands.lmax}. Widen the range."
        )
    selection = Selection(estimate, numbers, _spectra(estimate, spectra))
    if not np.isfinite(selection.data).all():
        raise InputError("The estimate has band powers that are not finite. Make it anew.")
    return selection
