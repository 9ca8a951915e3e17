"""A power spectrum estimate with all that a likelihood needs."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, end_to_end
from ..errors import InputError, under
from ..model.sky import SkyModel
from ..spectra.bands import Bands
from ..spectra.channels import UNNAMED, Spectrum, find_channel
from ..spectra.layout import Layout
from ..spectra.ranges import Ranges
from ..spectra.theory import Theory, completed, dl_factor
from ..spectra.theory_checks import ConventionCheck
from ..spectra.tracers import CMB, KEY, Tracer
from ..sphere.stokes import STOKES
from .dipole import Dipole
from .windows import JointWindows, Windows


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Band powers C_b, of one pair of channels or of several. The CMB is in uK, and other tracers have no unit.

    Vectors and matrices run over the spectra of `cl`, and within each over its bands. The dicts have a value for
    every band, which is NaN outside a spectrum's range. Their keys are such as "te" for one pair, and
    "100 x 143 te" for several. A pair that is not of the CMB alone has "0" in place of "t".

    One pair's covariance is the sum of a signal, a noise and a signal-noise term, and the first two are kept unless
    there is no noise. Those terms, the components and the shares belong to a pair: see `pair`.
    """

    fields: str  # T, QU or TQU: of the CMB, or else the spins of the other tracers
    edges: Array  # band b holds edges[b] <= l < edges[b + 1]
    cl: dict[str, Array]
    covariance: Array  # at the fiducial
    signal_covariance: Array | None
    noise_covariance: Array | None
    windows: Windows | JointWindows
    fiducial: dict[str, Array]  # a theory, up to windows.lmax
    offset: dict[str, Array]  # for tt, ee and bb: each band's variance scales as (C_b + offset_b)^2
    components: dict[str, "Estimate"] = field(default_factory=dict)
    shares: dict[str, Array] = field(default_factory=dict)  # each component's part of each row; they sum to 1
    metadata: dict[str, Any] = field(default_factory=dict)  # JSON: settings, fingerprints, notes
    channels: tuple[str, ...] = (UNNAMED,)
    spans: dict[str, range] = field(default_factory=dict)  # the bands of each spectrum that lacks some
    _pairs: tuple["Estimate", ...] = ()  # of several pairs: each one, but for its band powers and covariance

    def __repr__(self) -> str:
        channels = f"channels {', '.join(self.channels)}" + f"; {self.fields}" * is_of_cmb(self)
        held = channels if self.is_joint else ", ".join(self.layout.held)
        return f"Estimate({held}; {len(self.ell)} bands over l = {self.edges[0]}-{self.edges[-1] - 1})"

    @property
    def is_joint(self) -> bool:
        """Whether it is made of the estimates of pairs."""
        return bool(self._pairs)

    @cached_property
    def layout(self) -> Layout:
        return Layout(Bands(self.edges), {name: self.spans.get(name, range(len(self.edges) - 1)) for name in self.cl})

    @cached_property
    def spectra(self) -> dict[str, Spectrum]:
        """What each key of `cl` stands for."""
        if self.is_joint:
            return {spectrum.label: spectrum for pair in self._pairs for spectrum in pair.spectra.values()}
        return {kind: Spectrum(self.channels[0], self.channels[-1], kind, is_of_cmb(self)) for kind in self.cl}

    @property
    def tracers(self) -> dict[str, str]:
        """Each channel's: "cmb", "counts", "density", "convergence" or "shear"."""
        stored = self.metadata.get(KEY, {})
        return {name: stored[name]["kind"] if name in stored else CMB for name in self.channels}

    @property
    def dipoles(self) -> dict[str, Dipole]:
        """With `dipole: keep`, that of each channel of spin 0 but the CMB's. Splits have "name[0]", "name[1]", ..."""
        stored = self.metadata.get("dipoles", {})
        return {key: Dipole.from_json(one) for key, one in stored.items() if one["channel"] in self.channels}

    @property
    def ell(self) -> Array:
        """The multipole, or the centre, of each band."""
        return self.layout.bands.centres

    @property
    def vector(self) -> Array:
        """The spectra end to end, in the order of `covariance`."""
        return self.layout.join(self.cl)

    @property
    def errors(self) -> dict[str, Array]:
        """The standard deviation of each band at the fiducial."""
        return self.layout.split(np.sqrt(self.covariance.diagonal()))

    @cached_property
    def pair_rows(self) -> dict[tuple[str, str], slice]:
        """The rows of each pair of channels."""
        return end_to_end({(p.channels[0], p.channels[-1]): len(p.layout) for p in self._pairs or (self,)})

    @property
    def pairs(self) -> dict[tuple[str, str], "Estimate"]:
        """The estimate of each pair of channels, in the order of `vector`."""
        if not self.is_joint:
            return dict.fromkeys(self.pair_rows, self)
        vector = self.vector
        return {
            names: replace(pair, cl=pair.layout.split(vector[rows]), covariance=self.covariance[rows, rows])
            for (names, rows), pair in zip(self.pair_rows.items(), self._pairs, strict=True)
        }

    def pair(self, first: str, second: str) -> "Estimate":
        """The estimate of two channels, or of one with itself. Its "te" is T of the first with E of the second."""
        with under("pair"):
            names = find_channel(first, self.channels), find_channel(second, self.channels)
        pairs = self.pairs
        if names in pairs:
            return pairs[names]
        if names[::-1] in pairs:
            return _reversed(pairs[names[1], names[0]])
        held = ", ".join(" x ".join(pair) for pair in pairs)
        raise InputError(f"The estimate does not hold {' x '.join(names)}. Choose from: {held}.")

    def with_vector(self, vector: Array) -> "Estimate":
        """The same estimate with other band powers, given in the order of `vector`."""
        if str(getattr(vector, "unit", None) or "") not in ("", "uK2"):
            raise InputError(f"The vector is in {getattr(vector, 'unit', None)}. Give plain C_l, with the CMB in uK.")
        if np.size(vector) != len(self.layout):
            raise InputError(f"The vector has {np.size(vector)} values. Give {len(self.layout)}, as in `vector`.")
        return replace(self, cl=self.layout.split(np.ravel(vector)))

    @cached_property
    def _check_conventions(self) -> ConventionCheck:
        return ConventionCheck(self.fiducial, self.spectra.values(), int(self.edges[-1] - 1))

    def mean(self, theory: Theory) -> Array:
        """`predict`, in the order of `vector`."""
        sizes = {"lmax": int(self.edges[-1] - 1), "length": self.windows.lmax + 1}
        channels = self.channels if self.is_joint else None
        spectra = completed(theory, self.fiducial, self.spectra, **sizes, needed=None, channels=channels)
        self._check_conventions(theory)
        return self.windows.apply(np.array(list(spectra.values())))

    def predict(self, theory: Theory) -> dict[str, Array]:
        """The expected value of `cl` under a theory, through the exact windows.

        The theory reaches at least the last band. Where it ends below the windows do, the fiducial stands in for the
        rest. TB and EB are zero unless it has them. A key such as "100 x 143 tt" gives one pair its own spectrum.
        """
        return self.layout.split(self.mean(theory))

    def regularised(self, width: float | None = None) -> "Estimate":
        """R C of equation 13: D_l smoothed by exp(-|l - l'| / width), with its covariance and windows.

        It removes the band-to-band scatter of a large cut. R is invertible, so no information is
        lost. The default width is that of one band.
        """
        width = float(np.median(np.diff(self.edges))) if width is None else width
        if not 0 < width < np.inf:
            raise InputError(f"width is {width}. Give a positive number of multipoles.")
        layout = self.layout
        kernels = {name: _smoothing(layout.bands_of(name).centres, width) for name in layout.held}

        def smooth(rows: Array) -> Array:
            return np.concatenate([np.tensordot(kernel, rows[layout.rows[n]], 1) for n, kernel in kernels.items()])

        def both_sides(matrix: Array | None) -> Any:
            return None if matrix is None else smooth(smooth(matrix).T)

        if self.is_joint:
            return self.with_pairs([p.regularised(width) for p in self.pairs.values()], both_sides(self.covariance))
        offset = layout.split(smooth(layout.join(self.offset)))
        return replace(
            self.with_vector(smooth(self.vector)),
            covariance=both_sides(self.covariance),
            signal_covariance=both_sides(self.signal_covariance),
            noise_covariance=both_sides(self.noise_covariance),
            windows=Windows.from_matrix(smooth(self.windows.matrix())),
            offset={name: offset[name] for name in self.offset},
            components={},
            shares={},
        )

    def with_pairs(self, pairs: Sequence["Estimate"], covariance: Array) -> "Estimate":
        """The estimate with each of `pairs` changed, and with this covariance over all of them."""
        if not self.is_joint:
            return replace(pairs[0], covariance=covariance)
        return joined(pairs, covariance, self.channels, self.fiducial, self.metadata)

    def fingerprint(self) -> str:
        """A short digest that changes whenever the numbers that a likelihood uses do."""
        digest = hashlib.sha256()
        sums = [self.covariance.sum(axis=0), self.covariance.diagonal()]
        sums += [windows_of(pair).dense.sum(axis=1) for pair in self._pairs or (self,)]
        for values in (self.edges, self.vector, *sums, *self.offset.values(), *self.fiducial.values()):
            digest.update(np.asarray(values, "<f4").tobytes())
        return digest.hexdigest()[:16]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        from ..store.stored_estimate import save_estimate

        save_estimate(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Estimate":
        """Read a file written by `save`."""
        from ..store.stored_estimate import load_estimate

        return load_estimate(path)


def is_of_cmb(estimate: Estimate) -> bool:
    """Whether all its channels are."""
    return set(estimate.tracers.values()) == {CMB}


def require_cmb(estimate: Estimate, what: str) -> None:
    sky_of(estimate).require_cmb(what)


def sky_of(estimate: Estimate) -> SkyModel:
    """Its fiducial sky."""
    stored = estimate.metadata.get(KEY, {})
    tracers = tuple(Tracer.from_json(stored[name]) if name in stored else Tracer() for name in estimate.channels)
    return SkyModel(
        STOKES[estimate.fields], estimate.channels, estimate.fiducial, () if is_of_cmb(estimate) else tracers
    )


def windows_of(pair: Estimate) -> Windows:
    """The windows of an estimate of one pair."""
    assert isinstance(pair.windows, Windows)
    return pair.windows


def _smoothing(ell: Array, width: float) -> Array:
    """R, which averages D_l and acts on C_l."""
    kernel = np.exp(-np.abs(ell[:, None] - ell) / width)
    return np.asarray(kernel * dl_factor(ell) / (dl_factor(ell) * kernel.sum(axis=1))[:, None])


def with_metadata(estimate: Estimate, **entries: Any) -> Estimate:
    metadata = {**estimate.metadata, **entries}
    pairs = tuple(replace(pair, metadata=metadata) for pair in estimate._pairs)
    return replace(estimate, metadata=metadata, _pairs=pairs)


def with_notes(estimate: Estimate, notes: Sequence[str]) -> Estimate:
    """The estimate with further warnings in its metadata."""
    if not notes:
        return estimate
    return with_metadata(estimate, notes=list(dict.fromkeys([*estimate.metadata.get("notes", []), *notes])))


def joined(
    pairs: Sequence[Estimate],
    covariance: Array,
    channels: tuple[str, ...],
    fiducial: Mapping[str, Array],
    metadata: dict[str, Any],
) -> Estimate:
    """One estimate from those of pairs whose bands are runs of one set, and the covariance over all of them."""
    layout = Layout.joined((pair.layout, [one.label for one in pair.spectra.values()]) for pair in pairs)
    offsets = [pair.spectra[kind].label for pair in pairs for kind in pair.offset]
    rows = end_to_end({pair: len(pair.layout) for pair in pairs})
    offset = layout.split(np.concatenate([pair.layout.join(pair.offset) for pair in pairs]))
    return Estimate(
        fields=pairs[0].fields,
        edges=layout.bands.edges,
        cl=layout.split(np.concatenate([pair.vector for pair in pairs])),
        covariance=covariance,
        signal_covariance=None,
        noise_covariance=None,
        windows=JointWindows(tuple(map(windows_of, pairs))),
        fiducial=dict(fiducial),
        offset={name: offset[name] for name in offsets},
        metadata=metadata,
        channels=channels,
        spans={name: span for name, span in layout.spans.items() if len(span) < len(layout.bands)},
        _pairs=tuple(replace(pair, covariance=covariance[own, own], metadata=metadata) for pair, own in rows.items()),
    )


def _with_rows(pair: Estimate, rows: Array, layout: Layout, order: Array | None = None) -> Estimate:
    """A pair's estimate with these of its rows, laid out anew. `order` gives the old number of each spectrum."""

    def block(matrix: Array | None) -> Any:
        return None if matrix is None else matrix[np.ix_(rows, rows)]

    offset = layout.split(pair.layout.join(pair.offset)[rows])
    return replace(
        pair,
        edges=layout.bands.edges,
        cl=layout.split(pair.vector[rows]),
        covariance=block(pair.covariance),
        signal_covariance=block(pair.signal_covariance),
        noise_covariance=block(pair.noise_covariance),
        windows=windows_of(pair).rearranged(rows, order),
        offset={name: offset[name] for name in pair.offset},
        shares={name: share[rows] for name, share in pair.shares.items()},
        spans={name: span for name, span in layout.spans.items() if len(span) < len(layout.bands)},
    )


def _reversed(pair: Estimate) -> Estimate:
    """A pair's estimate with its two channels exchanged."""
    held, old = list(pair.cl), pair.layout
    names = [name if name[::-1] in held else name[::-1] for name in held]
    rows = np.concatenate([np.arange(len(old))[old.rows[name[::-1]]] for name in names])
    layout = Layout(old.bands, {name: old.spans[name[::-1]] for name in names})
    return replace(
        _with_rows(pair, rows, layout, np.array([held.index(name[::-1]) for name in names])),
        channels=pair.channels[::-1],
        fiducial={name: pair.fiducial[name[::-1]] for name in names if name[::-1] in pair.fiducial},
        components={name: _reversed(component) for name, component in pair.components.items()},
    )


def within(pair: Estimate, ranges: Ranges) -> tuple[Estimate | None, Array]:
    """A pair's estimate cut to each spectrum's range, or None if nothing is left; and the rows that it keeps."""
    old = pair.layout
    cut = old.narrowed({name: ranges.span(spectrum, old.bands) for name, spectrum in pair.spectra.items()})
    rows = old.locate(cut)
    if len(rows) in (0, len(old)):
        return pair if len(rows) else None, rows
    first, last = int(cut.band.min()), int(cut.band.max())
    spans = {name: range(s.start - first, s.stop - first) if s else s for name, s in cut.spans.items()}
    return _with_rows(pair, rows, Layout(old.bands.select(range(first, last + 1)), spans)), rows
