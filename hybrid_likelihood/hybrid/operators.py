"""The precomputed operators, which turn maps into an estimate."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..bandpowers.estimate import Estimate, join_factored, join_pairs, with_metadata, with_notes
from ..bandpowers.far import far_notes
from ..errors import InputError, under
from ..filters.weighted import WeightedTransform
from ..model.analysis import TOLERANCE
from ..model.sky_values import Sky, checked_map, listed_maps
from ..model.suspect_maps import mask_notes, refuse_premasked, zero_notes
from ..qml.component import e_matrix
from ..quadratic.component import Component
from ..remarks import warn
from ..spectra.channels import Pair, find_pair, in_cmb_letters
from ..spectra.theory import has_labels
from ..sphere.stokes import Stokes
from ..store.fingerprints import changed_inputs
from .galaxies.tracer_maps import SkyFields, TracerMap
from .solution.factored_operators import FactoredOperators
from .solution.pair_operators import PairOperators
from .stored.operators import StoredOperators, read_operators, write_factored_operators, write_operators

_NOTABLE_COUNT_CHANGE = 2.5  # tolerances, by which a map's mean count may differ from its model's without a note


class HasFingerprints(Protocol):
    """An `Experiment`, as far as operators need to know it."""

    @property
    def fingerprints(self) -> Mapping[str, str]: ...


def _field_digests(values: Array, stokes: Stokes) -> list[str]:
    """A digest of each field of a map, in single precision."""
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(values, "<f4").reshape(len(stokes), -1)
    return [hashlib.sha256(single[rows].data).hexdigest()[:12] for _, rows in stokes.spins]


@dataclass(frozen=True, eq=False, repr=False)
class Operators:
    """What `precompute` makes. One set serves the data and every simulation of it."""

    _components: tuple[Component, ...]
    _pairs: dict[Pair, PairOperators]
    expected: Estimate
    """The estimate that the fiducial would give with no scatter, with its covariance and windows."""
    _tracers: dict[int, TracerMap] = field(default_factory=dict)  # for the maps of galaxies, by their numbers
    _factored: FactoredOperators | None = None  # what the rest is made from, if all the channels share a footprint

    @classmethod
    def of_one_footprint(cls, factored: FactoredOperators, metadata: dict[str, Any]) -> "Operators":
        expected = join_factored(factored.expected, metadata)
        return cls(factored.components, factored.by_pair(expected), expected, _factored=factored)

    @classmethod
    def of(
        cls,
        components: tuple[Component, ...],
        pairs: Mapping[Pair, PairOperators],
        channels: tuple[str, ...],
        covariance: Array,
        fiducial: Mapping[str, Array],
        tracers: dict[int, TracerMap],
    ) -> "Operators":
        """Join the operators of each pair of channels. `covariance` and `fiducial` are those of all the pairs."""
        by_pair = [operators.expected for operators in pairs.values()]
        if len(channels) > 1:
            expected = join_pairs(by_pair, covariance, channels, fiducial, by_pair[0].metadata)
        else:  # with foregrounds, the pair's own fiducial has only their sum with the CMB
            expected = replace(by_pair[0], fiducial=dict(fiducial)) if has_labels(fiducial) else by_pair[0]
        parts = zip(pairs.items(), expected.pairs.values(), strict=True)
        return cls(components, {pair: ops.expecting(part) for (pair, ops), part in parts}, expected, tracers)

    def __repr__(self) -> str:
        pixels = self.metadata.get("pixels", f"nside {self.metadata['nside']}")
        first_pair = next(iter(self._pairs.values()))
        return f"Operators({pixels}; {', '.join(first_pair.components)})"

    @property
    def metadata(self) -> dict[str, Any]:
        """The settings, the fingerprints of the inputs, and notes on the limits of validity."""
        return self.expected.metadata

    @property
    def weight_maps(self) -> dict[str, tuple[Array, ...]]:
        """Each component's pixel weights for the first map, in that map's shape: one for T, and one for Q and U."""
        weight_maps = {}
        for component in self._components:
            transform = component.filters[0].transform
            grid = transform.grid
            weight_maps[component.name] = tuple(grid.expand(weight).reshape(grid.shape) for weight in transform.weights)
        return weight_maps

    @cached_property
    def _transforms(self) -> dict[int, list[WeightedTransform]]:
        """The weighted transforms of each map, by the map's number. The first has the plainest weight."""
        transforms: dict[int, list[WeightedTransform]] = {}
        for component in self._components:
            for number, map_filter in zip(component.maps, component.filters, strict=True):
                transforms.setdefault(number, []).append(map_filter.transform)
        return transforms

    def _listed(self, sky: Sky) -> Sequence[Any]:
        """The user's maps as a list, which must have one for each map of the experiment."""
        first = self._components[0].filters[0].transform
        maps = listed_maps(sky, first.stokes, first.grid)
        count = max(self._transforms) + 1
        if len(maps) != count:
            is_cmb = not self.metadata.get("tracers")
            names = dict.fromkeys(transforms[0].stokes.name for transforms in self._transforms.values())
            fields = f" {' and '.join(names)}" if is_cmb else ""
            raise InputError(
                f"The operators take {count}{fields} map(s), but the sky holds {len(maps)}. "
                "Give one for each entry of 'maps', as Experiment.read_maps() does."
            )
        return maps

    def _fields(self, sky: Sky) -> SkyFields:
        """The maps that some component reads, checked, and with counts as overdensities."""
        maps = self._listed(sky)
        checked = {}
        for number, transforms in self._transforms.items():
            weights = [transform.weights for transform in transforms]
            checked[number] = checked_map(maps[number], number, transforms[0].stokes, transforms[0].grid, weights)
        return SkyFields.of(checked, self._tracers)

    def _debiased_statistics(self, fields: SkyFields) -> dict[Pair, dict[str, Array]]:
        """q - b of each pair and component."""
        debiased: dict[Pair, dict[str, Array]] = {pair: {} for pair in self._pairs}
        for component in self._components:
            for pair, statistic in component.evaluate(fields.maps).items():
                bias = self._pairs[pair].biases[component.name]
                if pair[0] == pair[1]:  # the noise of galaxies follows from the objects of these very maps
                    bias = fields.noise_factor(pair[0], component.name) * bias
                debiased[pair][component.name] = statistic - bias
        return debiased

    def _maps_by_channel(self) -> list[list[int]]:
        """The numbers of each channel's maps."""
        numbers: list[set[int]] = [set() for _ in self.expected.channels]
        for component in self._components:
            for (first, second), statistic in component.statistics.items():
                numbers[first].update(component.maps[place] for place in statistic.first)
                numbers[second].update(component.maps[place] for place in statistic.second)
        return [sorted(channel_maps) for channel_maps in numbers]

    def _map_digests(self, sky: Sky) -> dict[str, list[list[str]]]:
        """For each channel, a digest of each field of each map. They show that two estimates are of the same data."""
        maps = self._listed(sky)
        return {
            channel: [_field_digests(maps[number], self._transforms[number][0].stokes) for number in numbers]
            for channel, numbers in zip(self.expected.channels, self._maps_by_channel(), strict=True)
        }

    def estimate(self, sky: Sky, *, check: bool = True) -> Estimate:
        """Measure the hybrid spectrum of some maps, with each component's spectrum beside it.

        Parameters
        ----------
        sky : array, or list of arrays for several maps
            Each map on its own pixels and in its own coordinates, with any low-resolution maps last. A map is (npix,)
            for spin 0, (2, npix) for QU or shear, and (3, npix) for TQU. A CAR map has (ny, nx) in the place of npix.
            The CMB is in uK, and counts are as counted. An astropy Quantity is converted to uK.
        check : bool
            Whether to stop for a map that seems to be masked already, and to warn if the sky is far from the fiducial
            or has gaps of zeros. The warnings are kept in the estimate's notes.

        Returns
        -------
        Estimate
            The band powers of every pair of channels, with their covariance and windows.
        """
        fields = self._fields(sky)
        pairs = [self._pairs[pair].estimate(debiased) for pair, debiased in self._debiased_statistics(fields).items()]
        estimate = self.expected.with_pairs(pairs)
        estimate = with_metadata(estimate, map_digests=self._map_digests(sky))
        dipoles = fields.dipoles(self.expected.channels)
        if dipoles:
            estimate = with_metadata(estimate, dipoles=dipoles)
        notes = [*self._notes_on_maps(fields), *far_notes(estimate, self.expected)] if check else []
        for note in notes:
            warn(note)
        return with_notes(estimate, notes)

    def _notes_on_maps(self, fields: SkyFields) -> Iterator[str]:
        """Stop for a map that its mask does not describe, and note lesser doubts."""
        settings = self.metadata.get("settings", {})
        entries = settings.get("maps", [])
        entries = [*entries, *(entry["low_resolution"] for entry in entries if "low_resolution" in entry)]
        fields.refuse_covered_fractions()
        yield from fields.notes(_NOTABLE_COUNT_CHANGE * settings.get("tolerance", TOLERANCE))
        for number, values in fields.maps.items():
            if number in fields.means:  # it holds counts
                continue
            transform = self._transforms[number][0]  # whose weights stand in for the map's masks
            entry = entries[number] if entries else {}
            if entry.get("premasked") is not False and "catalogue" not in entry:
                refuse_premasked(number, values, transform.weights, transform.stokes)
            yield from zero_notes(number, values, transform.weights, transform.stokes)
            yield from mask_notes(number, values, transform.weights, transform.stokes)

    def _pair(self, label: str | None, subject: str) -> Pair:
        """The pair that a user names, which may be left out if there is only one."""
        if label is None and len(self._pairs) == 1:
            return next(iter(self._pairs))
        channels = self.expected.channels
        by_label = {f"{channels[first]} x {channels[second]}": (first, second) for first, second in self._pairs}
        if label is not None:
            with under("pair"):
                label = " x ".join(find_pair(label, channels))
        if label not in by_label:
            raise InputError(f"{subject} belongs to one pair of channels. Give pair= one of: {', '.join(by_label)}.")
        return by_label[label]

    def convolved(self, sky: Sky, *, pair: str | None = None) -> dict[str, Estimate]:
        """Each component before deconvolution, less its noise bias, with its covariance and windows.

        For a PCL weight that is the pseudo-C_l of the weighted map, beam included (Efstathiou 2004, equation 7).
        For the QML it is y_l over the sum of its Fisher matrix's row (equation 26).

        Parameters
        ----------
        sky : array, or list of arrays
            As for `estimate`.
        pair : str, optional
            Two channels, as in "100 x 143". It is needed if there are several.

        Returns
        -------
        dict of Estimate
            By the components' names.
        """
        chosen = self._pair(pair, "A convolved spectrum")
        debiased = self._debiased_statistics(self._fields(sky))[chosen]
        return {name: estimator(debiased) for name, estimator in self._pairs[chosen].convolved.items()}

    def _qml(self) -> Component:
        for component in self._components:
            if component.has_fisher_matrix:
                return component
        raise InputError("These operators have no QML. Precompute them again without 'qml: false'.")

    @property
    def fisher_matrix(self) -> Array:
        """F of Efstathiou (2004) equation 25: the response of the QML's y to its band powers.

        Its rows run over pairs, then spectra, then bands. A pair responds to its own spectra alone, so F has one block
        for each pair.
        """
        blocks = [self._pairs[pair].fisher for pair in self._qml().statistics]
        return np.asarray(scipy.linalg.block_diag(*blocks))

    def e_matrix(self, ell: int, spectrum: str = "tt", *, pair: str | None = None) -> Array:
        """E^l of Efstathiou (2004) equation 24b, such that y_l = x^T E^l x.

        Parameters
        ----------
        ell : int
            A multipole that the QML measures.
        spectrum : str
            Such as "tt" or "te".
        pair : str, optional
            Two channels, as in "100 x 143". It is needed if there are several.

        Returns
        -------
        (nvalues, nvalues) array
            Over x: every pixel of every row of all the QML's maps, end to end.
        """
        qml = self._qml()
        statistic = qml.statistics[self._pair(pair, "An E-matrix")]
        return e_matrix(qml.filters, statistic, ell, in_cmb_letters(spectrum))

    def check(self, experiment: HasFingerprints) -> None:
        """Raise an `InputError` for an experiment with another mask, noise, beam, fiducial or setting."""
        ours, theirs = self.metadata["fingerprints"], experiment.fingerprints
        changes = [
            f"{key} ({ours.get(key, 'absent')} there, {theirs.get(key, 'absent')} here)"
            for key in changed_inputs(ours, theirs)
        ]
        if changes:
            raise InputError(
                f"The operators were made for another experiment. It differs in: {'; '.join(changes)}. "
                "Run 'hybrid-likelihood precompute' again, or use the experiment file that made them."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        expected = self.expected
        if self._factored is not None:
            write_factored_operators(path, self._factored, expected.metadata)
            return
        contents = StoredOperators(
            self._components, self._pairs, expected.channels, expected.covariance, expected.fiducial, self._tracers
        )
        write_operators(path, contents, expected.fields, expected.metadata)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Operators":
        """Read a file that `save` wrote, in this release or in any earlier one."""
        with read_operators(path) as (contents, metadata):
            if isinstance(contents, FactoredOperators):
                return cls.of_one_footprint(contents, metadata)
            return cls.of(*contents)


def with_settings(operators: Operators, settings: Mapping[str, Any]) -> Operators:
    """The operators for an experiment that passes their `check`, whose maps may be read with other keys."""
    return replace(operators, expected=with_metadata(operators.expected, settings=dict(settings)))
