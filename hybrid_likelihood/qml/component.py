"""The quadratic maximum-likelihood component."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..arrays import Array, end_to_end, safe_ratio
from ..errors import InputError
from ..filters.filter import Filter
from ..filters.low_multipoles import LowMultipoles
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.runtime import require_memory
from ..quadratic.component import Component
from ..quadratic.splits import inverse_power, split_coefficients
from ..quadratic.statistic import Statistic
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..sphere import alm as harmonic
from ..sphere.pixels.products import PixelProducts
from .filter import qml_filter
from .patch import patch_filter

NAME = "qml"


def quadratic_estimator(survey: Survey, fiducial: SkyModel, pair: Pair, bands: Bands, auto_spectra: bool) -> Statistic:
    """y_l = x^T E^l x = sum_m u_lm u*_lm / 2, equation 24a, summed over splits and over bands."""
    stokes, lmax, splits = survey.between(pair), bands.lmax, (survey.splits(pair[0]), survey.splits(pair[1]))
    left, right = (np.stack([inverse_power(survey[i], fiducial, lmax) for i in own], axis=1) for own in splits)
    masks, coefficients = [one.masks for one in survey], []
    for kind in survey.kinds(pair):
        x, y = stokes.rows_of(kind)
        shares = split_coefficients(survey.maps, masks, fiducial, splits, kind, lmax=lmax, auto_spectra=auto_spectra)
        shares = safe_ratio(shares, left[:, :, None, x] * right[:, None, :, y])  # the filters have weighted the maps
        half = 0.5 if pair[0] == pair[1] and x == y else 1
        coefficients.append(half * safe_ratio(shares, np.abs(shares).sum(axis=(1, 2), keepdims=True)))
    return Statistic(stokes, *splits, np.array(coefficients), bands, np.tile(bands.shape, (len(coefficients), 1)))


def _component(
    survey: Survey,
    numbers: Sequence[int],
    make: Callable[[int, int], Filter],
    fiducial: SkyModel,
    bands: Mapping[Pair, Bands],
    auto_spectra: bool,
) -> Component:
    """`make` gives the filter of a map, by its number, up to a multipole."""
    lmax, filters = max(own.lmax for own in bands.values()), []  # type: ignore[var-annotated]
    for number, one in zip(numbers, survey, strict=True):
        twin = next((made for made, other in zip(filters, survey, strict=False) if one.is_like(other)), None)
        filters.append(twin or make(number, lmax))
    statistics = {pair: quadratic_estimator(survey, fiducial, pair, own, auto_spectra) for pair, own in bands.items()}
    return Component(NAME, tuple(numbers), tuple(filters), statistics)


def qml_component(
    low: LowMultipoles, numbers: Sequence[int], bands: Mapping[Pair, Bands], auto_spectra: bool
) -> Component:
    """The QML of these maps of an observation, with each pair in its own bands."""
    survey = Survey(tuple(low.maps[i] for i in numbers))
    return _component(survey, numbers, partial(qml_filter, low), low.fiducial, bands, auto_spectra)


def patch_component(
    survey: Survey,
    fiducial: SkyModel,
    bands: Mapping[Pair, Bands],
    auto_spectra: bool,
    products: PixelProducts,
    **ranges: int,
) -> Component:
    """The same in the basis of the patch. The `ranges` are those of `patch_filter`."""

    def make(number: int, lmax: int) -> Filter:
        return patch_filter(survey[number], fiducial, products, lmax=lmax, **ranges)

    return _component(survey, range(len(survey)), make, fiducial, bands, auto_spectra)


def fisher_matrix(statistic: Statistic, response: Array, count: int) -> Array:
    """F of <y> = F C, equation 25, for the first `count` bands of each spectrum, from the response to each l."""
    rows = response[statistic.rows(np.arange(count))]
    return np.hstack([statistic.bin(s, rows[:, s], axis=1)[:, :count] for s in range(len(statistic.kinds))])


def e_matrix(filters: Sequence[Filter], statistic: Statistic, ell: int, kind: str) -> Array:
    """E^l = sum_m z_lm z_lm^T / 2, equation 24b, where u_lm = z_lm . x; over all pixels of all maps, end to end."""
    npix = max(own.transform.grid.whole.npix for own in filters)
    places = end_to_end({k: len(own.transform.stokes) * own.transform.grid.whole.npix for k, own in enumerate(filters)})
    size = places[len(filters) - 1].stop
    if kind not in statistic.kinds or not 2 <= ell <= statistic.bands.lmax:
        raise InputError(
            f"There is no E-matrix for '{kind}' at l = {ell}. Choose from {', '.join(statistic.kinds)}, "
            f"and l from 2 to {statistic.bands.lmax}."
        )
    require_memory(24 * size**2, f"An E-matrix of {npix} pixels", "Use a lower nside.")
    units = harmonic.from_real(np.eye(2 * ell + 1, (filters[0].lmax + 1) ** 2, ell**2))

    def z(number: int, row: int) -> Array:
        nrows = len(filters[number].transform.stokes)
        maps = np.array([filters[number].adjoint(np.outer(np.eye(nrows)[row], unit)) for unit in units])
        return filters[number].transform.grid.expand(maps).reshape(len(units), -1)

    half = np.zeros((size, size))
    for s, i, x, j, y, coefficient in statistic.terms:
        if statistic.kinds[s] == kind:
            half[places[i], places[j]] = coefficient[ell] / 2 * z(i, x).T @ z(j, y)
    return half + half.T
