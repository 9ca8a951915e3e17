"""The precomputed operators, which turn maps into an estimate."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate, is_of_cmb, joined, with_metadata, with_notes
from ..bandpowers.far import far_notes
from ..errors import InputError, under
from ..model.analysis import TOLERANCE
from ..model.sky_values import Sky, checked_map, listed_maps
from ..model.suspect_maps import mask_notes, refuse_premasked, zero_notes
from ..qml.component import NAME as QML
from ..qml.component import e_matrix
from ..quadratic.component import Component
from ..remarks import warn
from ..spectra.channels import Pair, find_pair, in_cmb_letters
from ..spectra.theory import has_labels
from ..sphere.stokes import Stokes
from .galaxies.tracer_maps import Fields, TracerMap

if TYPE_CHECKING:
    from ..config.experiment import Experiment


def _field_digests(values: Array, stokes: Stokes) -> list[str]:
    """A digest of a map's field of spin 0, and one of its field of spin 2, for those that it has."""
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(values, "<f4").reshape(len(stokes), -1)
    return [hashlib.sha256(single[rows].data).hexdigest()[:12] for _, rows in stokes.spins]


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
    _tracers: dict[int, TracerMap] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        components: tuple[Component, ...],
        pairs: dict[Pair, PairOperators],
        channels: tuple[str, ...],
        covariance: Array | None,
        fiducial: Mapping[str, Array],
        tracers: dict[int, TracerMap],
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
            return cls(components, pairs, expected[0], tracers)
        joint = joined(expected, covariance, channels, fiducial, expected[0].metadata)
        for (pair, one), own in zip(pairs.items(), joint.pairs.values(), strict=True):
            pairs[pair] = replace(one, hybrid=replace(one.hybrid, expected=replace(own, components={})))
        return cls(components, pairs, joint, tracers)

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

    def _fields(self, sky: Sky) -> Fields:
        """The maps that some component reads."""
        first, transforms = self._components[0].filters[0].transform, {}  # type: ignore[var-annotated]
        for component in self._components:
            for i, own in zip(component.maps, component.filters, strict=True):
                transforms.setdefault(i, []).append(own.transform)
        if len(maps := listed_maps(sky, first.stokes, first.grid)) != max(transforms) + 1:
            held = f" {first.stokes.name}" * is_of_cmb(self.expected)
            raise InputError(
                f"The operators take {max(transforms) + 1}{held} map(s), but the sky holds {len(maps)}. "
                "Give one for each entry of 'maps', as Experiment.read_maps() does."
            )
        checked = {
            i: checked_map(maps[i], i, own[0].stokes, own[0].grid, [one.weights for one in own])
            for i, own in transforms.items()
        }
        return Fields.of(checked, self._tracers)

    def _values(self, fields: Fields) -> dict[Pair, dict[str, Array]]:
        """Each statistic less its noise bias."""
        maps, values = fields.maps, {pair: {} for pair in self._pairs}  # type: ignore[var-annotated]
        for component in self._components:
            for pair, q in component.evaluate(maps).items():
                factor = fields.noise_factor(pair[0], component.name) if pair[0] == pair[1] else 1
                values[pair][component.name] = q - factor * self._pairs[pair].biases[component.name]
        return values

    def _map_digests(self, sky: Sky) -> dict[str, list[list[str]]]:
        """For each channel, a digest of each field of each map. They show that two estimates are of the same data."""
        first = self._components[0].filters[0].transform
        maps = listed_maps(sky, first.stokes, first.grid)
        stokes_by_place: dict[str, dict[int, Stokes]] = {channel: {} for channel in self.expected.channels}
        for component in self._components:
            for pair, statistic in component.statistics.items():
                for channel, numbers in zip(pair, (statistic.first, statistic.second), strict=True):
                    places = {component.maps[k]: component.filters[k].transform.stokes for k in numbers}
                    stokes_by_place[self.expected.channels[channel]].update(places)
        return {
            channel: [_field_digests(maps[i], places[i]) for i in sorted(places)]
            for channel, places in stokes_by_place.items()
        }

    def estimate(self, sky: Sky, *, check: bool = True) -> Estimate:
        """The hybrid spectrum of maps, with each component beside it. The CMB is in uK, and counts are as counted.

        `sky` is (npix,) for spin 0, (2, npix) for QU or shear, or (3, npix) for TQU, or a list of those for several
        maps, with any low-resolution maps last. CAR maps have (ny, nx) in place of npix. An astropy Quantity is
        converted to uK.

        `check` stops for a map that seems to be masked already. It warns if the sky is far from the fiducial or has
        gaps of zeros, and keeps those warnings in the estimate's notes.
        """
        fields = self._fields(sky)
        pairs = [self._pairs[pair].estimate(values) for pair, values in self._values(fields).items()]
        estimate = self.expected.with_pairs(pairs, self.expected.covariance)
        estimate = with_metadata(estimate, map_digests=self._map_digests(sky))
        if dipoles := fields.dipoles(self.expected.channels):
            estimate = with_metadata(estimate, dipoles=dipoles)
        notes = [*self._notes_on_maps(fields), *far_notes(estimate, self.expected)] if check else []
        for note in notes:
            warn(note)
        return with_notes(estimate, notes)

    def _notes_on_maps(self, fields: Fields) -> Iterator[str]:
        """Stop for a map that its mask does not describe, and note lesser doubts.

        The first component that reads a map has the plainest weights, which stand in for its masks.
        """
        settings = self.metadata.get("settings", {})
        entries = settings.get("maps", [])
        entries = [*entries, *(entry["low_resolution"] for entry in entries if "low_resolution" in entry)]
        fields.refuse_covered_fractions()
        yield from fields.notes(2.5 * settings.get("tolerance", TOLERANCE))
        for i, values in fields.maps.items():
            if i in fields.means:
                continue
            first = next(component for component in self._components if i in component.maps)
            transform = first.filters[first.maps.index(i)].transform
            entry = entries[i] if entries else {}
            if entry.get("premasked") is not False and "catalogue" not in entry:
                refuse_premasked(i, values, transform.weights, transform.stokes)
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
        values = self._values(self._fields(sky))[chosen]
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
        return e_matrix(qml.filters, qml.statistics[self._pair(pair, "An E-matrix")], ell, in_cmb_letters(spectrum))

    def check(self, experiment: "Experiment") -> None:
        """Refuse an experiment with another mask, noise, beam, fiducial or setting."""
        ours, theirs = self.metadata["fingerprints"], experiment.fingerprints
        changed = [key for key in {**ours, **theirs} if ours.get(key, "") not in (None, theirs.get(key, ""))]
        if changed:
            details = "; ".join(f"{k} ({ours.get(k, 'absent')} there, {theirs.get(k, 'absent')} here)" for k in changed)
            raise InputError(
                f"The operators were made for another experiment. It differs in: {details}. "
                "Run 'hybrid-likelihood precompute' again, or use the experiment file that made them."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        from ..store.stored_operators import save_operators

        save_operators(self._components, self._pairs, self.expected, self._tracers, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Operators":
        """Read a file written by `save`."""
        from ..store.stored_operators import load_operators

        return load_operators(path)


def with_settings(operators: Operators, settings: Mapping[str, Any]) -> Operators:
    """The operators for an experiment that passes their `check`, whose maps may be read with other keys."""
    return replace(operators, expected=with_metadata(operators.expected, settings=dict(settings)))
