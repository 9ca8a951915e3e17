"""A map's noise model: the sum of the terms that its settings describe."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, resized
from ...errors import InputError
from ...galaxies.counts import Counts
from ...galaxies.self_pairs import SelfPairs
from ...io.maps.map_columns import WantedColumns
from ...io.maps.map_file import require_good
from ...io.tables.spectra import require_lmax
from ...noise.forms import Noise
from ...spectra.tracers import CMB
from ...sphere.pixels.grids import PixelGrid
from ...sphere.stokes import Stokes
from .. import schema
from ..fiducial.spectra import load_spectra
from ..grids.sky_grid import MapEntry, in_own_file, is_iau
from ..maps.beams import averaging_window
from ..sections import as_json
from .noise_covariance import load_covariance
from .noise_maps import load_hits, load_variances, unweighted_pixels, variance_unit

_ROUNDING = 1e-6  # of variances in single precision
# N_l that was misread as D_l falls as l^-2. Real noise spectra are taken to fall more slowly than this power.
_STEEPEST_FALL = 1.7


def noise_spec(spec: schema.Observed, spin: int) -> tuple[schema.NoiseSettings | None, bool]:
    """The setting that governs one field, and whether that setting describes temperature."""
    if spec.noise is None:
        return None, False
    if getattr(spec, "tracer", CMB) != CMB:
        return spec.noise.temperature, not spin
    if spin and spec.noise.polarisation is not None:
        return spec.noise.polarisation, False
    if spec.noise.temperature is None:
        raise InputError("it has 'polarisation' but no 'temperature'. Add that, if only as 'temperature: none'.")
    return spec.noise.temperature, True


def _continued_flat(cl: Array, lmax: int) -> Array:
    """A spectrum cut at `lmax`, or held at its last value up to there."""
    continued = resized(cl, lmax + 1).copy()
    continued[len(cl) :] = cl[-1]
    return continued


@dataclass(frozen=True, eq=False)
class NoiseReader:
    """Reads the noise of one map. `record` takes a key under `noise`, and what was read under it."""

    entry: MapEntry
    stokes: Stokes
    averaged_from: int | None
    record: Callable[[str, object], None]

    def hits(self) -> list[Array | None]:
        """For each field, the inverse of each pixel's variance, in units of that at the mean hit count."""
        hits: list[Array | None] = []
        previous = None
        for spin, _ in self.stokes.spins:
            settings, _ = noise_spec(self.entry.spec, spin)
            if settings is None or settings.hits is None:
                hits.append(None)
            elif settings is previous:
                hits.append(hits[-1])
            else:
                hits.append(load_hits(settings.hits, self.entry, self.averaged_from or self.entry.nside, self.record))
            previous = settings
        return hits

    def _letters(self, of_temperature: bool) -> str:
        """The Stokes parameters that one setting of the noise describes, with P for Q and U alone."""
        if not of_temperature:
            return "P"
        return self.stokes.name if self.entry.spec.noise and self.entry.spec.noise.polarisation is None else "T"

    def gaps(self, spin: int, hits: Array | None) -> dict[str, Array]:
        """A field's unobserved pixels, by the words for what shows them."""
        if hits is not None:
            return {"have no hits": hits == 0}
        settings, of_temperature = noise_spec(self.entry.spec, spin)
        if settings is None:
            return {}
        unweighted = unweighted_pixels(settings, self.entry, self._letters(of_temperature), spin)
        return {} if unweighted is None else {"have an inverse variance of zero": unweighted}

    def _polarisation_factor(self) -> float:
        """The variance of Q and of U over that of T."""
        if self.stokes.name == "QU" and self.entry.spec.noise and self.entry.spec.noise.is_plain:
            raise InputError(
                "the fields are QU, and this level could be theirs or that of T. Write 'noise: {polarisation: {...}}' "
                "if it is the noise of Q and of U, or 'noise: {temperature: {...}}' if theirs is sqrt(2) times it."
            )
        return 2.0

    def _variances(self, spin: int, mask: Array) -> Noise:
        """A field's white noise from a file of variances. Bad pixels, which must be masked, get the mean."""
        settings, of_temperature = noise_spec(self.entry.spec, spin)
        assert settings is not None
        columns, name = load_variances(settings, self.entry, self._letters(of_temperature))
        anisotropy = None
        if not spin:
            variance = columns["TT"]
        elif "UU" in columns:
            variance = (columns["QQ"] + columns["UU"]) / 2
            anisotropy = np.array([columns["QQ"] - variance, columns.get("QU", np.zeros(mask.size))])
        else:
            variance = columns["QQ"] if "QQ" in columns else self._polarisation_factor() * columns["TT"]

        least_variance = 0 if anisotropy is None else np.hypot(*anisotropy) * (1 - _ROUNDING)
        is_good = variance >= least_variance
        require_good(variance, mask, self.entry.grid.pixels, f"the variance in {name}", is_good)
        variance = np.where(is_good, variance, variance[is_good].mean()).astype(np.float32)
        self.record("variance", variance)
        if anisotropy is None:
            return Noise(variance)
        anisotropy = np.where(is_good, anisotropy, 0).astype(np.float32)
        self.record("variance", anisotropy)
        return Noise(variance, anisotropy if anisotropy.any() else None)

    def _spectrum(self, spec: schema.SpectrumFile, rows: str, of_temperature: bool, lmax: int, top: int) -> Array:
        """N_l, (nrows, top + 1), of the rows "t" or "eb". The table must reach `lmax`."""
        kinds = [2 * letter for letter in rows]
        spectra = load_spectra(spec, self.entry.grid.folder, kinds)
        cls = dict(spectra.cl)
        if rows != "t" and "ee" not in cls and "tt" in cls:
            cls["ee"] = cls["tt"] * (self._polarisation_factor() if of_temperature else 1)
        if kinds[0] not in cls:
            raise InputError(f"{spectra.name} has no {kinds[0].upper()}. Add it.")

        by_row = [cls.get(kind, cls[kinds[0]]) for kind in kinds]
        for cl in by_row:
            require_lmax(spectra.name, cl, lmax)
            if cl.min() < 0:
                raise InputError(
                    f"{spectra.name} is negative at l = {np.argmax(cl < 0)}. Give a smooth noise spectrum."
                )
        if spectra.is_file and spectra.assumed_form == "dl" and _falls_as_misread_cl(by_row[0], lmax):
            raise InputError(
                f"{spectra.name} should hold D_l = l (l + 1) N_l / 2 pi, but it does not rise with l, as N_l itself "
                "would not. Say which with {file: ..., holds: cl} or 'holds: dl'."
            )
        table = np.array([_continued_flat(cl, top) for cl in by_row])
        self.record("spectrum", table)
        return table

    def counts(self, mask: Array) -> Counts | None:
        """What the map's counts are expected to be, if it holds any."""
        return None

    def self_pairs(self, mask: Array, noise: Noise, counts: Counts | None) -> SelfPairs | None:
        """The noise that the map's own objects leave in it, if it has any and they are known."""
        return None

    def covariance(self, masks: tuple[Array, ...]) -> Array | None:
        """The dense part of the noise: the sum of every term's."""
        split = self.entry.spec.noise
        parts = [] if split is None else [part for part in (split.temperature, split.polarisation) if part]
        total = None
        for settings in parts:
            observed = _MapReader(self, settings, masks, spans_all_fields=len(parts) == 1)
            for term in settings.terms():
                matrix = term.dense_noise(settings, observed)
                if matrix is not None:
                    observed.require_all_fields()
                    self.record("covariance", matrix)
                    total = matrix if total is None else total + matrix
        return total

    def read(self, masks: tuple[Array, ...], hits: list[Array | None], lmax: int, top: int) -> list[Noise]:
        """Each field's stated noise to the multipole `top`, but for the dense part. Tables must reach `lmax`.

        A field whose noise is to be measured has none yet.
        """
        noises = []
        for (spin, rows), mask, field_hits in zip(self.stokes.spins, masks, hits, strict=True):
            reader = _FieldReader(self, spin, self.stokes.harmonics[rows], mask, field_hits, top, lmax)
            noises.append(reader.sum_of_terms())
        return noises


def _falls_as_misread_cl(cl: Array, lmax: int) -> bool:
    first = max(2, lmax // 8)
    middle = max(3, lmax // 2)
    return lmax > 3 and bool(cl[middle] < cl[first] * (first / middle) ** _STEEPEST_FALL)


@dataclass(frozen=True, eq=False)
class _MapReader:
    """The `NoisyMap` that the terms are given."""

    reader: NoiseReader
    settings: schema.NoiseSettings
    masks: tuple[Array, ...]
    spans_all_fields: bool

    def require_all_fields(self) -> None:
        if not self.spans_all_fields:
            raise InputError("a covariance spans all the fields. Give it directly under 'noise'.")

    def read_covariance(self, file: schema.MapFile) -> Array:
        entry, stokes = self.reader.entry, self.reader.stokes
        self.require_all_fields()
        entry.grid.require_healpix("covariance")
        matrix, name, units = load_covariance(file, stokes, self.masks, entry.grid, entry.header)
        matrix *= variance_unit(self.settings, entry, units, name, isinstance(file.file, str), (2,))
        if "U" in stokes.name and is_iau(entry, file.polarisation_convention):
            u_values = slice(-self.masks[0].size, None)
            matrix[u_values] *= -1
            matrix[:, u_values] *= -1
        return matrix


@dataclass(frozen=True, eq=False)
class _FieldReader:
    """The `NoisyField` that the terms are given."""

    reader: NoiseReader
    spin: int
    rows: str  # "t" or "eb"
    mask: Array
    hits: Array | None
    lmax: int
    needed_lmax: int  # which a table must reach

    @property
    def nrows(self) -> int:
        return len(self.rows)

    @property
    def is_cmb(self) -> bool:
        return self.reader.entry.tracer == CMB

    @property
    def grid(self) -> PixelGrid:
        return self.reader.entry.grid.pixels

    @property
    def file_nside(self) -> int:
        return self.reader.entry.nside

    @property
    def _is_of_temperature(self) -> bool:
        return noise_spec(self.reader.entry.spec, self.spin)[1]

    def variance_factor(self) -> float:
        return self.reader._polarisation_factor() if self.spin and self._is_of_temperature else 1.0

    def averaging_window(self) -> Array:
        return averaging_window(self.reader.entry, self.lmax, self.spin)

    def read_map(self, file: schema.MapFile) -> Array:
        entry = self.reader.entry
        loaded = entry.grid.read(in_own_file(file, entry), WantedColumns([], [["weight"]], any_name=True), np.float32)
        values = entry.grid.resampled(loaded.values)[0]
        require_good(values, self.mask, self.grid, loaded.header.name)
        values = np.nan_to_num(values)
        self.reader.record("maps", values)
        return values

    def read_variances(self) -> Noise:
        return self.reader._variances(self.spin, self.mask)

    def read_spectrum(self, file: schema.SpectrumFile) -> Array:
        return self.reader._spectrum(file, self.rows, self._is_of_temperature, self.needed_lmax, self.lmax)

    def record(self, name: str, value: object) -> None:
        self.reader.record(name, value)

    def sum_of_terms(self) -> Noise:
        settings, _ = noise_spec(self.reader.entry.spec, self.spin)
        total = Noise()
        if settings is None:
            return total
        keys_in_use: dict[str, object] = {}
        for term in settings.terms():
            noise = term.field_noise(settings, self, total)
            if not noise.is_zero:
                keys_in_use |= _plain_settings(settings, term.model_fields)
                total += noise
        # The same numbers may be meant for another field, or be doubled for Q and U.
        if keys_in_use and self.spin and self._is_of_temperature:
            keys_in_use["from temperature"] = True
        self.record(f"terms.{self.rows}", keys_in_use)
        return total


def _plain_settings(settings: schema.NoiseSettings, keys: Iterable[str]) -> dict[str, object]:
    """The values of the `keys` that the user gave, as JSON. A file is recorded by its contents, and not by its name."""
    values: dict[str, object] = {}
    for key in settings.model_fields_set.intersection(keys):
        value = getattr(settings, key)
        values[key] = "file" if isinstance(value, schema.MapFile | schema.SpectrumFile) else as_json(value)
    return values
