"""The noise of large-scale structure: the shot noise of counts, which follows a selection, and that of shapes."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...galaxies.counts import Counts
from ...galaxies.self_pairs import SelfPairs, digest_of
from ...model.field import Noise
from ...remarks import record_reading
from ...sphere.pixels.grids import PixelGrid
from .. import schema
from ..fiducial.continuation import continue_as_constant
from ..fiducial.tracer_spectra import load_tracer_spectra
from ..maps.count_maps import stated_dispersion
from ..noise.noise import NoiseReader, noise_spec
from .counts import count_self_pairs, load_counts, range_text

_ARCMIN2_PER_STERADIAN = (60 * 180 / np.pi) ** 2


@dataclass(frozen=True, eq=False)
class TracerNoiseReader(NoiseReader):
    """Reads the noise of a map of counts, density, convergence or shear.

    Noise that is given by a number of objects is handled here, and any other as for the CMB.
    """

    depth: Array | None = None  # the map's selection or weight, from `load_depth`

    @property
    def _setting(self) -> schema.NoiseSettings | None:
        spin, _ = self.stokes.spins[0]
        setting, _ = noise_spec(self.entry.spec, spin)
        return setting

    @property
    def _has_hit_map(self) -> bool:
        return self._setting is not None and self._setting.hits is not None

    @property
    def _merged_pixels(self) -> float:
        """How many of the map's own pixels make one of the grid's."""
        return (self.entry.nside / self.entry.grid.nside) ** 2

    def hits(self) -> list[Array | None]:
        """The relative hits of the map's one field. Without a map of hits, they follow the depth."""
        if self.depth is None or self._has_hit_map:
            return super().hits()
        return [self.depth / np.mean(self.depth, where=self.depth > 0)]

    def gaps(self, spin: int, hits: Array | None) -> dict[str, Array]:
        """The unobserved pixels, apart from those with no depth, which the mask has already lost."""
        return super().gaps(spin, hits if self._has_hit_map else None)

    def _stated_count(self) -> float | None:
        """The mean number of objects in one of the grid's pixels, if the settings give it."""
        setting = self._setting
        if setting is not None and setting.mean_count is not None:
            return setting.mean_count * self._merged_pixels
        if setting is not None and setting.per_arcmin2 is not None:
            return setting.per_arcmin2 * self.entry.grid.pixels.area * _ARCMIN2_PER_STERADIAN
        return None

    def counts(self, mask: Array) -> Counts | None:
        """What a map of counts is expected to hold. The mean is the map's own unless it is stated."""
        if self.entry.tracer != "counts":
            return None
        return load_counts(self.entry, mask, self.depth, self._stated_count(), self.record)

    def self_pairs(self, mask: Array, noise: Noise, counts: Counts | None) -> SelfPairs | None:
        """The noise that the map's own objects leave in it: for counts, or a catalogue of shapes with no `noise`."""
        if counts is not None:
            return count_self_pairs(self.entry, counts)
        sums = self.entry.sums
        if sums is None or self._setting is not None:
            return None
        kept = mask > 0
        return SelfPairs(digest_of(sums.shear, kept), sums.shape_noise(kept), noise.variance * kept)

    def _shape_variance(self, mask: Array) -> Array | float | None:
        """sigma_e^2, as stated or as measured from a catalogue. None if the noise is given in another way."""
        setting = self._setting
        if setting is not None:
            if setting.sigma_e is not None:
                return setting.sigma_e**2
            if self._stated_count() is not None:
                raise InputError("a number of galaxies needs their rms ellipticity in one component. Add 'sigma_e'.")
        elif self.entry.sums is not None:
            variance = self.entry.sums.shape_variance(mask > 0)
            sigma_e = np.sqrt(np.broadcast_to(variance, mask.shape)[mask > 0])
            record_reading(f"sigma_e is measured as {range_text(sigma_e, digits=5)}")
            return variance
        elif self.depth is not None:
            raise InputError(
                "it is missing, and the weight does not say what it counts. Add {sigma_e: 0.26} if it is the effective "
                "number of galaxies in a pixel, or give a 'variance' or 'inverse_variance' map."
            )
        return None

    def _variance_per_object(self, mask: Array) -> Array | float | None:
        """The variance of a pixel that held one object. None if the noise is not given by a number of objects."""
        if self.entry.tracer != "density":
            return self._shape_variance(mask)
        if self._stated_count() is None:
            return None
        return stated_dispersion(self.entry) or 1.0

    def _object_counts(self, mask: Array) -> Array | float:
        """The effective number of objects that each pixel would hold if it had the grid's nominal area."""
        stated_count = self._stated_count()
        if self.depth is None:
            if stated_count is None:
                raise InputError(
                    "sigma_e needs a number of galaxies. Add 'per_arcmin2', 'mean_count' or a 'weight' map."
                )
            return stated_count
        if self.entry.tracer == "density":
            return np.asarray(stated_count * self.depth)

        grid = self.entry.grid.pixels
        weights = self.depth * np.asarray(grid.area / grid.areas)
        if stated_count is None:  # the weight is then the number of galaxies in one of the map's own pixels
            return np.asarray(weights * self._merged_pixels)
        return np.asarray(weights * (stated_count / np.mean(weights, where=mask > 0)))

    def read(self, masks: tuple[Array, ...], hits: list[Array | None], lmax: int, top: int) -> list[Noise]:
        """The stated noise of the map's one field."""
        mask = masks[0]
        variance_per_object = self._variance_per_object(mask)
        if variance_per_object is None:
            return super().read(masks, hits, lmax, top)
        with np.errstate(divide="ignore", invalid="ignore"):  # shapes with no scatter have no noise
            variance = _as_variance(self._object_counts(mask) / variance_per_object, mask)
        self.record("variance", variance if np.ndim(variance) else f"{variance:.7g}")
        return [Noise(variance)]

    def _spectrum(self, spec: schema.SpectrumFile, rows: str, of_temperature: bool, lmax: int, top: int) -> Array:
        """The dimensionless N_l of each row, as (nrows, top + 1). Without a BB, the shear's B has the noise of E."""
        kinds = ["00"] if rows == "t" else ["ee", "bb"]
        cls = load_tracer_spectra(spec, self.entry.grid.folder, kinds, lmax)
        if kinds[0] not in cls or any(cl.min() < 0 for cl in cls.values()):
            raise InputError(f"spectrum needs a '{kinds[0]}' that is nowhere negative. Give a smooth noise spectrum.")
        spectra = np.array([continue_as_constant(cls.get(kind, cls[kinds[0]]), top) for kind in kinds])
        self.record("spectrum", spectra)
        return spectra


def _as_variance(inverse_variance: Array | float, mask: Array) -> Array | float:
    """The variance of each pixel, or one number if all the kept pixels have the same.

    Masked pixels get the variance of the kept pixels' mean inverse variance.
    """
    if not np.ndim(inverse_variance):
        return float(1 / inverse_variance)
    kept_values = np.asarray(inverse_variance)[mask > 0]
    if kept_values.min() == kept_values.max():
        return float(1 / kept_values[0])
    variance = safe_ratio(np.ones(1), inverse_variance)
    return np.where(mask > 0, variance, 1 / kept_values.mean()).astype(np.float32)


def shot_noise(counts: Counts, grid: PixelGrid) -> Noise:
    """The white noise of the overdensity of some counts: the dispersion over the expected count."""
    nominal_counts = counts.expected * (grid.area / grid.areas)
    return Noise(_as_variance(nominal_counts / counts.dispersion, counts.mask))
