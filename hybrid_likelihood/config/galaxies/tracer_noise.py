"""The noise of large-scale structure: Poisson's, which follows a selection, and that of shapes."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...galaxies.counts import Counts
from ...galaxies.self_pairs import SelfPairs, digest_of
from ...model.field import Noise
from ...remarks import understood
from ...sphere.pixels.grids import PixelGrid
from .. import schema
from ..fiducial.tracer_spectra import continued, load_tracer_spectra
from ..noise.noise import NoiseReader, noise_spec
from .count_maps import stated_dispersion
from .counts import count_self_pairs, load_counts

_ARCMIN2 = (60 * 180 / np.pi) ** 2


@dataclass(frozen=True, eq=False)
class TracerNoiseReader(NoiseReader):
    depth: Array | None = None  # `load_depth`

    @property
    def _given(self) -> schema.Noise | None:
        return noise_spec(self.entry.spec, self.stokes.spins[0][0])[0]

    @property
    def _merged(self) -> float:
        """How many of the map's own pixels make one of the grid's."""
        return (self.entry.nside / self.entry.grid.nside) ** 2

    def hits(self) -> list[Array | None]:
        if self.depth is None or (self._given and self._given.hits):
            return super().hits()
        return [self.depth / np.mean(self.depth, where=self.depth > 0)]

    def gaps(self, spin: int, hits: Array | None) -> dict[str, Array]:
        """The mask has already lost the pixels that have no depth."""
        return super().gaps(spin, hits if self._given and self._given.hits else None)

    def _stated_count(self) -> float | None:
        """In one of the grid's pixels."""
        if (noise := self._given) is None or (noise.mean_count or noise.per_arcmin2) is None:
            return None
        return (noise.mean_count or 0) * self._merged or (
            noise.per_arcmin2 or 0
        ) * self.entry.grid.pixels.area * _ARCMIN2

    def counts(self, mask: Array) -> Counts | None:
        """For the tracer counts. The mean is the map's own unless it is stated."""
        if self.entry.tracer != "counts":
            return None
        return load_counts(self.entry, mask, self.depth, self._stated_count(), self.record)

    def self_pairs(self, mask: Array, noise: Noise, counts: Counts | None) -> SelfPairs | None:
        if counts is not None:
            return count_self_pairs(self.entry, counts)
        sums, kept = self.entry.sums, mask > 0
        if sums is None or self._given is not None:
            return None
        return SelfPairs(digest_of(sums.shear, kept), sums.shape_noise(kept), noise.variance * kept)

    def _per_object(self, mask: Array) -> Array | float | None:
        """The variance that one object would leave in a pixel, if the noise is given in that way."""
        noise, sums = self._given, self.entry.sums
        if self.entry.tracer == "density":
            return None if self._stated_count() is None else stated_dispersion(self.entry) or 1.0
        if noise is None and sums is not None:
            variance = sums.shape_variance(mask > 0)
            sigma_e = np.sqrt(np.broadcast_to(variance, mask.shape)[mask > 0])
            sizes = dict.fromkeys(f"{size:.5g}" for size in (sigma_e.min(), sigma_e.max()))
            understood(f"sigma_e is measured as {' to '.join(sizes)}")
            return variance
        if noise is None and self.depth is not None:
            raise InputError(
                "it is missing, and the weight does not say what it counts. Add {sigma_e: 0.26} if it is the effective "
                "number of galaxies in a pixel, or give a 'variance' or 'inverse_variance' map."
            )
        if noise is not None and noise.sigma_e is None and self._stated_count() is not None:
            raise InputError("a number of galaxies needs their rms ellipticity in one component. Add 'sigma_e'.")
        return None if noise is None or noise.sigma_e is None else noise.sigma_e**2

    def _objects(self, mask: Array) -> Array | float:
        """The effective number in a pixel of the nominal area."""
        grid, stated = self.entry.grid.pixels, self._stated_count()
        if self.depth is None:
            if stated is None:
                raise InputError(
                    "sigma_e needs a number of galaxies. Add 'per_arcmin2', 'mean_count' or a 'weight' map."
                )
            return stated
        if self.entry.tracer == "density":
            return np.asarray(stated * self.depth)
        even = self.depth * np.asarray(grid.area / grid.areas)
        return np.asarray(even * (self._merged if stated is None else stated / np.mean(even, where=mask > 0)))

    def read(self, masks: tuple[Array, ...], hits: list[Array | None], lmax: int, top: int) -> list[Noise]:
        if (level := self._per_object(masks[0])) is None:
            return super().read(masks, hits, lmax, top)
        with np.errstate(divide="ignore", invalid="ignore"):  # shapes with no scatter have no noise
            variance = _inverse(self._objects(masks[0]) / level, masks[0])
        self.record("variance", variance if np.ndim(variance) else f"{variance:.7g}")
        return [Noise(variance)]

    def _spectrum(self, spec: schema.SpectrumFile, rows: str, of_temperature: bool, lmax: int, top: int) -> Array:
        kinds = ["00"] if rows == "t" else ["ee", "bb"]
        cl = load_tracer_spectra(spec, self.entry.grid.folder, kinds, lmax)
        if kinds[0] not in cl or min(values.min() for values in cl.values()) < 0:
            raise InputError(f"spectrum needs a '{kinds[0]}' that is nowhere negative. Give a smooth noise spectrum.")
        table = np.array([continued(cl.get(kind, cl[kinds[0]]), top, is_flat=True) for kind in kinds])
        self.record("spectrum", table)
        return table


def _inverse(weights: Array | float, mask: Array) -> Array | float:
    """As one number if it is the same in all kept pixels. The others get the mean."""
    if not np.ndim(weights):
        return float(1 / weights)
    kept = np.asarray(weights)[mask > 0]
    if kept.min() == kept.max():
        return float(1 / kept[0])
    return np.where(mask > 0, safe_ratio(np.ones(1), weights), 1 / kept.mean()).astype(np.float32)


def shot_noise(counts: Counts, grid: PixelGrid) -> Noise:
    """That of the overdensity."""
    return Noise(_inverse(counts.expected * (grid.area / grid.areas) / counts.dispersion, counts.mask))
