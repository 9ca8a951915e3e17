"""`Estimate`: band powers with their covariance and windows, and its layout in a stored file."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, consecutive_slices, submatrix
from ..errors import InputError, under
from ..model.sky import SkyModel
from ..spectra.bands import Bands
from ..spectra.channels import UNNAMED, Pair, Spectrum, find_channel
from ..spectra.layout import Layout
from ..spectra.ranges import Ranges
from ..spectra.theory import Theory, complete_theory, resized_theory
from ..spectra.theory_checks import ConventionCheck
from ..spectra.tracers import CMB, TRACERS_KEY, Tracer
from ..sphere.stokes import STOKES, union
from ..store import hdf5 as store
from .deferred import deferrable
from .dipole import Dipole
from .shared.factored import FactoredCovariance, FactoredWindows
from .shared.factored_estimate import FactoredBands, FactoredEstimate
from .shared.source_covariance import NOISE, SIGNAL
from .smoothing import Smoothing
from .windows import JointWindows, Windows

KIND = "estimate"  # of the stored file
_DEFERRABLE = ("covariance", "signal_covariance", "noise_covariance", "windows")


@deferrable(*_DEFERRABLE)
@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Band powers C_b of one pair of channels or of several, with all that a likelihood needs.

    The CMB is in uK, and other tracers have no unit. A spectrum's key is such as "te" for one pair, and
    "100 x 143 te" for several. A pair that is not of the CMB alone has "0" in place of "t".

    Vectors and matrices have one row for each band power. The rows run over the spectra of `cl`, and within each
    spectrum over its bands. Dicts of spectra have a value for every band, which is NaN outside the spectrum's range.

    The components, their shares and the terms of the covariance belong to one pair. With several channels, get them
    from `pair`.

    Attributes
    ----------
    fields : str
        "T", "QU" or "TQU": the fields that any channel of the CMB has, or else the spins of the other tracers.
    edges : (n_bands + 1,) array
        Band b holds the multipoles edges[b] <= l < edges[b + 1].
    cl : dict of (n_bands,) arrays
        The band powers of each spectrum, as C_l at the band's centre.
    covariance : (n_rows, n_rows) array
        The covariance of `vector`, if the sky is the fiducial. If all the channels share a footprint, it is held in a
        far smaller form, and this array is made when it is first read.
    signal_covariance, noise_covariance : (n_rows, n_rows) array or None
        Two of the covariance's three terms. The rest is the signal-noise term. Both are None if there is no noise.
    windows : Windows or JointWindows
        The linear map from a theory to the expected band powers. `windows.matrix()` gives it as an array.
    fiducial : dict of (windows.lmax + 1,) arrays
        The C_l for which the covariance was computed, from l = 0.
    offset : dict of (n_bands,) arrays
        For TT, EE and BB, the N_b with which each band's variance scales as (C_b + N_b)^2.
    components : dict of Estimate
        The estimate of the QML alone, and of each pseudo-C_l weight alone.
    shares : dict of (n_rows,) arrays
        Each component's part in each row of the hybrid. The parts sum to 1.
    metadata : dict
        The settings, the fingerprints of the inputs, and notes on validity. It holds only what JSON can.
    channels : tuple of str
        The channels' names.
    spans : dict of range
        The bands of each spectrum that does not have them all.
    first_fiducial : dict of arrays
        The fiducial of the precompute, if the covariance has since been refitted to the data. Otherwise it is empty.
    """

    fields: str
    edges: Array
    cl: dict[str, Array]
    covariance: Array
    signal_covariance: Array | None
    noise_covariance: Array | None
    windows: Windows | JointWindows
    fiducial: dict[str, Array]
    offset: dict[str, Array]
    components: dict[str, "Estimate"] = field(default_factory=dict)
    shares: dict[str, Array] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    channels: tuple[str, ...] = (UNNAMED,)
    spans: dict[str, range] = field(default_factory=dict)
    first_fiducial: dict[str, Array] = field(default_factory=dict)
    # Each pair of a joint estimate. `pairs` replaces their band powers and covariances by those of the whole.
    _pairs: tuple["Estimate", ...] = ()

    def __repr__(self) -> str:
        if not self.is_joint:
            contents = ", ".join(self.layout.held)
        elif is_of_cmb(self):
            contents = f"channels {', '.join(self.channels)}; {self.fields}"
        else:
            contents = f"channels {', '.join(self.channels)}"
        return f"Estimate({contents}; {len(self.ell)} bands over l = {self.edges[0]}-{self.edges[-1] - 1})"

    @property
    def is_joint(self) -> bool:
        """Whether the estimate was joined from those of pairs of channels, so that its keys name the pairs."""
        return bool(self._pairs)

    @cached_property
    def layout(self) -> Layout:
        """The row of each band of each spectrum."""
        bands = Bands(self.edges)
        every_band = range(len(bands))
        return Layout(bands, {name: self.spans.get(name, every_band) for name in self.cl})

    @cached_property
    def spectra(self) -> dict[str, Spectrum]:
        """The two channels and the kind of spectrum that each key of `cl` stands for."""
        if self.is_joint:
            return {spectrum.label: spectrum for pair in self._pairs for spectrum in pair.spectra.values()}
        is_cmb = is_of_cmb(self)
        return {kind: Spectrum(*_channel_pair(self), kind, is_cmb) for kind in self.cl}

    @property
    def tracers(self) -> dict[str, str]:
        """What each channel traces: "cmb", "counts", "density", "convergence" or "shear"."""
        stored = self.metadata.get(TRACERS_KEY, {})
        return {name: stored[name]["kind"] if name in stored else CMB for name in self.channels}

    @property
    def channel_fields(self) -> dict[str, str]:
        """Each channel's fields, "T", "QU" or "TQU", as its spectra show them. "T" is any field of spin 0."""
        fields_of_ends: dict[str, list[str]] = {name: [] for name in self.channels}
        for spectrum in self.spectra.values():
            for channel, letter in spectrum.ends:
                fields_of_ends[channel].append("T" if letter == "t" else "QU")
        return {channel: _union_of(names or [self.fields]) for channel, names in fields_of_ends.items()}

    @property
    def dipoles(self) -> dict[str, Dipole]:
        """The dipole of each map of spin 0 that has `dipole: keep`, by channel. Splits are "name[0]", "name[1]", ..."""
        stored = self.metadata.get("dipoles", {})
        return {name: Dipole.from_json(entry) for name, entry in stored.items() if entry["channel"] in self.channels}

    @property
    def ell(self) -> Array:
        """The centre of each band, with the shape (n_bands,). If no band is wider than one multipole, it is of ints."""
        return self.layout.bands.centres

    @property
    def vector(self) -> Array:
        """All the band powers end to end, with the shape (n_rows,), in the order of `covariance`."""
        return self.layout.join(self.cl)

    @property
    def errors(self) -> dict[str, Array]:
        """The standard deviation of each band of `cl`, if the sky is the fiducial."""
        return self.layout.split(np.sqrt(variances(self)))

    @cached_property
    def pair_rows(self) -> dict[tuple[str, str], slice]:
        """The rows of each pair of channels."""
        return _rows_of_pairs(self._pairs or [self])

    @property
    def pairs(self) -> dict[tuple[str, str], "Estimate"]:
        """The estimate of each pair of channels, in the order of `vector`."""
        if not self.is_joint:
            return {_channel_pair(self): self}
        vector = self.vector
        pairs = {}
        for pair, (names, rows) in zip(self._pairs, self.pair_rows.items(), strict=True):
            covariance = _covariance_of_pair(vars(self)["covariance"], pair, rows)
            pairs[names] = changed(pair, cl=pair.layout.split(vector[rows]), covariance=covariance)
        return pairs

    def pair(self, first: str, second: str) -> "Estimate":
        """The estimate of two channels, or of one channel with itself.

        Parameters
        ----------
        first, second : str
            The channels' names, in either order.

        Returns
        -------
        Estimate
            Its keys are such as "te", which is T of `first` with E of `second`.
        """
        with under("pair"):
            first = find_channel(first, self.channels)
            second = find_channel(second, self.channels)
        pairs = self.pairs
        if (first, second) in pairs:
            return pairs[first, second]
        if (second, first) in pairs:
            return _with_channels_exchanged(pairs[second, first])
        choices = ", ".join(" x ".join(names) for names in pairs)
        raise InputError(f"The estimate does not hold {first} x {second}. Choose from: {choices}.")

    def with_vector(self, vector: Array) -> "Estimate":
        """A copy of the estimate with other band powers.

        Parameters
        ----------
        vector : (n_rows,) array
            C_l in the order of `vector`, with the CMB in uK.

        Returns
        -------
        Estimate
            The covariance, the windows and the components are unchanged.
        """
        unit = getattr(vector, "unit", None)  # of an astropy Quantity
        if str(unit or "") not in ("", "uK2"):
            raise InputError(f"The vector is in {unit}. Give plain C_l, with the CMB in uK.")
        if np.size(vector) != len(self.layout):
            raise InputError(f"The vector has {np.size(vector)} values. Give {len(self.layout)}, as in `vector`.")
        return changed(self, cl=self.layout.split(np.ravel(vector)))

    def with_pairs(self, pairs: Sequence["Estimate"], covariance: Array | None = None) -> "Estimate":
        """A copy of the estimate with these in place of `pairs`, and with any other covariance over all of them."""
        if covariance is None:
            covariance = vars(self)["covariance"]
        if not self.is_joint:
            return changed(pairs[0], covariance=covariance)
        joined = join_pairs(pairs, covariance, self.channels, self.fiducial, self.metadata)
        return changed(joined, first_fiducial=self.first_fiducial)

    @cached_property
    def _check_conventions(self) -> ConventionCheck:
        return ConventionCheck(self.fiducial, self.spectra.values(), self.layout.bands.lmax)

    def mean(self, theory: Theory) -> Array:
        """The expected value of `vector` under a theory. See `predict`."""
        spectra = complete_theory(
            theory,
            self.fiducial,
            self.spectra,
            lmax=self.layout.bands.lmax,
            length=self.windows.lmax + 1,
            channels=self.channels if self.is_joint else None,
        )
        self._check_conventions(theory)
        return self.windows.apply(np.array(list(spectra.values())))

    def predict(self, theory: Theory) -> dict[str, Array]:
        """The expected band powers under a theory, sum_l W_bl C_l, through the exact windows W.

        Parameters
        ----------
        theory : dict of arrays
            C_l from l = 0, in uK^2 for the CMB, to the end of the last band at least. Where the theory ends below
            the windows do, the fiducial stands in for the rest. TB and EB are zero unless the theory has them. A
            key such as "100 x 143 tt" gives one pair its own spectrum.

        Returns
        -------
        dict of (n_bands,) arrays
            The expected value of `cl`.
        """
        return self.layout.split(self.mean(theory))

    def regularised(self, width: float | None = None) -> "Estimate":
        """The smoothed estimate R C (Efstathiou 2004, equation 13).

        R averages D_l with the weights exp(-|l - l'| / width). It removes the scatter from band to band that a large
        cut causes. R is invertible, so no information is lost.

        Parameters
        ----------
        width : float, optional
            In multipoles. The default is the median width of a band.

        Returns
        -------
        Estimate
            With the covariance R V R^T and the windows R W. It has no components.
        """
        if width is None:
            width = float(np.median(np.diff(self.edges)))
        if not 0 < width < np.inf:
            raise InputError(f"width is {width}. Give a positive number of multipoles.")

        smoothing = Smoothing.of(self.layout, width)
        covariance = smoothing.of_covariance(self.covariance)
        if self.is_joint:
            return self.with_pairs([pair.regularised(width) for pair in self.pairs.values()], covariance)

        def smoothed_term(term: Array | None) -> Array | None:
            return None if term is None else smoothing.of_covariance(term)

        offset = self.layout.split(smoothing.apply(self.layout.join(self.offset)))
        return replace(
            self,
            cl=self.layout.split(smoothing.apply(self.vector)),
            covariance=covariance,
            signal_covariance=smoothed_term(self.signal_covariance),
            noise_covariance=smoothed_term(self.noise_covariance),
            windows=Windows.from_matrix(smoothing.apply(self.windows.matrix())),
            offset={name: offset[name] for name in self.offset},
            components={},
            shares={},
        )

    def fingerprint(self) -> str:
        """A short digest that changes whenever the numbers that a likelihood uses do.

        It is part of the digest that Cobaya records for a chain, so it must be the same in every release.
        """
        factored = factored_covariance(self)
        sums = self.covariance.sum(axis=0) if factored is None else factored.estimator.sources.tensors.sum(axis=1)
        arrays = [self.edges, self.vector, sums, variances(self)]
        arrays += [windows_of(pair).dense.sum(axis=1) for pair in self._pairs or [self]]
        arrays += [*self.offset.values(), *self.fiducial.values()]
        digest = hashlib.sha256()
        for values in arrays:
            digest.update(np.asarray(values, "<f4").tobytes())
        return digest.hexdigest()[:16]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole.

        Parameters
        ----------
        path : str or path
            A new file, or a stored estimate to replace. Any other file is refused.
        """
        store.write(path, KIND, to_tree(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Estimate":
        """Read a file that `save` or the command `estimate` wrote, in this release or in an earlier one.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        Estimate
        """
        with store.read(path, KIND) as tree:
            return from_tree(tree)


# What an estimate is of


def _channel_pair(pair: Estimate) -> tuple[str, str]:
    """The two channels of an estimate of one pair. They are the same for one channel's own spectra."""
    return pair.channels[0], pair.channels[-1]


def _union_of(fields: Sequence[str]) -> str:
    return union(STOKES[name] for name in fields).name


def is_of_cmb(estimate: Estimate) -> bool:
    """Whether every channel of the estimate traces the CMB."""
    return set(estimate.tracers.values()) == {CMB}


def require_cmb(estimate: Estimate, what: str) -> None:
    """Refuse the feature `what`, which has a meaning only for the CMB, if any channel traces something else."""
    sky_of(estimate).require_cmb(what)


def sky_of(estimate: Estimate) -> SkyModel:
    """The estimate's fiducial sky, with each channel's tracer and fields."""
    stored = estimate.metadata.get(TRACERS_KEY, {})
    tracers = tuple(Tracer.from_json(stored[name]) if name in stored else Tracer() for name in estimate.channels)
    stokes = STOKES[estimate.fields]
    channel_fields = tuple(STOKES[fields] for fields in estimate.channel_fields.values())
    usual_fields = tuple(tracer.stokes(stokes) for tracer in tracers)
    return SkyModel(
        stokes,
        estimate.channels,
        estimate.fiducial,
        tracers=() if is_of_cmb(estimate) else tracers,
        channel_fields=() if channel_fields == usual_fields else channel_fields,
    )


def windows_of(pair: Estimate) -> Windows:
    """The windows of an estimate of one pair."""
    assert isinstance(pair.windows, Windows)
    return pair.windows


# The covariance, without making a dense one where it is factored


def factored_covariance(estimate: Estimate) -> FactoredCovariance | None:
    """The estimate's covariance in its factored form, if it has that."""
    covariance = vars(estimate)["covariance"]
    return covariance if isinstance(covariance, FactoredCovariance) else None


def variances(estimate: Estimate) -> Array:
    """The diagonal of the covariance, (n_rows,)."""
    factored = factored_covariance(estimate)
    return estimate.covariance.diagonal() if factored is None else factored.variances


def covariance_block(estimate: Estimate, rows: Array, columns: Array | None = None) -> Array:
    """Some rows and columns of the covariance. With no `columns`, the rows must rise, and the result may be a view."""
    factored = factored_covariance(estimate)
    if factored is not None:
        return factored.block(rows, rows if columns is None else columns)
    if columns is None:
        return submatrix(estimate.covariance, rows)
    return np.asarray(estimate.covariance[np.ix_(rows, columns)])


# Changed copies


def changed(estimate: Estimate, **changes: Any) -> Estimate:
    """`dataclasses.replace`, which leaves unmade whatever is made only when it is read."""
    unread = {name: vars(estimate)[name] for name in _DEFERRABLE}
    return replace(estimate, **(unread | changes))


def with_metadata(estimate: Estimate, **entries: Any) -> Estimate:
    """A copy of the estimate with these entries added to its metadata, and to that of its pairs."""
    metadata = {**estimate.metadata, **entries}
    pairs = tuple(changed(pair, metadata=metadata) for pair in estimate._pairs)
    return changed(estimate, metadata=metadata, _pairs=pairs)


def with_notes(estimate: Estimate, notes: Sequence[str]) -> Estimate:
    """A copy of the estimate with further warnings in its metadata. No warning is kept twice."""
    if not notes:
        return estimate
    all_notes = [*estimate.metadata.get("notes", []), *notes]
    return with_metadata(estimate, notes=list(dict.fromkeys(all_notes)))


def cut_to_ranges(pair: Estimate, ranges: Ranges) -> tuple[Estimate | None, Array]:
    """Cut an estimate of one pair to each spectrum's range of multipoles.

    Returns the cut estimate, which is None if no band is left, and the numbers of the rows that it keeps.
    """
    layout = pair.layout
    wanted = {name: ranges.span(spectrum, layout.bands) for name, spectrum in pair.spectra.items()}
    narrowed = layout.narrowed(wanted)
    rows = layout.locate(narrowed)
    if len(rows) == 0:
        return None, rows
    if len(rows) == len(layout):
        return pair, rows
    return _with_rows(pair, rows, narrowed.trimmed()), rows


def _with_channels_exchanged(pair: Estimate) -> Estimate:
    """The estimate of b x a, given that of a x b. The TE of one is the ET of the other."""
    old_kinds = list(pair.cl)
    # If both TE and ET are held, they change places, so that the kinds keep their usual order.
    new_kinds = [kind if kind[::-1] in old_kinds else kind[::-1] for kind in old_kinds]
    sources = {kind: kind[::-1] for kind in new_kinds}

    old_rows = np.arange(len(pair.layout))
    rows = np.concatenate([old_rows[pair.layout.rows[source]] for source in sources.values()])
    layout = Layout(pair.layout.bands, {kind: pair.layout.spans[source] for kind, source in sources.items()})
    spectrum_order = np.array([old_kinds.index(source) for source in sources.values()])
    return replace(
        _with_rows(pair, rows, layout, spectrum_order),
        channels=pair.channels[::-1],
        fiducial={kind: pair.fiducial[source] for kind, source in sources.items() if source in pair.fiducial},
        components={name: _with_channels_exchanged(component) for name, component in pair.components.items()},
    )


def _with_rows(pair: Estimate, rows: Array, layout: Layout, spectrum_order: Array | None = None) -> Estimate:
    """An estimate of one pair with these of its rows, in a new layout.

    If the layout has the spectra in another order, `spectrum_order` gives the old number of each.
    """
    block = np.ix_(rows, rows)
    offset = layout.split(pair.layout.join(pair.offset)[rows])
    return replace(
        pair,
        edges=layout.bands.edges,
        cl=layout.split(pair.vector[rows]),
        covariance=pair.covariance[block],
        signal_covariance=None if pair.signal_covariance is None else pair.signal_covariance[block],
        noise_covariance=None if pair.noise_covariance is None else pair.noise_covariance[block],
        windows=windows_of(pair).rearranged(rows, spectrum_order),
        offset={name: offset[name] for name in pair.offset},
        shares={name: share[rows] for name, share in pair.shares.items()},
        spans=_partial_spans(layout),
    )


def _partial_spans(layout: Layout) -> dict[str, range]:
    """The bands of each spectrum that does not have them all."""
    return {name: span for name, span in layout.spans.items() if len(span) < len(layout.bands)}


# Several pairs


def join_pairs(
    pairs: Sequence[Estimate],
    covariance: Any,
    channels: tuple[str, ...],
    fiducial: Mapping[str, Array],
    metadata: dict[str, Any],
) -> Estimate:
    """One estimate of several pairs of channels.

    Parameters
    ----------
    pairs
        The estimate of each pair. Each one's bands are a run of one common set. Their own covariances are ignored.
    covariance : (n_rows, n_rows) array or FactoredCovariance
        Over the rows of all the pairs, end to end.
    channels
        The names of all the channels.
    fiducial
        The spectra that the channels have in common, and those that any pair has for itself.
    metadata
        For the whole, and for each pair.
    """
    layouts_and_labels = []
    labels_with_offset = []
    for pair in pairs:
        layouts_and_labels.append((pair.layout, [spectrum.label for spectrum in pair.spectra.values()]))
        labels_with_offset += [pair.spectra[kind].label for kind in pair.offset]
    layout = Layout.joined(layouts_and_labels)
    vector = np.concatenate([pair.vector for pair in pairs])
    offset = layout.split(np.concatenate([pair.layout.join(pair.offset) for pair in pairs]))

    members = []
    for pair, rows in zip(pairs, _rows_of_pairs(pairs).values(), strict=True):
        member = changed(pair, covariance=_covariance_of_pair(covariance, pair, rows), metadata=metadata)
        members.append(with_own_fields(member))

    return Estimate(
        fields=_union_of([member.fields for member in members]),
        edges=layout.bands.edges,
        cl=layout.split(vector),
        covariance=covariance,
        signal_covariance=None,
        noise_covariance=None,
        windows=JointWindows(tuple(windows_of(pair) for pair in pairs)),
        fiducial=dict(fiducial),
        offset={label: offset[label] for label in labels_with_offset},
        metadata=metadata,
        channels=channels,
        spans=_partial_spans(layout),
        _pairs=tuple(members),
    )


def _covariance_of_pair(joint_covariance: Any, pair: Estimate, rows: slice) -> Any:
    """A pair's block of the covariance over all pairs. If that is factored, the pair has its own factored one."""
    if isinstance(joint_covariance, FactoredCovariance):
        return vars(pair)["covariance"]
    return joint_covariance[rows, rows]


def _rows_of_pairs(pairs: Sequence[Estimate]) -> dict[tuple[str, str], slice]:
    return consecutive_slices({_channel_pair(pair): len(pair.layout) for pair in pairs})


def with_own_fields(pair: Estimate) -> Estimate:
    """A pair whose `fields` are those of its own channels of the CMB. Other pairs of the analysis may have more."""
    tracers = pair.tracers
    cmb_fields = [fields for channel, fields in pair.channel_fields.items() if tracers[channel] == CMB]
    fields = _union_of(cmb_fields or [pair.fields])
    if fields == pair.fields:
        return pair
    components = {name: changed(component, fields=fields) for name, component in pair.components.items()}
    return changed(pair, fields=fields, components=components)


# Channels that all share one footprint


def factored_pairs(bands: FactoredBands, sky: SkyModel, metadata: dict[str, Any]) -> dict[Pair, Estimate]:
    """The estimate of each pair, whose covariance and windows are made when they are read."""
    estimator = bands.estimator
    length = estimator.rebinning.windows.lmax + 1
    has_noise = estimator.sources.is_noise.any()
    estimates = {}
    for pair, rows in consecutive_slices({pair: len(rows) for pair, rows in estimator.layouts.items()}).items():
        layout = estimator.layouts[pair].trimmed()
        deferred: dict[str, Any] = {
            "covariance": FactoredCovariance(estimator, (pair,)),
            "signal_covariance": FactoredCovariance(estimator, (pair,), SIGNAL) if has_noise else None,
            "noise_covariance": FactoredCovariance(estimator, (pair,), NOISE) if has_noise else None,
            "windows": FactoredWindows(estimator, pair),
        }
        estimates[pair] = Estimate(
            fields=sky.stokes_of(pair[0]).name,
            edges=layout.bands.edges,
            cl=layout.split(bands.vector[rows]),
            fiducial=resized_theory(sky.of(pair), length),
            offset={kind: offset for kind, offset in layout.split(bands.offset[rows]).items() if kind[0] == kind[1]},
            metadata=metadata,
            channels=tuple(sky.channels[channel] for channel in dict.fromkeys(pair)),
            spans=_partial_spans(layout),
            **deferred,
        )
    return estimates


def _factored_bands(pairs: Sequence[Estimate]) -> FactoredBands:
    """The inverse of `factored_pairs`."""
    factored = factored_covariance(pairs[0])
    assert factored is not None
    vector = np.concatenate([pair.vector for pair in pairs])
    offset = np.concatenate([pair.layout.join(pair.offset) for pair in pairs])
    return FactoredBands(factored.estimator, vector, offset)


def join_factored(factored: FactoredEstimate, metadata: dict[str, Any]) -> Estimate:
    """The estimate of all the pairs, with its covariance still factored."""
    sky = factored.sky
    hybrids = factored_pairs(factored.hybrid, sky, metadata)
    by_component = {name: factored_pairs(bands, sky, metadata) for name, bands in factored.components.items()}
    pairs = []
    for (pair, hybrid), rows in zip(hybrids.items(), _rows_of_pairs([*hybrids.values()]).values(), strict=True):
        components = {name: estimates[pair] for name, estimates in by_component.items() if pair in estimates}
        shares = {name: share[rows] for name, share in factored.shares.items()}
        pairs.append(changed(hybrid, components=components, shares=shares))
    covariance = FactoredCovariance(factored.hybrid.estimator, tuple(hybrids))
    return join_pairs(pairs, covariance, sky.channels, sky.theory, metadata)


def factors_of(estimate: Estimate) -> FactoredEstimate:
    """The inverse of `join_factored`."""
    pairs = list(estimate.pairs.values())
    components = {}
    for name in dict.fromkeys(name for pair in pairs for name in pair.components):
        components[name] = _factored_bands([pair.components[name] for pair in pairs if name in pair.components])
    shares = {name: np.concatenate([pair.shares[name] for pair in pairs]) for name in pairs[0].shares}
    return FactoredEstimate(_factored_bands(pairs), components, shares, sky_of(estimate))


# The stored file, which docs/reference/file-format.md describes


def _contents_to_tree(estimate: Estimate) -> store.Tree:
    if not estimate.is_joint:
        return pair_to_tree(estimate)
    if factored_covariance(estimate) is not None:
        return {"factored": factors_of(estimate).to_tree()}
    return {
        "channels": estimate.channels,
        "covariance": estimate.covariance,
        "fiducial": store.named(estimate.fiducial),
        "pairs": store.listed(pair_to_tree(pair, with_covariance=False) for pair in estimate.pairs.values()),
    }


def to_tree(estimate: Estimate) -> store.Tree:
    """An estimate of one pair or of several, as it is stored."""
    tree = {**_contents_to_tree(estimate), "metadata": store.Json(estimate.metadata)}
    if estimate.first_fiducial:
        tree["first_fiducial"] = store.named(estimate.first_fiducial)
    return tree


def _contents_from_tree(tree: Mapping[str, Any]) -> Estimate:
    metadata = tree["metadata"]
    if "factored" in tree:
        return join_factored(FactoredEstimate.from_tree(tree["factored"]), metadata)
    if "pairs" not in tree:
        return pair_from_tree(tree, metadata)
    covariance = tree["covariance"]  # `join_pairs` gives each pair its block
    pairs = [pair_from_tree(pair, metadata, covariance) for pair in tree["pairs"].values()]
    return join_pairs(pairs, covariance, tuple(tree["channels"]), store.by_name(tree["fiducial"]), metadata)


def from_tree(tree: Mapping[str, Any]) -> Estimate:
    """The estimate that `to_tree` stored."""
    return changed(_contents_from_tree(tree), first_fiducial=store.by_name(tree.get("first_fiducial", {})))


def pair_to_tree(pair: Estimate, with_covariance: bool = True) -> store.Tree:
    """An estimate of one pair as it is stored, without its metadata."""
    # One channel with a foreground model has two fiducials: the CMB under kinds, and its whole sky under labels.
    fiducial = {}
    with_foregrounds = {}
    for key, cl in pair.fiducial.items():
        channel_names, _, kind = key.rpartition(" ")
        if channel_names:
            with_foregrounds[kind] = cl
        else:
            fiducial[kind] = cl

    components = [{"name": name, **pair_to_tree(component)} for name, component in pair.components.items()]
    tree = {
        "fields": pair.fields,
        "channels": pair.channels,
        "edges": pair.edges,
        "spans": store.Json({name: [span.start, span.stop] for name, span in pair.spans.items()}),
        "cl": pair.cl,
        "signal_covariance": pair.signal_covariance,
        "noise_covariance": pair.noise_covariance,
        "fiducial": fiducial,
        "offset": pair.offset,
        "windows": vars(windows_of(pair)),
        "components": store.listed(components),
        "shares": store.named(pair.shares),
    }
    if with_foregrounds:
        tree["with_foregrounds"] = with_foregrounds
    if with_covariance:
        tree["covariance"] = pair.covariance
    return tree


def pair_from_tree(tree: Mapping[str, Any], metadata: dict[str, Any], covariance: Array | None = None) -> Estimate:
    """The estimate that `pair_to_tree` stored. Give the `covariance` if it was stored without one."""
    channels = tuple(tree["channels"])
    fiducial = dict(tree["fiducial"])
    for kind, cl in tree.get("with_foregrounds", {}).items():
        fiducial[Spectrum(channels[0], channels[-1], kind).label] = cl
    components = {entry["name"]: pair_from_tree(entry, metadata) for entry in tree["components"].values()}
    return Estimate(
        fields=tree["fields"],
        edges=tree["edges"],
        cl=tree["cl"],
        covariance=tree["covariance"] if covariance is None else covariance,
        signal_covariance=tree["signal_covariance"],
        noise_covariance=tree["noise_covariance"],
        windows=Windows(**tree["windows"]),
        fiducial=fiducial,
        offset=tree["offset"],
        components=components,
        shares=store.by_name(tree["shares"]),
        metadata=metadata,
        channels=channels,
        spans={name: range(start, stop) for name, (start, stop) in tree["spans"].items()},
    )
