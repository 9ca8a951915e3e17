"""A low-noise correction to a covariance, from probes or from simulations.

In coordinates where the model covariance is the identity, the truth is I + Delta. Noisy samples cannot fix every
element of Delta. But it is smooth along its diagonal, and the rest has few large elements once runs of bands are
expanded in cosines. Each estimate is shrunk towards the model's value, as far as its noise requires.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array, safe_ratio
from ...bandpowers.directions import rows_of_kinds
from ...spectra.channels import common_kind
from ...spectra.layout import Layout
from .cosines import Cosines
from .probes import Probes, orthonormal
from .shrinkage import shrunk
from .whitening import Whitening

# The least share of its variance that a direction keeps. Probes come in rounds, and a later one can lower it further.
_LEAST_SIMULATED, LEAST_PROBED = 0.1, 0.6
_LAGS = 4
_WIDTHS = (0.4, 0.1, 0.025, 1e-6)  # in ln l, of the means along the diagonal; the last takes each band by itself
_PASSES = 2  # what one has found no longer adds noise to the next


def _relations(layout: Layout) -> Array:
    """Between every two spectra: 0 for one with itself, 1 for two of one kind, and 2 for others."""
    kinds = np.array([common_kind(name[-2:]) for name in layout.spans])
    return np.asarray(2 - (kinds[:, None] == kinds) - np.eye(len(kinds), dtype=int))


def _smoothed(mean: Array, variance: Array, centres: Array, classes: Array | int) -> Array:
    """The shrunk local mean over bands of estimates (nbands, n), without those that have no variance."""
    distance = np.log((centres[:, None] + 20.0) / (centres + 20.0)) ** 2
    out, present = np.zeros(mean.shape), 1.0 * (variance > 0)
    for width in _WIDTHS:
        kernel = np.exp(np.maximum(-0.5 * distance / width**2, -100))
        norm = kernel @ present
        local, error = safe_ratio(kernel @ (present * (mean - out)), norm), safe_ratio(kernel**2 @ variance, norm**2)
        out += shrunk(local, present * error, classes, 1 / norm.clip(1))
    return out


def _from_both_ends(residuals: tuple[Array, Array], duals: tuple[Array, Array]) -> tuple[Array, Array]:
    """Delta between two sets of places and its variance, (..., n, n'), from samples (..., n, count) of each.

    An element is measured twice: as the response of its row to its column, and the reverse.
    """
    count, estimates, weights = duals[0].shape[-1], [], []
    for r, z in zip(residuals, duals[::-1], strict=True):
        estimates.append(r @ z.swapaxes(-1, -2) / count)
        variance = (r**2).mean(axis=-1)[..., None] * (z**2).mean(axis=-1)[..., None, :] / count
        weights.append(np.any(z, axis=-1, keepdims=True).swapaxes(-1, -2) / (variance + 1e-30))
    total = weights[0] + weights[1].swapaxes(-1, -2)
    mean = estimates[0] * weights[0] + (estimates[1] * weights[1]).swapaxes(-1, -2)
    return safe_ratio(mean, total), safe_ratio(np.ones(1), total)


def _add_neighbours(delta: Array, duals: Array, residuals: Array, layout: Layout, first: int) -> None:
    """Add what is left of Delta between all the spectra of nearby bands, taken as smooth along the diagonal."""
    (nbands, nspectra), present, relations = layout.table.shape, layout.table >= 0, _relations(layout).ravel()
    out, z, r = delta.reshape(nbands, nspectra, nbands, nspectra), *(v.transpose(1, 2, 0) for v in (duals, residuals))
    for lag in range(min(_LAGS + 1, nbands - first)):
        a = np.arange(first, nbands - lag)
        b = a + lag
        mean, variance = _from_both_ends((r[a], r[b]), (z[a], z[b]))
        variance *= (1 + (lag == 0) * np.eye(nspectra)) * present[a][:, :, None] * present[b][:, None, :]
        mean, variance = mean.reshape(len(a), -1), variance.reshape(len(a), -1)
        smooth = _smoothed(mean, variance, layout.bands.centres[a], relations).reshape(-1, nspectra, nspectra)
        out[a, :, b] += smooth
        if lag:
            out[b, :, a] += smooth.swapaxes(1, 2)


def _strips(cosines: Cosines, layout: Layout) -> Iterator[tuple[slice, slice, Array, Array]]:
    """The upper part of a matrix between cosines, a run at a time: its rows, its columns, the class of each element,
    and whether that is on the diagonal."""
    relations, size = _relations(layout), layout.table.size
    number, spectrum = np.divmod(np.arange(size), len(relations))
    for run in cosines.runs:
        a, b = (slice(run.start * len(relations), stop) for stop in (run.stop * len(relations), size))
        smooth = np.add.outer(*(1 * cosines.is_smooth[number[own]] for own in (a, b)))
        place = np.where(number[a, None] == number[b], 6, smooth + 3 * (number[b] < run.stop))
        yield a, b, 3 * place + relations[spectrum[a, None], spectrum[b]], np.eye(*place.shape, dtype=bool)


def _cosine_elements(probes: Probes, residuals: Array, cosines: Cosines) -> Array:
    """What is left of Delta, between cosines."""
    s, z, r = (cosines.transform(v).reshape(len(v), -1).T for v in (probes.inputs, probes.duals, residuals))
    delta = np.zeros((len(s), len(s)))
    for _ in range(_PASSES):
        left = r - delta @ s
        for a, b, classes, diagonal in _strips(cosines, probes.whitening.layout):
            mean, variance = _from_both_ends((left[a], left[b]), (z[a], z[b]))
            delta[a, b] += shrunk(mean, variance * (1 + diagonal), classes)
            delta[b, a] = delta[a, b].T
    return delta


def _along(probes: Probes, residuals: Array, templates: Array) -> Array:
    """What is left of Delta within the span of some templates."""
    basis = orthonormal(probes.whitening.whiten(templates))
    doubled = replace(probes, residuals=residuals).doubled_residuals
    r, z = (basis.T @ values.reshape(len(values), -1).T for values in (doubled, probes.duals))
    samples = r[:, None] * z + z[:, None] * r
    inner = shrunk(samples.mean(axis=2) / 2, samples.var(axis=2) / 4 / len(probes), np.eye(len(r), dtype=int))
    return np.asarray(basis @ inner @ basis.T)


def probed(probes: Probes, templates: Array) -> Whitening:
    """The covariance that the probes were made with, corrected by them.

    The probes are largest along the templates. That part goes first, or it would be noise in all the others.
    It is also the last, since the other corrections reach into it.
    """
    layout, first, inputs = probes.whitening.layout, probes.first, probes.inputs
    delta = _along(probes, probes.residuals, templates) if len(templates) else np.zeros((layout.table.size,) * 2)

    def left() -> Array:
        return np.asarray(probes.residuals - (inputs.reshape(len(inputs), -1) @ delta).reshape(inputs.shape))

    for _ in range(_PASSES):
        _add_neighbours(delta, probes.duals, left(), layout, int(np.max(first)))
    cosines = Cosines(layout.bands, first)
    delta += cosines.to_bands(_cosine_elements(probes, left(), cosines))
    if len(templates):
        delta += _along(probes, left(), templates)
    return probes.whitening.corrected(delta, LEAST_PROBED)


def probed_along(probes: Probes, templates: Array) -> Whitening:
    """The same, corrected along the templates alone.

    That changes the errors of a least-squares fit of those templates and not its weights, so unlike a full correction
    it cannot lead the fit to lean on the noise of the probes.
    """
    return probes.whitening.corrected(_along(probes, probes.residuals, templates), LEAST_PROBED)


def _simulated_along(whitening: Whitening, vectors: Array, templates: Array) -> Whitening:
    """A covariance corrected within the span of some templates, by simulated vectors with no mean."""
    basis = orthonormal(whitening.whiten(templates))
    parts = basis.T @ whitening.whiten(vectors).reshape(len(vectors), -1).T
    samples, unit = parts[:, None] * parts, np.eye(len(parts), dtype=int)
    inner = shrunk(samples.mean(axis=2) - unit, samples.var(axis=2) / len(vectors), unit)
    return whitening.corrected(basis @ inner @ basis.T, _LEAST_SIMULATED)


def _simulated_white(whitening: Whitening, vectors: Array) -> Array:
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(vectors), *whitening.present.shape))
    return whitening.whiten(vectors, signs)


def recalibrated(covariance: Array, layout: Layout, vectors: Array, mean: Array) -> Array:
    """T such that T V T^T is the covariance of simulated vectors (n, size), where they depart significantly from V.

    A gain that varies between skies, and most non-Gaussian terms, scale the spectra's `mean` as a whole. That is too
    little in any one element to be seen there, so its amplitudes and its tilt are corrected by themselves. They are
    taken out to measure the single bands' variances, and measured again once those, which reach into them, are right.
    """
    start, count, cosines = Whitening.of(covariance, layout), len(vectors), Cosines(layout.bands, 0)
    vectors = (vectors - vectors.mean(axis=0)) * np.sqrt(count / (count - 1))
    shapes = [1, np.log(layout.bands.centres[layout.band]), *rows_of_kinds(layout).values()]

    def along(whitening: Whitening) -> Whitening:
        return _simulated_along(whitening, vectors, np.array([mean * s for s in shapes])) if mean.any() else whitening

    squares = _simulated_white(along(start), vectors) ** 2
    excess = _smoothed(squares.mean(axis=0) - 1, start.present * squares.var(axis=0) / count, layout.bands.centres, 0)
    whitening = along(start.corrected(np.diag(excess.ravel()), _LEAST_SIMULATED))
    samples = cosines.transform(_simulated_white(whitening, vectors)).reshape(count, -1)
    left = samples.T @ samples / count - np.eye(samples.shape[1])
    for a, b, classes, diagonal in _strips(cosines, layout):
        variance = (samples[:, a] ** 2).T @ samples[:, b] ** 2 / count**2 * (1 - diagonal / 3)
        least = (1 + diagonal) / count  # or a variance that is low by chance would seem the surer for it
        left[a, b] = shrunk(left[a, b], np.maximum(variance, least), classes)
        left[b, a] = left[a, b].T
    return start.towards(whitening.corrected(cosines.to_bands(left), _LEAST_SIMULATED))
