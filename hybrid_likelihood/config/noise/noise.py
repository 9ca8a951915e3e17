"""A map's noise model, from its settings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, resized
from ...errors import InputError
from ...galaxies.counts import Counts
from ...galaxies.self_pairs import SelfPairs
from ...io.maps.map_file import require_good
from ...io.tables.spectra import require_lmax
from ...model.field import Noise, variance_by_hits
from ...spectra.tracers import CMB
from ...sphere.stokes import Stokes
from .. import schema
from ..fiducial.spectra import load_spectra
from ..maps.beams import averaging_window
from ..maps.sky_grid import MapEntry
from .noise_covariance import load_covariance
from .noise_maps import is_iau, load_hits, load_variances, unweighted_pixels, variance_unit


def noise_spec(spec: schema.Observed, spin: int) -> tuple[schema.Noise | None, bool]:
    """The setting that governs one field, and whether it describes temperature."""
    if spec.noise is None:
        return None, False
    if getattr(spec, "tracer", CMB) != CMB:
        return spec.noise.temperature, not spin
    if spin and spec.noise.polarisation is not None:
        return spec.noise.polarisation, False
    if spec.noise.temperature is None:
        raise InputError("it has 'polarisation' but no 'temperature'. Add that, if only as 'temperature: none'.")
    return spec.noise.temperature, True


@dataclass(frozen=True, eq=False)
class NoiseReader:
    """Reads the noise of one map. `record` takes a key and what was read under it."""

    entry: MapEntry
    stokes: Stokes
    averaged_from: int | None
    record: Callable[[str, object], None]

    def hits(self) -> list[Array | None]:
        """For each field, the inverse of each pixel's variance, in units of that at the mean hit count."""
        specs = [noise_spec(self.entry.spec, spin)[0] for spin, _ in self.stokes.spins]
        found = {
            key: load_hits(noise.hits, self.entry, self.averaged_from or self.entry.nside, self.record)
            for key, noise in {id(noise): noise for noise in specs}.items()
            if noise is not None and noise.hits is not None
        }
        return [found.get(id(noise)) for noise in specs]

    def _letters(self, of_temperature: bool) -> str:
        """The Stokes parameters that one setting of the noise describes."""
        if not of_temperature:
            return "P"
        return self.stokes.name if self.entry.spec.noise and self.entry.spec.noise.polarisation is None else "T"

    def gaps(self, spin: int, hits: Array | None) -> dict[str, Array]:
        """A field's unobserved pixels, by what shows them."""
        noise, of_temperature = noise_spec(self.entry.spec, spin)
        if hits is not None:
            return {"have no hits": hits == 0}
        if noise is None or (zero := unweighted_pixels(noise, self.entry, self._letters(of_temperature), spin)) is None:
            return {}
        return {"have an inverse variance of zero": zero}

    def _variance(
        self, noise: schema.Noise, spin: int, of_temperature: bool, mask: Array
    ) -> tuple[Array, Array | None]:
        (rows, name), anisotropy = load_variances(noise, self.entry, self._letters(of_temperature)), None
        if spin and "UU" in rows:
            white = (rows["QQ"] + rows["UU"]) / 2
            anisotropy = np.array([rows["QQ"] - white, rows.get("QU", np.zeros(mask.size))])
        elif spin and "QQ" not in rows:
            white = self._doubling() * rows["TT"]
        else:
            white = rows["QQ" if spin else "TT"]
        good = white >= (0 if anisotropy is None else np.hypot(*anisotropy) * (1 - 1e-6))
        require_good(white, mask, self.entry.grid.pixels, f"the variance in {name}", good)
        white = np.where(good, white, white[good].mean()).astype(np.float32)
        self.record("variance", white)
        if anisotropy is not None:
            anisotropy = np.where(good, anisotropy, 0).astype(np.float32)
            self.record("variance", anisotropy)
        return white, anisotropy if anisotropy is not None and anisotropy.any() else None

    def _doubling(self) -> float:
        """The variance of Q and of U over that of T."""
        if self.stokes.name == "QU" and self.entry.spec.noise and self.entry.spec.noise.is_plain:
            raise InputError(
                "the fields are QU, and this level could be theirs or that of T. Write 'noise: {polarisation: {...}}' "
                "if it is the noise of Q and of U, or 'noise: {temperature: {...}}' if theirs is sqrt(2) times it."
            )
        return 2.0

    def _spectrum(self, spec: schema.SpectrumFile, rows: str, of_temperature: bool, lmax: int, top: int) -> Array:
        names = [2 * letter for letter in rows]
        spectra = load_spectra(spec, self.entry.grid.folder, names)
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
        if (
            spectra.is_file
            and spectra.assumed_form == "dl"
            and lmax > 3
            and out[0][middle] < out[0][first] * (first / middle) ** 1.7
        ):
            raise InputError(
                f"{spectra.name} should hold D_l = l (l + 1) N_l / 2 pi, but it does not rise with l, as N_l itself "
                "would not. Say which with {file: ..., holds: cl} or 'holds: dl'."
            )
        table = np.array(
            [np.r_[resized(v, min(len(v), top + 1)), np.full(max(top + 1 - len(v), 0), v[-1])] for v in out]
        )
        self.record("spectrum", table)
        return table

    def _averaged(self, spectra: Array, spin: int) -> tuple[float, Array]:
        """A finer map's N_l in the grid's pixels: a white variance, which averaging leaves white, and the rest."""
        floor, window = spectra[:, 2:].min(), averaging_window(self.entry, spectra.shape[1] - 1, spin)
        return float(floor * 3 * self.entry.grid.nside**2 / np.pi), np.maximum(spectra - floor, 0) * window**2

    def _one_over_f(
        self, noise: schema.Noise, variance: Array | float, mask: Array, spin: int, top: int
    ) -> tuple[Array, Array | None]:
        """The spectrum and the pattern of a field that is as uneven as the white noise, and equals it at the knee."""
        assert noise.knee is not None and noise.slope is not None
        self.record("knee", f"{noise.knee:g} {noise.slope:g} {noise.flat_below}")
        ell, level = np.arange(top + 1), float(np.mean(variance, where=mask > 0) if np.ndim(variance) else variance)
        shape = (ell >= 2) * (np.maximum(ell, noise.flat_below or 2) / noise.knee) ** noise.slope
        if self.entry.nside > self.entry.grid.nside:
            shape *= averaging_window(self.entry, top, spin) ** 2
        spectrum = np.tile(level * self.entry.grid.pixels.area * shape, (2 if spin else 1, 1))
        return spectrum, np.asarray(variance / np.float32(level)) if np.ndim(variance) and level else None

    def _correlated(self, correlation: float, variance: Array | float, anisotropy: Array | None, size: int) -> Array:
        """The anisotropy of Q and U with this correlation coefficient in every pixel."""
        if anisotropy is not None and anisotropy[1].any():
            raise InputError("qu_correlation is given, and the variance has a QU column. Keep one.")
        self.record("qu_correlation", f"{correlation:g}")
        half = np.zeros(size, np.float32) if anisotropy is None else anisotropy[0]
        return np.array([half, correlation * np.sqrt(variance**2 - half**2)], np.float32)

    def _level(self, noise: schema.Noise) -> float:
        """The variance of a pixel with the mean hit count."""
        nside = self.entry.grid.nside
        if noise.rms and self.entry.grid.lattice:
            other = "uK_arcmin" if self.entry.tracer == CMB else "per_arcmin2"
            raise InputError(f"rms is for pixels of one size, and CAR's differ. Give {other}, or a variance map.")
        pixel_arcmin = 60 * np.degrees(np.sqrt(self.entry.grid.pixels.area))
        level = float(((noise.rms or 0) * (nside / self.entry.nside) or (noise.uK_arcmin or 0) / pixel_arcmin) ** 2)
        self.record("rms", f"{level**0.5:.7g}")
        return level

    def counts(self, mask: Array) -> Counts | None:
        """What the map's counts are expected to be, if it holds any."""
        return None

    def self_pairs(self, mask: Array, noise: Noise, counts: Counts | None) -> SelfPairs | None:
        """The noise that the map's own objects leave in it, if it has any and they are known."""
        return None

    def covariance(self, masks: tuple[Array, ...]) -> Array | None:
        """The dense part of the noise."""
        split = self.entry.spec.noise
        given = [] if split is None else [part for part in (split.temperature, split.polarisation) if part]
        if len(given) > 1 and any(part.covariance for part in given):
            raise InputError("a covariance spans all the fields. Give it directly under 'noise'.")
        noise = given[0] if given else None
        if noise is None or noise.covariance is None:
            return None
        self.entry.grid.require_healpix("covariance")
        matrix, name, units = load_covariance(noise.covariance, self.stokes, masks, self.entry.grid, self.entry.header)
        matrix *= variance_unit(noise, self.entry, units, name, isinstance(noise.covariance.file, str), (2,))
        if "U" in self.stokes.name and is_iau(self.entry, noise.covariance.polarisation_convention):
            matrix[-masks[0].size :] *= -1
            matrix[:, -masks[0].size :] *= -1
        self.record("covariance", matrix)
        return matrix

    def read(self, masks: tuple[Array, ...], hits: list[Array | None], lmax: int, top: int) -> list[Noise]:
        """Each field's stated noise, but for the dense part. A field whose noise is to be measured has none yet."""
        out = []
        for (spin, rows), mask, counts in zip(self.stokes.spins, masks, hits, strict=True):
            noise, of_temperature = noise_spec(self.entry.spec, spin)
            variance: Array | float = 0.0
            anisotropy = spectra = pattern = None
            if noise is not None and noise.by_pixel is not None:
                variance, anisotropy = self._variance(noise, spin, of_temperature, mask)
            elif noise is not None and (level := self._level(noise)):
                variance = variance_by_hits(level * (self._doubling() if spin and of_temperature else 1), counts)
            if noise is not None and noise.spectrum is not None:
                spectra = self._spectrum(noise.spectrum, self.stokes.harmonics[rows], of_temperature, lmax, top)
                if counts is not None and noise.rms is None and noise.uK_arcmin is None:
                    pattern = np.asarray(variance_by_hits(1.0, counts))
                if self.entry.nside > self.entry.grid.nside:
                    floor, spectra = self._averaged(spectra, spin)
                    variance = variance + (floor if pattern is None else np.float32(floor) * pattern)
            if noise is not None and noise.knee is not None:
                spectra, pattern = self._one_over_f(noise, variance, mask, spin, top)
            if noise is not None and noise.qu_correlation and spin:
                anisotropy = self._correlated(noise.qu_correlation, variance, anisotropy, mask.size)
            is_coloured = spectra is not None and spectra.any()
            out.append(Noise(variance, anisotropy, spectra, pattern) if is_coloured else Noise(variance, anisotropy))
        return out
