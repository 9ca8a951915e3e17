"""The precomputed operators, which turn maps into an estimate."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..model.channels import Pair, find_pair
from ..model.sky_values import Sky, checked_map, listed_maps
from ..model.suspect_maps import mask_notes, zero_notes
from ..model.theory import has_labels
from ..qml.component import NAME as QML
from ..qml.component import e_matrix
from ..quadratic.component import Component
from ..remarks import warn
from .estimate import Estimate, joined, with_notes
from .far import far_notes

if TYPE_CHECKING:
    from ..config.experiment import Experiment


@dataclass(frozen=True, eq=False)
class LinearEstimator:
    """Band powers as sum_a weights[a] (q_a - bias_a), and the estimate that the fiducial gives."""

    weights: dict[str, Array]
    expected: Estimate

    def __call__(self, values: Mapping[str, Array]) -> Estimate:
        return self.expected.with_vector(np.asarray(sum(w @ values[a] for a, w in self.weights.items())))


@dataclass(frozen=True, eq=False)
class PairOperators:
    """From the statistics of one pair of channels to its estimates. Dicts are by the components' names."""

    biases: dict[str, Array]
    hybrid: LinearEstimator
    components: dict[str, LinearEstimator]
    convolved: dict[str, LinearEstimator]
    fisher: Array | None

    @property
    def expected(self) -> Estimate:
        return replace(self.hybrid.expected, components={name: c.expected for name, c in self.components.items()})

    def estimate(self, values: Mapping[str, Array]) -> Estimate:
        return replace(self.hybrid(values), components={name: c(values) for name, c in self.components.items()})


@dataclass(frozen=True, eq=False, repr=False)
class Operators:
    """What `precompute` makes. One set serves the data and every simulation of it."""

    _components: tuple[Component, ...]
    _pairs: dict[Pair, PairOperators]
    expected: Estimate  # of the fiducial, with no scatter
    _scratch: list[dict[Any, Array]] = field(default_factory=list)  # spare maps; each thread takes its own

    @classmethod
    def of(
        cls,
        components: tuple[Component, ...],
        pairs: dict[Pair, PairOperators],
        channels: tuple[str, ...],
        covariance: Array | None,
        fiducial: Mapping[str, Array],
    ) -> "Operators":
        """With the covariance over all pairs, and the fiducial of all. One channel needs that only with foregrounds."""
        if len(channels) == 1 and has_labels(fiducial):
            alone = pairs[0, 0].hybrid
            pairs = {
                (0, 0): replace(
                    pairs[0, 0], hybrid=replace(alone, expected=replace(alone.expected, fiducial=dict(fiducial)))
                )
            }
        expected = [one.expected for one in pairs.values()]
        if len(channels) == 1 or covariance is None:
            return cls(components, pairs, expected[0])
        joint = joined(expected, covariance, channels, fiducial, expected[0].metadata)
        for (pair, one), own in zip(pairs.items(), joint.pairs.values(), strict=True):
            pairs[pair] = replace(one, hybrid=replace(one.hybrid, expected=replace(own, components={})))
        return cls(components, pairs, joint)

    def __repr__(self) -> str:
        pixels = self.metadata.get("pixels", f"nside {self.metadata['nside']}")
        return f"Operators({pixels}; {', '.join(next(iter(self._pairs.values())).components)})"

    @property
    def metadata(self) -> dict[str, Any]:
        """The settings, the fingerprints of the inputs, and notes on the limits of validity."""
        return self.expected.metadata

    @property
    def weight_maps(self) -> dict[str, tuple[Array, ...]]:
        """Each component's pixel weights for the first map: one for T, and one for Q and U."""
        firsts = {component.name: component.filters[0].transform for component in self._components}
        return {
            name: tuple(one.grid.expand(w).reshape(one.grid.shape) for w in one.weights) for name, one in firsts.items()
        }

    def _checked(self, sky: Sky) -> dict[int, Array]:
        """The maps that some component reads, by their place in the sky."""
        first, weights, grids = self._components[0].filters[0].transform, {}, {}  # type: ignore[var-annotated]
        stokes = first.stokes
        for component in self._components:
            for i, own in zip(component.maps, component.filters, strict=True):
                weights.setdefault(i, []).append(own.transform.weights)
                grids[i] = own.transform.grid
        if len(maps := listed_maps(sky, stokes, first.grid)) != max(weights) + 1:
            raise InputError(
                f"The operators take {max(weights) + 1} {stokes.name} map(s), but the sky holds {len(maps)}. "
                "Give one for each entry of 'maps', as Experiment.read_maps() does."
            )
        return {i: checked_map(maps[i], i, stokes, grids[i], own) for i, own in weights.items()}

    def _values(self, sky: Sky) -> dict[Pair, dict[str, Array]]:
        """Each statistic less its noise bias."""
        maps, values = self._checked(sky), {pair: {} for pair in self._pairs}  # type: ignore[var-annotated]
        try:
            work = self._scratch.pop()
        except IndexError:
            work = {shape: np.empty(shape) for shape in {one.shape for one in maps.values()}}
        for component in self._components:
            for pair, q in component.evaluate(maps, work[maps[component.maps[0]].shape]).items():
                values[pair][component.name] = q - self._pairs[pair].biases[component.name]
        self._scratch.append(work)
        return values

    def estimate(self, sky: Sky, *, check: bool = True) -> Estimate:
        """The hybrid spectrum of maps in uK, with each component beside it.

        `sky` is (npix,) for T, (2, npix) for QU or (3, npix) for TQU, or a list of those for several
        maps, with any low-resolution maps last. CAR maps have (ny, nx) in place of npix. `check` warns if it
        is far from the fiducial, has gaps of zeros or seems to be masked already, and keeps those warnings in the
        estimate's notes.
        """
        pairs = [self._pairs[pair].estimate(values) for pair, values in self._values(sky).items()]
        estimate = self.expected.with_pairs(pairs, self.expected.covariance)
        notes = [*self._notes_on_maps(sky), *far_notes(estimate, self.expected)] if check else []
        for note in notes:
            warn(note)
        return with_notes(estimate, notes)

    def _notes_on_maps(self, sky: Sky) -> Iterator[str]:
        """The first component that reads a map has the plainest weights, which stand in for its masks."""
        for i, values in self._checked(sky).items():
            first = next(component for component in self._components if i in component.maps)
            transform = first.filters[first.maps.index(i)].transform
            for notes in (zero_notes, mask_notes):
                yield from notes(i, values, transform.weights, transform.stokes)

    def _pair(self, pair: str | None, needs: str) -> Pair:
        channels = self.expected.channels
        held = {f"{channels[a]} x {channels[b]}": (a, b) for a, b in self._pairs}
        if pair is None and len(held) == 1:
            return next(iter(self._pairs))
        with under("pair"):
            name = None if pair is None else " x ".join(find_pair(pair, channels))
        if name not in held:
            raise InputError(f"{needs} belongs to one pair of channels. Give pair= one of: {', '.join(held)}.")
        return held[name]

    def convolved(self, sky: Sky, *, pair: str | None = None) -> dict[str, Estimate]:
        """Each component before deconvolution, less its noise bias, with its covariance and windows.

        For a PCL weight that is the pseudo-C_l of the weighted map, beam included (equation 7).
        For the QML it is y_l over the sum of its Fisher matrix's row (equation 26).
        With several channels, `pair` names two, as in "100 x 143".
        """
        chosen = self._pair(pair, "A convolved spectrum")
        values = self._values(sky)[chosen]
        return {name: estimator(values) for name, estimator in self._pairs[chosen].convolved.items()}

    def _qml(self) -> Component:
        for component in self._components:
            if component.name == QML:
                return component
        raise InputError("These operators have no QML. Precompute them again without 'qml: false'.")

    @property
    def fisher_matrix(self) -> Array:
        """F of equation 25, the response of the QML's y to its bands, over pairs, spectra and then bands.

        A pair responds to its own spectra alone, so F has one block for each.
        """
        import scipy.linalg

        return np.asarray(scipy.linalg.block_diag(*(self._pairs[pair].fisher for pair in self._qml().statistics)))

    def e_matrix(self, ell: int, spectrum: str = "tt", *, pair: str | None = None) -> Array:
        """E^l of equation 24b, such that y_l = x^T E^l x, where x is all the QML's maps end to end."""
        qml = self._qml()
        return e_matrix(qml.filters, qml.statistics[self._pair(pair, "An E-matrix")], ell, spectrum)

    def check(self, experiment: "Experiment") -> None:
        """Refuse an experiment with another mask, noise, beam, fiducial or setting."""
        ours, theirs = self.metadata["fingerprints"], experiment.fingerprints
        changed = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
        if changed:
            details = "; ".join(f"{k} ({ours.get(k, 'absent')} there, {theirs.get(k, 'absent')} here)" for k in changed)
            raise InputError(
                f"The operators were made for another experiment. It differs in: {details}. "
                "Run 'hybrid-likelihood precompute' again, or use the experiment file that made them."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        from ..io.stored_operators import save_operators

        save_operators(self._components, self._pairs, self.expected, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Operators":
        """Read a file written by `save`."""
        from ..io.stored_operators import load_operators

        return load_operators(path)
