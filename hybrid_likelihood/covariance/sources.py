"""Filtered maps as sums of independent white fields, from which a covariance is always positive semi-definite.

Each white field enters times a map (the weight, or the weight times the noise's rms) and times an amplitude A(l). The
amplitudes come from the coupled spectra, which include what a mask leaks from other multipoles and from E to B.

The least coupled spectrum among the components is the *shared sky*, which all of them see. What a component has beyond
that is *leaked power*, and is independent of the shared sky. Between channels and between masks, both are correlated
as the coupled cross-spectra say.

The E that leaks into B is a set of fields of its own, because it does not fill the mask. It lies where the weight has
edges, and so has far fewer modes than the same power would have if it were true B.

A *patch* is a group of one channel's maps that have the same footprint, and so the same signal but for their beams.
Arrays over the maps or patches have the rows of `survey.stokes`, with zeros in the rows that a map lacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, safe_ratio, semidefinite_cholesky, symmetric_function
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import CoupledPower
from ..sphere.pixels.products import PixelProducts, Product, variance_on
from ..sphere.stokes import Stokes

_MOST_CORRELATION = 0.99  # between different ones of T, E and B, so that their correlation matrix can be inverted
_PARTNER = {"t": "t", "e": "b", "b": "e"}


@dataclass(frozen=True, eq=False)
class Sources:
    """A set of independent white fields that share one variance map.

    Attributes
    ----------
    is_noise
        Whether the fields are noise or signal.
    amplitudes : (lmax + 1, nmaps, nrows, nfields) array
        A(l) of each field in each row of each map's a_lm, in the maps' unit.
    partners : (nfields,) integer array
        For a field that is the E of a field of spin 2, the number of its B, and the reverse. One of spin 0 is its own.
    variance
        The maps whose product is the variance. There are none if it is even.
    is_at_edges
        Whether the fields enter times `XiMatrices.edges_of` the weight, and not times the weight itself.
    """

    is_noise: bool
    amplitudes: Array
    partners: Array
    variance: Product = ()
    is_at_edges: bool = False


def _partners(stokes: Stokes, count: int) -> Array:
    """Find `Sources.partners` for `count` white fields that run over the rows of one map after another."""
    partner_rows = [stokes.harmonics.index(_PARTNER[letter]) for letter in stokes.harmonics]
    return np.arange(count).reshape(-1, len(stokes))[:, partner_rows].ravel()


def _in_common_rows(survey: Survey, by_map: Sequence[Array]) -> Array:
    """Stack an array (l, nrows) of each map in the rows of `survey.stokes`, as (l, nmaps, nrows)."""
    stokes = survey.stokes
    stack = np.zeros((len(by_map[0]), len(survey), len(stokes)))
    for number, (observed, values) in enumerate(zip(survey, by_map, strict=True)):
        stack[:, number, observed.stokes.rows_in(stokes)] = values
    return stack


def _in_each_maps_rows(survey: Survey, values: Array) -> Array:
    """Shift the rows of an array (l, nmaps, nrows, ...) so that each map's own come first, as in a `Term`."""
    starts = [observed.stokes.rows_in(survey.stokes).start for observed in survey]
    if not any(starts):
        return values
    return np.stack([np.roll(values[:, number], -start, axis=1) for number, start in enumerate(starts)], axis=1)


def _auto_spectra(survey: Survey, power: CoupledPower) -> Array:
    """Return the coupled signal in each row of each map, as (l, nmaps, nrows)."""
    return _in_common_rows(survey, [power.signal[number, number].diagonal(0, 1, 2) for number in range(len(survey))])


def _correlation(survey: Survey, power: CoupledPower, patches: Sequence[int]) -> Array:
    """Find the correlation coefficients of the coupled signal, as (l, patch, X, patch', Y).

    `patches` holds the number of one map of each patch.
    """
    sigma = np.sqrt(_auto_spectra(survey, power).clip(0))
    rows = [observed.stokes.rows_in(survey.stokes) for observed in survey]
    length, _, nrows = sigma.shape
    correlation = np.zeros((length, len(patches), nrows, len(patches), nrows))
    for (p, i), (q, j) in combinations_with_replacement(enumerate(patches), 2):
        scale = sigma[:, i, rows[i], None] * sigma[:, j, None, rows[j]]
        correlation[:, p, rows[i], q, rows[j]] = safe_ratio(power.signal[i, j], scale)
        correlation[:, q, :, p] = correlation[:, p, :, q].swapaxes(1, 2)
    return correlation


def _positive_root(eigenvalues: Array) -> Array:
    return np.asarray(np.sqrt(eigenvalues.clip(0)))


def _inverse_positive_root(eigenvalues: Array) -> Array:
    return safe_ratio(np.ones(1), _positive_root(eigenvalues))


def _root(correlation: Array) -> Array:
    """Find amplitudes A, (l, patch, X, field), with which A A^T is a correlation matrix (l, patch, X, patch', Y).

    Each patch's own block is kept exactly. Correlations between patches that no sky could have are cut back.
    """
    length, npatches, nrows = correlation.shape[:3]
    patch_roots = semidefinite_cholesky(np.einsum("lpxpy->lpxy", correlation))
    if npatches == 1:
        return patch_roots

    # Make each patch's own block the identity, and take the root of the positive part of the whole.
    inverse_roots = np.linalg.pinv(patch_roots)
    whitened = np.einsum("lpax,lpxqy,lqby->lpaqb", inverse_roots, correlation, inverse_roots, optimize=True)
    whitened_root = symmetric_function(whitened.reshape(length, npatches * nrows, -1), _positive_root)
    whitened_root = whitened_root.reshape(length, npatches, nrows, -1)

    # Dropping the negative part has changed the patches' own blocks, so they are made the identity again.
    normalisation = symmetric_function(whitened_root @ whitened_root.swapaxes(2, 3), _inverse_positive_root)
    return np.asarray(patch_roots @ normalisation @ whitened_root)


def _geometric_means(power: Array) -> Array:
    """Compute sqrt(P_p P_q) between every two patches, from (l, patch, X) to (l, patch, patch', X)."""
    return np.sqrt(power[:, :, None] * power[:, None])


def _of_chosen_components(correlations: Array, choice: Array) -> Array:
    """Pick the correlation between two patches, (l, patch, patch', X), from those of all the components.

    `choice`, (l, patch, X), names a component for each patch. Two patches get the mean for their two components.
    """
    by_first_patch = np.take_along_axis(correlations, choice[None, :, :, None], axis=0)[0]
    return np.asarray(by_first_patch + by_first_patch.swapaxes(1, 2)) / 2


def _within_rows(between_patches: Array) -> Array:
    """Turn correlations (l, patch, patch', X) into a matrix (l, patch, X, patch', Y) that joins no two rows."""
    _, npatches, _, nrows = between_patches.shape
    is_same_patch = np.eye(npatches, dtype=bool)[:, :, None]
    with_unit_diagonal = np.where(is_same_patch, 1, between_patches)
    return np.asarray(np.einsum("lpqx,xy->lpxqy", with_unit_diagonal, np.eye(nrows)))


def _signal_roots(survey: Survey, powers: Sequence[CoupledPower], patches: Sequence[int]) -> tuple[Array, Array]:
    """Find roots, (l, patch, X, field), of the shared sky's correlation matrix and of the leaked power's."""
    correlations = np.array([_correlation(survey, power, patches) for power in powers])
    between_patches = np.einsum("clpxqx->clpqx", correlations)  # for the same row of a_lm, in each component c
    auto_spectra = np.array([_auto_spectra(survey, power)[:, patches].clip(0) for power in powers])
    least = auto_spectra.min(axis=0)
    most = auto_spectra.max(axis=0)

    # The component with the least power shows the shared sky, and the one with the most adds the leaked power.
    sky_correlation = _of_chosen_components(between_patches, auto_spectra.argmin(axis=0))
    total_correlation = _of_chosen_components(between_patches, auto_spectra.argmax(axis=0))
    leaked_cross_spectra = total_correlation * _geometric_means(most) - sky_correlation * _geometric_means(least)
    leak_correlation = safe_ratio(leaked_cross_spectra, _geometric_means(most - least), otherwise=1.0).clip(-1, 1)
    has_row = _in_common_rows(survey, [np.ones((1, len(observed.stokes))) for observed in survey])[:, patches]
    leak_correlation = np.where(_geometric_means(has_row) > 0, leak_correlation, 0)

    # Only the shared sky joins different rows, as TE does. Any component shows that well enough.
    is_same_row = np.eye(len(survey.stokes), dtype=bool)[:, None, :]
    between_rows = np.where(is_same_row, 0, correlations[0].clip(-_MOST_CORRELATION, _MOST_CORRELATION))
    return _root(_within_rows(sky_correlation) + between_rows), _root(_within_rows(leak_correlation))


def _without_leaked_e(power: CoupledPower) -> CoupledPower:
    """Return the coupled spectra with only the true B in BB, which is between the last rows of two maps."""
    signal = {maps: spectra.copy() for maps, spectra in power.signal.items()}
    for maps, leak in power.leaked_e.items():
        signal[maps][:, -1, -1] -= leak
    return replace(power, signal=signal)


def _only_leaked_e(power: CoupledPower) -> CoupledPower:
    """Return the coupled spectra that `_without_leaked_e` leaves out."""
    rest = _without_leaked_e(power).signal
    return replace(power, signal={maps: spectra - rest[maps] for maps, spectra in power.signal.items()})


def _leaked_e_sources(survey: Survey, powers: Sequence[CoupledPower]) -> list[Sources]:
    """Make each component's set of white fields for the E in its B. Any component shows their correlations."""
    patches, patch_of_map = np.unique(survey.patches(), return_inverse=True)
    leaks = [_only_leaked_e(power) for power in powers]
    root = _root(_correlation(survey, leaks[0], patches.tolist()))[:, patch_of_map]
    partners = _partners(survey.stokes, root.shape[-1])
    sizes = [np.sqrt(_auto_spectra(survey, leak).clip(0)) for leak in leaks]
    return [Sources(False, size[..., None] * root, partners, is_at_edges=True) for size in sizes]


def _noise_levels(survey: Survey, power: CoupledPower, products: PixelProducts) -> dict[Product, Array]:
    """Add up the spectra, (l, nmaps, nrows), of all the noise that has each pattern. Even noise has the pattern ()."""
    shape = len(power.pseudo_noise[0]), len(survey), len(survey.stokes)
    common_rows = dict(survey.stokes.spins)
    levels: dict[Product, Array] = {(): np.zeros(shape)}
    for number, observed in enumerate(survey):
        for field, (spin, rows) in enumerate(observed.stokes.spins):
            # Each part is a variance map, and the spectrum that the noise has where that map is 1.
            parts: list[tuple[Array | float, Array | float]] = []
            parts.append((observed.fields[field].noise.variance, observed.grid.area))
            for coloured, spectrum in zip(observed.noise.coloured, power.noise[number], strict=True):
                parts.append((coloured.patterns[field], spectrum[:, rows].clip(0)))

            for variance, unit_spectrum in parts:
                level, pattern = products.level_and_pattern(variance_on(observed.grid, variance))
                if pattern not in levels:
                    levels[pattern] = np.zeros(shape)
                levels[pattern][:, number, common_rows[spin]] += level * unit_spectrum
    return levels


def _noise_sources(survey: Survey, power: CoupledPower, products: PixelProducts) -> list[Sources]:
    """Make a set of white fields for each pattern of noise, with a field for each row of each map that has it."""
    count = len(survey) * len(survey.stokes)
    unit_amplitudes = np.eye(count).reshape(len(survey), len(survey.stokes), count)
    partners = _partners(survey.stokes, count)
    sources = []
    for pattern, levels in _noise_levels(survey, power, products).items():
        has_noise = levels.any(axis=0).ravel()
        is_kept = has_noise | has_noise[partners]
        new_numbers = np.cumsum(is_kept) - 1
        amplitudes = np.sqrt(levels)[..., None] * unit_amplitudes[..., is_kept]
        sources.append(Sources(True, amplitudes, new_numbers[partners[is_kept]], pattern))
    return sources


def white_sources(survey: Survey, powers: Sequence[CoupledPower], products: PixelProducts) -> list[list[Sources]]:
    """Model the filtered maps of some components as sums of the same white fields.

    In a component whose coupled signal is P(l), the signal of a map is

        sqrt(S) g + sqrt(P - S) h,    S(l) = the least P(l) of any component

    for the shared sky g and the leaked power h. Both have unit variance, and are mixtures of the white fields.

    Parameters
    ----------
    survey : Survey
    powers : sequence of CoupledPower
        One for each component.
    products : PixelProducts

    Returns
    -------
    list of lists of Sources
        For each component: the signal's fields, those of the leaked E, and then those of each pattern of noise. Every
        component has the same fields in the same order, with its own amplitudes.
    """
    leaked_e = _leaked_e_sources(survey, powers)
    powers = [_without_leaked_e(power) for power in powers]
    patches, patch_of_map = np.unique(survey.patches(), return_inverse=True)
    sky_root, leak_root = (root[:, patch_of_map] for root in _signal_roots(survey, powers, patches.tolist()))
    partners = _partners(survey.stokes, sky_root.shape[-1] + leak_root.shape[-1])
    auto_spectra = np.array([_auto_spectra(survey, power).clip(0) for power in powers])[..., None]
    shared_sky = auto_spectra.min(axis=0)

    by_component = []
    for coupled_signal, at_edges, power in zip(auto_spectra, leaked_e, powers, strict=True):
        sky_amplitudes = np.sqrt(shared_sky) * sky_root
        leak_amplitudes = np.sqrt(coupled_signal - shared_sky) * leak_root
        signal = Sources(False, np.concatenate([sky_amplitudes, leak_amplitudes], axis=-1), partners)
        sets = [signal, at_edges, *_noise_sources(survey, power, products)]
        by_component.append(
            [replace(fields, amplitudes=_in_each_maps_rows(survey, fields.amplitudes)) for fields in sets]
        )
    return by_component


def leaked_share(survey: Survey, power: CoupledPower, fiducial: SkyModel) -> Array:
    """Measure how much of a component's power the mask has moved. The white fields are a poor model where it is large.

    Returns
    -------
    (lmax + 1, nmaps, nrows) array
        |coupled signal - true signal| / (coupled signal + noise), with each map's own rows first.
    """
    coupled = _auto_spectra(survey, power)
    lmax = len(coupled) - 1
    signal = _in_common_rows(survey, [fiducial.signal_level(observed, lmax) for observed in survey])
    noise = _in_common_rows(survey, [observed.noise.level(lmax) for observed in survey])
    return _in_each_maps_rows(survey, safe_ratio(np.abs(coupled - signal), coupled + noise))
