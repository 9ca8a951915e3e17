"""The pseudo-C_l component of one weight."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array, safe_ratio
from ..content import content_key
from ..filters.filter import Filter
from ..filters.pure import PureTransform
from ..filters.weighted import WeightedTransform
from ..model.analysis import WeightChoice
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.splits import allowed_products, inverse_power, split_coefficients
from ..quadratic.statistic import Statistic
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..sphere.pixels.products import PixelProducts


def pcl_filters(
    survey: Survey, choice: WeightChoice, lmax: int, modes_lmax: int, products: PixelProducts
) -> tuple[Filter, ...]:
    """Each map's filter, for a choice whose maps are made. Equal weights give one filter."""
    filters: dict[tuple[object, ...], Filter] = {}
    keys = [
        (one.grid, one.removed_modes_key, *map(content_key, own)) for one, own in zip(survey, choice.made, strict=True)
    ]
    for i, (one, key) in enumerate(zip(survey, keys, strict=True)):
        if key not in filters:
            plain = WeightedTransform.build(
                one.grid, one.stokes, choice.made[i], one.templates, lmax, modes_lmax, products
            )
            spin_weights = choice.spin_weights[i] if choice.purify else None
            filters[key] = Filter(plain if spin_weights is None else PureTransform.of(plain, spin_weights))
    return tuple(filters[key] for key in keys)


def pseudo_cl(
    survey: Survey,
    weights: Sequence[tuple[Array, ...]],
    fiducial: SkyModel,
    pair: Pair,
    bands: Bands,
    auto_spectra: bool,
) -> Statistic:
    """C_l = sum_m a_lm b*_lm / (2l + 1), equation 7, averaged over splits and over bands by inverse variance."""
    stokes, lmax, splits = survey.between(pair), bands.lmax, (survey.splits(pair[0]), survey.splits(pair[1]))
    left, right = (np.array([inverse_power(survey[i], fiducial, lmax) for i in own]) for own in splits)
    allowed, modes = allowed_products(*splits, auto_spectra), 2 * np.arange(lmax + 1) + 1
    coefficients, band_weights = [], []
    for kind in survey.kinds(pair):
        x, y = stokes.rows_of(kind)
        shares = split_coefficients(survey.maps, weights, fiducial, splits, kind, lmax=lmax, auto_spectra=auto_spectra)
        coefficients.append(shares / modes[:, None, None])
        information = np.einsum("il,ij,jl->l", left[..., x], allowed, right[..., y]) * modes * bands.shape
        band_weights.append(safe_ratio(information, bands.spread(bands.total(information))))
    return Statistic(stokes, *splits, np.array(coefficients), bands, np.array(band_weights))


def pcl_statistics(
    survey: Survey,
    filters: Sequence[Filter],
    fiducial: SkyModel,
    bands: Mapping[Pair, Bands],
    auto_spectra: bool,
) -> dict[Pair, Statistic]:
    """`pseudo_cl` for each pair, in its own bands."""
    weights = [one.transform.weights for one in filters]
    return {pair: pseudo_cl(survey, weights, fiducial, pair, own, auto_spectra) for pair, own in bands.items()}
