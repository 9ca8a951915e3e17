"""The pseudo-C_l estimator of one weight: a filter for each map, and a statistic for each pair of channels."""

from collections.abc import Hashable, Mapping, Sequence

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
    """Make each map's filter for one weight. Maps with the same grid, weights and templates get one filter object.

    Parameters
    ----------
    survey
        The maps.
    choice
        The weight, with its maps made.
    lmax
        The highest multipole of the pseudo-a_lm.
    modes_lmax
        How far the pseudo-a_lm of the monopole, dipoles and templates are needed. It is `lmax` or more.
    products
        The cache of the weights' transforms.
    """
    distinct_filters: dict[Hashable, Filter] = {}
    filters = []
    for number, (observed, weights) in enumerate(zip(survey, choice.made, strict=True)):
        key = observed.grid, observed.removed_modes_key, tuple(map(content_key, weights))
        if key not in distinct_filters:
            transform = WeightedTransform.build(
                observed.grid, observed.stokes, weights, observed.templates, lmax, modes_lmax, products
            )
            spin_weights = choice.spin_weights[number] if choice.purify else None
            if spin_weights is not None:
                transform = PureTransform.of(transform, spin_weights)
            distinct_filters[key] = Filter(transform)
        filters.append(distinct_filters[key])
    return tuple(filters)


def pseudo_cl(
    survey: Survey,
    weights: Sequence[tuple[Array, ...]],
    fiducial: SkyModel,
    pair: Pair,
    bands: Bands,
    auto_spectra: bool,
) -> Statistic:
    """Define the pseudo-C_l of a pair of channels (Efstathiou 2004, equation 7), averaged over splits and in bands.

        q_b = sum_(l in b) p_l sum_ij c_ij(l) sum_m a^i_lm conj(a^j_lm) / (2l + 1).

    The shares c_ij of the products of splits give the least variance, and sum to 1. So do the weights p_l in a band:

        p_l is proportional to (2l + 1) s_l sum_ij [b / (b^2 C + N)]_i [b / (b^2 C + N)]_j,

    where s_l is the shape that the spectrum is taken to have within a band.

    Parameters
    ----------
    survey
        The maps.
    weights
        For each map, the weight of each of its fields, (npix,).
    fiducial
        The spectra C that set the shares and the weights.
    pair
        The numbers of the two channels.
    bands
        The bands of multipoles.
    auto_spectra
        Whether a split's product with itself is used even when there are other products.
    """
    lmax = bands.lmax
    stokes = survey.between(pair)
    kinds = survey.kinds(pair)
    first_splits = survey.splits(pair[0])
    second_splits = survey.splits(pair[1])
    mode_counts = 2 * np.arange(lmax + 1) + 1
    is_allowed = allowed_products(first_splits, second_splits, auto_spectra)
    # These have the shape (n_splits, lmax + 1, nrows).
    first_inverse_power = np.array([inverse_power(survey[split], fiducial, lmax) for split in first_splits])
    second_inverse_power = np.array([inverse_power(survey[split], fiducial, lmax) for split in second_splits])

    coefficients = []
    band_weights = []
    for kind in kinds:
        shares = split_coefficients(
            survey.maps, weights, fiducial, (first_splits, second_splits), kind, lmax=lmax, auto_spectra=auto_spectra
        )
        coefficients.append(shares / mode_counts[:, None, None])

        first_row, second_row = stokes.rows_of(kind)
        weight_per_mode = np.einsum(
            "il,ij,jl->l", first_inverse_power[..., first_row], is_allowed, second_inverse_power[..., second_row]
        )
        weight = weight_per_mode * mode_counts * bands.shape
        band_weights.append(safe_ratio(weight, bands.spread(bands.total(weight))))
    return Statistic(stokes, kinds, first_splits, second_splits, np.array(coefficients), bands, np.array(band_weights))


def pcl_statistics(
    survey: Survey,
    filters: Sequence[Filter],
    fiducial: SkyModel,
    bands: Mapping[Pair, Bands],
    auto_spectra: bool,
) -> dict[Pair, Statistic]:
    """Define `pseudo_cl` for each pair of channels in `bands`, given each map's filter."""
    weights = [map_filter.transform.weights for map_filter in filters]
    return {pair: pseudo_cl(survey, weights, fiducial, pair, bands[pair], auto_spectra) for pair in bands}
