"""What a precompute records of itself, which the operators and their estimates show as `metadata`."""

from dataclasses import asdict, dataclass
from typing import Any

from ..covariance.correction.self_check import SelfCheck
from ..covariance.sampled import Sampling
from ..model.analysis import Analysis
from ..plan.masks import mask_overlaps
from ..plan.plan import Plan
from ..plan.shared.sharing import Sharing
from .galaxies.description import TracerRecord
from .notes import result_notes, unshared_foreground_notes
from .results import Combination, Moments


@dataclass(frozen=True, eq=False)
class PrecomputeRecord:
    """The choices of a precompute, and how well its covariance is known."""

    nside: int  # of the finest map
    pixels: str | None  # the maps' grids, unless that nside says all
    fsky: float  # the least of any map
    splits: dict[str, int]  # how many maps each channel has
    footprints: list[list[str]]  # each set of channels that share their estimator
    overlaps: list[list[float]] | None  # `mask_overlaps`, if the masks differ
    qml_lmax: int | None
    exact_lmax: int  # 0 if all of the covariance is sampled
    band_reason: str | None
    sampling: Sampling | None
    probes: int
    self_check: SelfCheck | None
    tolerance: float
    repairs: dict[str, float]  # the size of each change that the covariance or the weights needed
    notes: list[str]
    tracers: TracerRecord | None

    @classmethod
    def of(
        cls, analysis: Analysis, plan: Plan, moments: Moments, combination: Combination, sharing: Sharing | None
    ) -> "PrecomputeRecord":
        survey = analysis.survey
        pixels = survey.describe_pixels()
        channels = analysis.fiducial.channels
        groups = () if sharing is None else sharing.groups
        repairs = {
            "join": combination.join_repair,
            "shrinkage": max(solution.shrinkage_boost for solution in combination.solutions.values()) - 1,
            "variance": combination.variance_repair,
        }
        return cls(
            nside=survey.max_nside,
            pixels=None if pixels == f"nside {survey.max_nside}" else pixels,
            fsky=min(observed.footprint[-1].sky_fraction for observed in survey),
            splits={name: len(survey.splits(channel)) for channel, name in enumerate(channels)},
            footprints=[[channels[channel] for channel in group] for group in groups if len(group) > 1],
            overlaps=mask_overlaps(analysis).tolist() if len(survey.distinct_masks) > 1 else None,
            qml_lmax=plan.qml_lmax,
            exact_lmax=0 if plan.is_sampled and not plan.exact_components else plan.exact_lmax,
            band_reason=plan.band_reason,
            sampling=combination.sampling,
            probes=combination.probes,
            self_check=combination.self_check,
            tolerance=analysis.options.tolerance,
            repairs={name: size for name, size in repairs.items() if size},
            notes=result_notes(analysis, plan, combination) + unshared_foreground_notes(analysis, sharing),
            tracers=TracerRecord.of(analysis, moments, combination),
        )

    def as_metadata(self) -> dict[str, Any]:
        """The record as JSON, under the keys that the manual gives."""
        metadata: dict[str, Any] = {
            "nside": self.nside,
            "fsky": self.fsky,
            "splits": self.splits,
            "qml_lmax": self.qml_lmax,
            "exact_lmax": self.exact_lmax,
            "probes": self.probes,
            "self_check": self.self_check and {**asdict(self.self_check), "tolerance": self.tolerance},
            "repairs": self.repairs,
            "notes": self.notes,
        }
        if self.pixels:
            metadata["pixels"] = self.pixels
        if self.footprints:
            metadata["footprints"] = self.footprints
        if self.overlaps:
            metadata["overlaps"] = self.overlaps
        if self.sampling:
            metadata["sampling"] = asdict(self.sampling)
        if self.band_reason:
            metadata["bands"] = self.band_reason
        if self.tracers:
            metadata |= self.tracers.as_metadata()
        return metadata
