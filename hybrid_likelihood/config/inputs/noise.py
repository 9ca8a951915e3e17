"""A map's noise model, from its settings."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, resized
from ...errors import AnalysisWarning, InputError, under
from ...io.map_file import Header, Loaded, by_name, require_good
from ...io.spectra import require_lmax
from ...io.units import IN_UK, agreed_unit
from ...model.field import Noise, variance_by_hits
from ...model.scan import planck_like_hits
from ...sphere.stokes import Stokes
from .. import schema
from .noise_covariance import load_covariance
from .sky_grid import SkyGrid, is_planck_like
from .spectra import load_spectra

_POLARISED = ["QQ", "QU", "UU"]


def noise_spec(spec: schema.Observed, spin: int) -> tuple[schema.Noise | None, bool]:
    """The setting that governs one field, and whether it describes temperature."""
    if spec.noise is None:
        return None, False
    if spin and spec.noise.polarisation is not None:
        return spec.noise.polarisation, False
    if spec.noise.temperature is None:
        raise InputError("it has 'polarisation' but no 'temperature'. Add that, if only as 'temperature: none'.")
    return spec.noise.temperature, True


@dataclass(frozen=True, eq=False)
class NoiseReader:
    """Reads the noise of one map. `record` takes a key and what was read under it."""

    entry: schema.Observed
    header: Header | None  # of the map's own file
    stokes: Stokes
    grid: SkyGrid
    record: Callable[[str, object], None]

    def _own(self, spec: schema.MapFile) -> schema.MapFile:
        """A column with no file lies in the map's own file."""
        if spec.file is not None:
            return spec
        keys = ("file", "hdu", "ordering", "polarisation_convention")
        return spec.model_copy(update={k: getattr(self.entry, k) for k in keys if getattr(spec, k) is None})

    def _unit(self, noise: schema.Noise, in_headers: list[str], name: str, is_file: bool) -> float:
        """The factor that takes a variance to uK^2."""
        with under(name):
            unit = agreed_unit(noise.unit, in_headers, 2)
        if unit is None and is_file and self.entry.unit != "uK" and (self.entry.unit or self.entry.file is not None):
            raise InputError(f"{name} does not give the unit of its variances. Add 'unit: K', 'mK' or 'uK' to 'noise'.")
        return IN_UK[unit or "uK"] ** 2

    def _is_iau(self, own: str | None) -> bool:
        return (own or self.entry.polarisation_convention or (self.header and self.header.convention)) == "iau"

    def hits(self) -> list[Array | None]:
        """For each field, the hit counts over their mean in the observed pixels."""
        out: dict[int, Array | None] = {}
        specs = [noise_spec(self.entry, spin)[0] for spin, _ in self.stokes.spins]
        for noise in specs:
            if id(noise) in out:
                continue
            if noise is None or noise.hits is None:
                out[id(noise)] = None
            elif is_planck_like(noise.hits):
                out[id(noise)] = planck_like_hits(self.grid.nside, self.grid.frame)
                self.record("hits", f"planck_like, {self.grid.frame}")
            else:
                loaded = self.grid.read(self._own(noise.hits), by_name(["hits"]), np.float32)
                hits = np.nan_to_num(loaded.values[0], copy=False)
                if len(loaded.values) > 1 or hits.min() < 0 or not hits.any():
                    raise InputError(
                        f"the hits of {loaded.header.name} run from {hits.min():g} to {hits.max():g}. Give one "
                        "column of counts, which cannot be negative or all zero."
                    )
                self.record("hits", hits)
                out[id(noise)] = hits / np.float32(hits.sum(dtype=float) / np.count_nonzero(hits))
        return [out[id(noise)] for noise in specs]

    def _variance_rows(self, noise: schema.Noise, with_temperature: bool) -> tuple[Loaded, list[str]]:
        """The maps in uK^2, and what each row is."""
        assert noise.variance is not None
        layouts = [["TT"]]
        if "Q" in self.stokes.name:
            polarised = [_POLARISED, ["QQ", "UU"]]
            if not with_temperature:
                layouts = [*polarised, ["QQ"]]
            elif self.entry.noise is not None and self.entry.noise.polarisation is None:
                layouts = [(["TT"] if "T" in self.stokes.name else []) + kinds for kinds in polarised] + layouts
        choose = by_name(*layouts, counts=[len(kinds) for kinds in layouts])
        loaded = self.grid.read(self._own(noise.variance), choose, float)
        kinds = next((kinds for kinds in layouts if len(kinds) == len(loaded.values)), None)
        if kinds is None:
            options = " or ".join(f"[{', '.join(kinds)}]" for kinds in layouts)
            raise InputError(f"variance: column is {noise.variance.column}. Give the columns of {options}.")
        loaded.values[:] *= self._unit(noise, loaded.units, loaded.header.name, loaded.header.is_file)
        if "QU" in kinds and self._is_iau(loaded.header.convention):
            loaded.values[kinds.index("QU")] *= -1
        return loaded, kinds

    def _variance(
        self, noise: schema.Noise, spin: int, of_temperature: bool, mask: Array
    ) -> tuple[Array, Array | None]:
        loaded, kinds = self._variance_rows(noise, of_temperature)
        rows, anisotropy = dict(zip(kinds, loaded.values, strict=True)), None
        if spin and "UU" in rows:
            white = (rows["QQ"] + rows["UU"]) / 2
            anisotropy = np.array([rows["QQ"] - white, rows.get("QU", np.zeros(mask.size))])
        elif spin and "QQ" not in rows:
            white = self._doubling() * rows["TT"]
        else:
            white = rows["QQ" if spin else "TT"]
        good = white >= (0 if anisotropy is None else np.hypot(*anisotropy) * (1 - 1e-6))
        require_good(white, mask, f"the variance in {loaded.header.name}", good)
        white = np.where(good, white, white[good].mean()).astype(np.float32)
        self.record("variance", white)
        if anisotropy is not None:
            anisotropy = np.where(good, anisotropy, 0).astype(np.float32)
            self.record("variance", anisotropy)
        return white, anisotropy if anisotropy is not None and anisotropy.any() else None

    def _doubling(self) -> float:
        """The variance of Q and of U over that of T."""
        if self.stokes.name == "QU":
            warnings.warn(
                "noise: a plain level is that of temperature, so Q and U get sqrt(2) times its rms. To give theirs "
                "directly, write noise: {polarisation: {...}}.",
                AnalysisWarning,
                stacklevel=2,
            )
        return 2.0

    def _spectrum(self, spec: schema.SpectrumFile, rows: str, of_temperature: bool, lmax: int, top: int) -> Array:
        names = [2 * letter for letter in rows]
        spectra = load_spectra(spec, self.grid.folder, names)
        cl = dict(spectra.cl)
        if rows != "t" and "ee" not in cl and "tt" in cl:
            cl["ee"] = cl["tt"] * (self._doubling() if of_temperature else 1)
        if names[0] not in cl:
            raise InputError(f"{spectra.name} has no {names[0].upper()}. Add it.")
        out = [cl.get(name, cl[names[0]]) for name in names]
        for values in out:
            require_lmax(spectra.name, values, lmax)
            if values.min() < 0:
                raise InputError(
                    f"{spectra.name} is negative at l = {np.argmax(values < 0)}. Give a smooth noise spectrum."
                )
        first, middle = max(2, lmax // 8), max(3, lmax // 2)
        if spectra.assumed_form == "dl" and lmax > 3 and out[0][middle] < out[0][first] * (first / middle) ** 1.7:
            raise InputError(
                f"{spectra.name} should hold D_l = l (l + 1) N_l / 2 pi, but it does not rise with l, as N_l itself "
                "would not. Say which with {file: ..., holds: cl} or 'holds: dl'."
            )
        table = np.array(
            [np.r_[resized(v, min(len(v), top + 1)), np.full(max(top + 1 - len(v), 0), v[-1])] for v in out]
        )
        self.record("spectrum", table)
        return table

    def _level(self, noise: schema.Noise) -> float:
        """The variance of a pixel with the mean hit count."""
        pixel_arcmin = 60 * np.degrees(np.sqrt(np.pi / 3)) / self.grid.nside
        level = float((noise.rms or (noise.uK_arcmin or 0) / pixel_arcmin) ** 2)
        self.record("rms", f"{level**0.5:.7g}")
        return level

    def covariance(self, masks: tuple[Array, ...]) -> Array | None:
        """The dense part of the noise."""
        split = self.entry.noise
        given = [] if split is None else [part for part in (split.temperature, split.polarisation) if part]
        if len(given) > 1 and any(part.covariance for part in given):
            raise InputError("a covariance spans all the fields. Give it directly under 'noise'.")
        noise = given[0] if given else None
        if noise is None or noise.covariance is None:
            return None
        matrix, name, units = load_covariance(noise.covariance, self.stokes, masks, self.grid, self.header)
        matrix *= self._unit(noise, units, name, isinstance(noise.covariance.file, str))
        if "U" in self.stokes.name and self._is_iau(noise.covariance.polarisation_convention):
            matrix[-masks[0].size :] *= -1
            matrix[:, -masks[0].size :] *= -1
        self.record("covariance", matrix)
        return matrix

    def read(self, masks: tuple[Array, ...], hits: list[Array | None], lmax: int, top: int) -> list[Noise]:
        """Each field's stated noise, but for the dense part. A field whose noise is to be measured has none yet."""
        out = []
        for (spin, rows), mask, counts in zip(self.stokes.spins, masks, hits, strict=True):
            noise, of_temperature = noise_spec(self.entry, spin)
            variance: Array | float = 0.0
            anisotropy = spectra = pattern = None
            if noise is not None and noise.variance is not None:
                variance, anisotropy = self._variance(noise, spin, of_temperature, mask)
            elif noise is not None and (level := self._level(noise)):
                variance = variance_by_hits(level * (self._doubling() if spin and of_temperature else 1), counts)
            if noise is not None and noise.spectrum is not None:
                spectra = self._spectrum(noise.spectrum, self.stokes.harmonics[rows], of_temperature, lmax, top)
                if counts is not None and noise.rms is None and noise.uK_arcmin is None:
                    pattern = np.asarray(variance_by_hits(1.0, counts))
            is_coloured = spectra is not None and spectra.any()
            out.append(Noise(variance, anisotropy, spectra, pattern) if is_coloured else Noise(variance, anisotropy))
        return out
