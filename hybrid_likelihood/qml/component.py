"""The quadratic maximum-likelihood estimator (QML) as a component of the hybrid, with its E and Fisher matrices."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from ..arrays import Array, consecutive_slices, safe_ratio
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

_E_MATRIX_BYTES = 24  # for each element: three matrices in double precision are held at once


def quadratic_estimator(survey: Survey, fiducial: SkyModel, pair: Pair, bands: Bands, auto_spectra: bool) -> Statistic:
    """Build the QML's statistic for a pair of channels (Efstathiou 2004, equation 24a).

        y_l = x^T E^l x = sum_m u_lm u*_lm / 2,    u = Y^T C^-1 x

    A spectrum that multiplies two different rows or channels appears twice in dC / dC_l, and so has no factor 1/2.
    Each map is filtered by its own covariance. The spectra between the splits are then summed for the least variance,
    and the multipoles of a band are summed with the weights of a flat D_l.

    Parameters
    ----------
    survey : Survey
        The maps that the QML reads.
    fiducial : SkyModel
    pair : (int, int)
        The two channels.
    bands : Bands
    auto_spectra : bool
        Whether a map's spectrum with itself is used even if its channel has other maps.

    Returns
    -------
    Statistic
        For a single map in uK, y_l is in 1 / uK^2.
    """
    stokes = survey.between(pair)
    lmax = bands.lmax
    first = survey.splits(pair[0])
    second = survey.splits(pair[1])
    first_gains = np.stack([inverse_power(survey[i], fiducial, lmax) for i in first], axis=1)  # (l, map, row)
    second_gains = np.stack([inverse_power(survey[j], fiducial, lmax) for j in second], axis=1)
    masks = [observed.masks for observed in survey]

    coefficients = []
    for kind in survey.kinds(pair):
        x, y = stokes.rows_of(kind)
        shares = split_coefficients(
            survey.maps, masks, fiducial, (first, second), kind, lmax=lmax, auto_spectra=auto_spectra
        )
        # The shares are for plain maps, and the filters have already multiplied each map by its gain.
        shares = safe_ratio(shares, first_gains[:, :, None, x] * second_gains[:, None, :, y])
        shares = safe_ratio(shares, np.abs(shares).sum(axis=(1, 2), keepdims=True))
        is_auto_spectrum = pair[0] == pair[1] and x == y
        coefficients.append(shares / 2 if is_auto_spectrum else shares)
    band_weights = np.tile(bands.shape, (len(coefficients), 1))
    return Statistic(stokes, survey.kinds(pair), first, second, np.array(coefficients), bands, band_weights)


def _component(
    survey: Survey,
    numbers: Sequence[int],
    make_filter: Callable[[int, int], Filter],
    fiducial: SkyModel,
    bands: Mapping[Pair, Bands],
    auto_spectra: bool,
) -> Component:
    """Give each map its filter, and each pair of channels its statistic. Maps with the same model share one filter.

    `numbers` says where the survey's maps lie in the observation, and `make_filter` takes such a number and an lmax.
    """
    lmax = max(pair_bands.lmax for pair_bands in bands.values())
    filter_of_model = {}
    for number, observed in zip(numbers, survey, strict=True):
        if observed.model_key not in filter_of_model:
            filter_of_model[observed.model_key] = make_filter(number, lmax)
    filters = tuple(filter_of_model[observed.model_key] for observed in survey)
    statistics = {pair: quadratic_estimator(survey, fiducial, pair, bands[pair], auto_spectra) for pair in bands}
    return Component(NAME, tuple(numbers), filters, statistics)


def qml_component(
    low: LowMultipoles, numbers: Sequence[int], bands: Mapping[Pair, Bands], auto_spectra: bool
) -> Component:
    """Build the QML whose data are all the pseudo-a_lm up to `low.lmax`, for the maps with these numbers in `low`."""
    survey = Survey(tuple(low.maps[number] for number in numbers))
    return _component(survey, numbers, partial(qml_filter, low), low.fiducial, bands, auto_spectra)


def patch_component(
    survey: Survey,
    fiducial: SkyModel,
    bands: Mapping[Pair, Bands],
    auto_spectra: bool,
    products: PixelProducts,
    *,
    basis_lmax: int,
    signal_lmax: int,
) -> Component:
    """Build the QML whose data are values at points that cover a patch. `patch_filter` describes the two ranges."""

    def make_filter(number: int, lmax: int) -> Filter:
        observed = survey[number]
        return patch_filter(observed, fiducial, products, lmax=lmax, basis_lmax=basis_lmax, signal_lmax=signal_lmax)

    return _component(survey, range(len(survey)), make_filter, fiducial, bands, auto_spectra)


def fisher_matrix(statistic: Statistic, response: Array, count: int) -> Array:
    """Find the Fisher matrix F, with which <y> = F C (Efstathiou 2004, equation 25).

    Parameters
    ----------
    statistic : Statistic
        The QML of one pair of channels.
    response : (rows, nspectra, signal_lmax + 1) array
        The statistic's response to each multipole of the sky.
    count : int
        The number of bands, from the first, to keep in each spectrum.

    Returns
    -------
    (nspectra count, nspectra count) array
        The response to C_l at the centre of each band, if D_l is flat within it. For maps in uK it is in 1 / uK^4.
    """
    kept_rows = response[statistic.rows(np.arange(count))]
    blocks = [statistic.bin(spectrum, kept_rows[:, spectrum], axis=1) for spectrum in range(len(statistic.kinds))]
    return np.hstack([block[:, :count] for block in blocks])


def _value_count(filter_: Filter) -> int:
    """Count the values in the whole map that a filter reads: its rows times its pixels."""
    return len(filter_.transform.stokes) * filter_.transform.grid.whole.npix


def _filter_rows(filter_: Filter, ell: int, row: int) -> Array:
    """Find the maps z_lm with u_lm = z_lm . x, as (2l + 1, nrows npix), for one multipole of one row of a_lm."""
    nrows = len(filter_.transform.stokes)
    maps = []
    for mode in range(ell**2, (ell + 1) ** 2):
        unit_vector = np.zeros((nrows, (filter_.lmax + 1) ** 2))
        unit_vector[row, mode] = 1
        maps.append(filter_.adjoint(harmonic.from_real(unit_vector)))
    return filter_.transform.grid.expand(np.array(maps)).reshape(2 * ell + 1, -1)


def e_matrix(filters: Sequence[Filter], statistic: Statistic, ell: int, kind: str) -> Array:
    """Write out the matrix E^l, with which y_l = x^T E^l x (Efstathiou 2004, equation 24b).

        E^l = C^-1 (dC / dC_l) C^-1 / 2 = sum_m z_lm z_lm^T / 2,    z_lm = C^-1 Y_lm

    The estimator never forms this matrix, since the filters hold it in factored form.

    Parameters
    ----------
    filters : sequence of Filter
        The QML's filter for each map.
    statistic : Statistic
        The QML of one pair of channels.
    ell : int
    kind : str
        The spectrum, such as "te".

    Returns
    -------
    (n, n) array
        x runs over the maps, within each map over its rows, and within each row over all its pixels.
    """
    if kind not in statistic.kinds or not 2 <= ell <= statistic.bands.lmax:
        raise InputError(
            f"There is no E-matrix for '{kind}' at l = {ell}. Choose from {', '.join(statistic.kinds)}, "
            f"and l from 2 to {statistic.bands.lmax}."
        )
    value_counts = [_value_count(filter_) for filter_ in filters]
    size = sum(value_counts)
    npix = max(filter_.transform.grid.whole.npix for filter_ in filters)
    require_memory(_E_MATRIX_BYTES * size**2, f"An E-matrix of {npix} pixels", "Use a lower nside.")

    places = consecutive_slices(dict(enumerate(value_counts)))
    half = np.zeros((size, size))
    for term in statistic.terms:
        if statistic.kinds[term.spectrum] == kind:
            first = _filter_rows(filters[term.i], ell, term.x)
            second = _filter_rows(filters[term.j], ell, term.y)
            half[places[term.i], places[term.j]] = term.coefficient[ell] / 2 * first.T @ second
    return half + half.T
