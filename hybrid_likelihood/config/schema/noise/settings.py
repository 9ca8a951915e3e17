"""All the keys of a map's `noise`, and the list of the terms that they describe."""

from typing import Any, Self

from pydantic import model_validator

from ...values import NoiseUnit, PathText, Positive, is_word, refuse_blank
from ..files import MapFile
from . import dense, one_over_f, qu_correlation, spectrum, variance_map, white
from .term import NoiseTerm


class NoiseSettings(
    # Each base is one additive term. They are summed in this order.
    white.WhiteLevel,
    variance_map.VarianceMap,
    spectrum.NoiseSpectrum,
    one_over_f.OneOverF,
    qu_correlation.QUCorrelation,
    dense.DenseCovariance,
):
    """The keys of every term, with those that several terms share and those that take the place of them all."""

    one_of = ("rms", "uK_arcmin", "variance", "inverse_variance", "auto", "simulations", "sigma_e")
    hits: MapFile | None = None
    unit: NoiseUnit = None
    # The noise may be measured in the maps, or be given as simulations.
    auto: bool = False
    simulations: PathText | None = None
    # That of galaxies follows from their number.
    poisson: bool = False
    mean_count: Positive | None = None
    per_arcmin2: Positive | None = None
    dispersion: Positive | None = None
    squared_weights: MapFile | None = None
    sigma_e: Positive | None = None

    @classmethod
    def terms(cls) -> list[type[NoiseTerm]]:
        return [base for base in cls.__bases__ if issubclass(base, NoiseTerm)]

    @classmethod
    def expand(cls, value: Any) -> Any:
        refuse_blank(value)
        if isinstance(value, int | float):
            raise ValueError(
                f"{value} has no unit. Write {{rms: {value}}} for uK in a pixel, or {{uK_arcmin: {value}}}."
            )
        for word in ("poisson", "auto"):
            if is_word(value, word):
                return {word: True}
        return {} if is_word(value, "none") else value

    @property
    def term_keys(self) -> set[str]:
        """The keys of additive terms that are given."""
        return {key for term in self.terms() for key in term.model_fields} & self.model_fields_set

    @property
    def is_measured(self) -> bool:
        return self.auto or self.simulations is not None

    @property
    def _has_level(self) -> bool:
        return self.rms is not None or self.uK_arcmin is not None

    @model_validator(mode="after")
    def _shared_keys_have_a_use(self) -> Self:
        can_follow_hits = bool(self.term_keys - {"covariance"}) and self.by_pixel is None
        if self.hits is not None and not (can_follow_hits or self.is_measured):
            raise ValueError("hits needs a level. Add rms, uK_arcmin, spectrum or 'auto: true'.")
        if self.unit is not None and self.by_pixel is None and self.covariance is None:
            raise ValueError("unit is that of a variance or covariance file, and rms is always in uK. Remove it.")
        return self

    @model_validator(mode="after")
    def _measured_noise_is_all_the_noise(self) -> Self:
        if self.is_measured and self.term_keys:
            source = "auto" if self.auto else "simulations"
            raise ValueError(f"{source} measures all the noise. Remove {' and '.join(sorted(self.term_keys))}.")
        return self

    @model_validator(mode="after")
    def _galaxy_noise_is_all_the_noise(self) -> Self:
        numbers = [key for key in ("mean_count", "per_arcmin2") if getattr(self, key)]
        other_keys = self.model_fields_set - {*numbers[:1], "dispersion", "squared_weights", "sigma_e"}
        if (numbers or self.sigma_e) and other_keys:
            raise ValueError(f"{min(other_keys)} does not go with {[*numbers, 'sigma_e'][0]}. Remove one.")
        if self.dispersion is not None and self.squared_weights is not None:
            raise ValueError("dispersion and squared_weights exclude each other. Keep one.")
        return self

    @model_validator(mode="after")
    def _shapes_have_white_noise(self) -> Self:
        shapes = [key for key in ("knee", "qu_correlation") if getattr(self, key) is not None]
        if shapes and not self._has_level and self.by_pixel is None:
            raise ValueError(f"{shapes[0]} needs white noise. Add rms, uK_arcmin, variance or inverse_variance.")
        if self.knee is not None and self.spectrum is not None:
            raise ValueError("knee and spectrum exclude each other. Keep one.")
        return self
