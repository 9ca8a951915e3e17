"""Filtered maps as sums of independent white fields, from which a covariance is positive semi-definite.

Each white field enters times a map (the weight, or the weight times the noise rms) and an amplitude A(l). The
amplitudes are those of the coupled spectra, which include what a mask leaks from other multipoles and from E to B.
The least coupled spectrum among the components is the sky that all of them see. What a component has beyond it is
leaked power, and is independent of that sky. Between channels and masks, both are correlated as the coupled
cross-spectra say.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, safe_ratio, symmetric_function, triangular_root
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import CoupledPower
from ..sphere.pixels.products import PixelProducts, Product, variance_on
from ..sphere.stokes import Stokes

_MOST_CORRELATION = 0.99  # between T, E and B of one map


@dataclass(frozen=True, eq=False)
class Sources:
    """White fields that share a variance map."""

    is_noise: bool
    amplitudes: Array  # (l, nmaps, nrows, nsources)
    partners: Array  # for each one that is the E of a field of spin 2, the number of its B, and the reverse
    variance: Product = ()  # none if it is even


def _partners(stokes: Stokes, count: int) -> Array:
    """`Sources.partners` for sources that run over the rows of one map after another."""
    turned = [stokes.harmonics.index(letter) for letter in stokes.harmonics.translate(str.maketrans("eb", "be"))]
    return np.arange(count).reshape(-1, len(stokes))[:, turned].ravel()


def _spread(survey: Survey, values: Sequence[Array]) -> Array:
    """Each map's (l, nrows) in the rows of `survey.stokes`, as (l, nmaps, nrows). Those that it lacks are zero."""
    out, whole = np.zeros((len(values[0]), len(survey), len(survey.stokes))), survey.stokes
    for i, (one, own) in enumerate(zip(survey, values, strict=True)):
        out[:, i, one.stokes.rows_in(whole)] = own
    return out


def _own_rows_first(survey: Survey, values: Array) -> Array:
    """From the layout of `_spread` to one in which a statistic's terms find their rows."""
    starts = [one.stokes.rows_in(survey.stokes).start for one in survey]
    if not any(starts):
        return values
    return np.stack([np.roll(values[:, i], -start, axis=1) for i, start in enumerate(starts)], axis=1)


def _autos(survey: Survey, power: CoupledPower) -> Array:
    """The signal in each row of each map."""
    return _spread(survey, [power.signal[i, i].diagonal(0, 1, 2) for i in range(len(survey))])


def _correlation(survey: Survey, power: CoupledPower, patches: Sequence[int]) -> Array:
    """The coupled spectra between patches over the roots of their own, (l, patch, X, patch', Y)."""
    sigma, rows = np.sqrt(_autos(survey, power).clip(0)), [one.stokes.rows_in(survey.stokes) for one in survey]
    out = np.zeros((len(sigma), len(patches), sigma.shape[2], len(patches), sigma.shape[2]))
    for (p, i), (q, j) in combinations_with_replacement(enumerate(patches), 2):
        scale = sigma[:, i, rows[i], None] * sigma[:, j, None, rows[j]]
        out[:, p, rows[i], q, rows[j]] = safe_ratio(power.signal[i, j], scale)
        out[:, q, :, p] = out[:, p, :, q].swapaxes(1, 2)
    return out


def _root(correlation: Array) -> Array:
    """A root (l, patch, X, source) of (l, patch, X, patch', Y) that keeps each patch's own block exactly.

    Correlations between patches that no sky could have are cut back.
    """
    length, count, nrows = correlation.shape[:3]
    own = triangular_root(np.einsum("lpxpy->lpxy", correlation))
    if count == 1:
        return own
    inverse = np.linalg.pinv(own)
    white = np.einsum("lpax,lpxqy,lqby->lpaqb", inverse, correlation, inverse, optimize=True)
    root = symmetric_function(white.reshape(length, count * nrows, -1), lambda values: np.sqrt(values.clip(0)))
    rows = root.reshape(length, count, nrows, -1)
    norm = symmetric_function(
        rows @ rows.swapaxes(2, 3), lambda values: safe_ratio(np.ones(1), np.sqrt(values.clip(0)))
    )
    return np.asarray(own @ norm @ rows)


def _pick(values: Array, choice: Array) -> Array:
    """From values (component, l, p, q, X), the mean of those of the components (l, p, X) that p and q choose."""
    first = np.take_along_axis(values, choice[None, :, :, None], axis=0)[0]
    return np.asarray(first + first.swapaxes(1, 2)) / 2


def _signal_roots(survey: Survey, powers: Sequence[CoupledPower], patches: Sequence[int]) -> tuple[Array, Array]:
    """Roots (l, patch, X, source) of the correlation of the shared sky, and of that of the leaked power."""
    correlations = np.array([_correlation(survey, power, patches) for power in powers])
    autos = np.array([_autos(survey, power)[:, patches].clip(0) for power in powers])
    alike = np.einsum("clpxqx->clpqx", correlations)
    least, most = autos.min(axis=0), autos.max(axis=0)

    def geometric(values: Array) -> Array:
        return np.sqrt(values[:, :, None] * values[:, None])

    sky = _pick(alike, autos.argmin(axis=0))
    excess = _pick(alike, autos.argmax(axis=0)) * geometric(most) - sky * geometric(least)
    leak = safe_ratio(excess, geometric(most - least), 1.0).clip(-1, 1)
    leak *= geometric(_spread(survey, [np.ones((1, len(one.stokes))) for one in survey])[:, patches])
    same_row, same_patch = np.eye(autos.shape[-1])[:, None, :], np.eye(len(patches), dtype=bool)[:, :, None]

    def placed(values: Array) -> Array:
        return np.asarray(np.where(same_patch, 1, values).swapaxes(2, 3)[..., None] * same_row)

    crossed = correlations[0].clip(-_MOST_CORRELATION, _MOST_CORRELATION) * (1 - same_row)
    return _root(placed(sky) + crossed), _root(placed(leak))


def _noise_sources(survey: Survey, coupled: CoupledPower, products: PixelProducts) -> list[Sources]:
    """All even noise, and the uneven noise of each pattern."""
    shape = len(coupled.pseudo_noise[0]), len(survey), len(survey.stokes)
    levels: dict[Product, Array] = {(): np.zeros(shape)}
    for i, one in enumerate(survey):
        for f, (spin, own_rows) in enumerate(one.stokes.spins):
            parts: list[tuple[Array | float, Array | float]] = [(one.fields[f].noise.variance, one.grid.area)]
            for source, spectrum in zip(one.noise.coloured, coupled.noise[i], strict=True):
                parts.append((source.patterns[f], spectrum[:, own_rows].clip(0)))
            for variance, power in parts:
                level, pattern = products.level_and_pattern(variance_on(one.grid, variance))
                levels.setdefault(pattern, np.zeros(shape))[:, i, dict(survey.stokes.spins)[spin]] += level * power
    own = np.eye(shape[1] * shape[2]).reshape(*shape[1:], -1)
    partners, out = _partners(survey.stokes, shape[1] * shape[2]), []
    for key, total in levels.items():
        used = total.any(axis=0).ravel()
        used |= used[partners]
        numbers = np.cumsum(used) - 1
        out.append(Sources(True, np.sqrt(total)[..., None] * own[..., used], numbers[partners[used]], key))
    return out


def white_sources(survey: Survey, powers: Sequence[CoupledPower], products: PixelProducts) -> list[list[Sources]]:
    """For each component, the same list of white fields, with that component's amplitudes."""
    patches, patch_of = np.unique(survey.patches(), return_inverse=True)
    sky, leak = (root[:, patch_of] for root in _signal_roots(survey, powers, patches.tolist()))
    autos = np.array([_autos(survey, power).clip(0) for power in powers])[..., None]
    shared, partners, out = autos.min(axis=0), _partners(survey.stokes, sky.shape[-1] + leak.shape[-1]), []
    for own, power in zip(autos, powers, strict=True):
        signal = np.concatenate([np.sqrt(shared) * sky, np.sqrt(own - shared) * leak], axis=-1)
        sources = [Sources(False, signal, partners), *_noise_sources(survey, power, products)]
        out.append([replace(one, amplitudes=_own_rows_first(survey, one.amplitudes)) for one in sources])
    return out


def leaked_share(survey: Survey, power: CoupledPower, fiducial: SkyModel) -> Array:
    """|coupled - true signal| over the total power, (l, nmaps, nrows): where the white fields are a poor model."""
    coupled = _autos(survey, power)
    signal = _spread(survey, [fiducial.signal_level(one, len(coupled) - 1) for one in survey])
    noise = _spread(survey, [one.noise_level(len(coupled) - 1) for one in survey])
    return _own_rows_first(survey, safe_ratio(np.abs(coupled - signal), coupled + noise))
