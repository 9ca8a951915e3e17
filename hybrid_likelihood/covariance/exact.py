"""Exact means and covariances of the statistics at low multipoles (equations V6, H2a, ML2, ML4).

All of them are sums of products of B, the covariance of the filtered coefficients. B is made a
few columns at a time and never held whole.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..arrays import Array
from ..filters.pseudo_alm import NOISE, SIGNAL, Block, Projector, working_precision
from ..model.survey import Survey, Theory
from ..qml.filter import unit_columns
from ..quadratic.statistic import Statistic
from ..runtime import track
from ..sphere.products import PixelProducts

PARTS = ("signal", "signal_noise", "noise")
_COLUMNS = 192


@dataclass(frozen=True, eq=False)
class Moments:
    """The low-l results for one statistic, by multipole, before binning."""

    response: Array  # (nspectra, l, nspectra, l')
    noise_bias: Array  # (nspectra, l), without any isotropic noise above l'
    gains: Array  # sum_m du_lm / da_lm for the last field, (nmaps, l)


@dataclass(frozen=True, eq=False)
class _Side:
    statistic: Statistic
    projectors: list[Projector]
    lmax: int  # of the statistic's rows

    def columns(self, channel: int, start: int, stop: int) -> Array:
        """The pseudo-a_lm vectors behind these entries of u, one field after another."""
        nfields, length = len(self.statistic.fields), (self.projectors[channel].lmax + 1) ** 2
        matrix = self.statistic.views[channel].filter
        if matrix is None:
            return unit_columns(start, stop, nfields, self.projectors[channel].dtype)
        rows = matrix[start * nfields : stop * nfields].reshape(stop - start, nfields, length, nfields)
        return np.ascontiguousarray(rows.transpose(2, 3, 1, 0)).reshape(length, nfields, -1)

    def needed(self, lmax: int) -> int | None:
        """The highest pseudo-a_lm that u up to `lmax` depends on; None for all."""
        return lmax if self.statistic.views[0].filter is None else None

    def filtered(self, channel: int, vectors: Array, lmax: int) -> Array:
        """u up to `lmax` for columns of pseudo-a_lm."""
        matrix, length = self.statistic.views[channel].filter, (lmax + 1) ** 2
        if matrix is None:
            return vectors[:length]
        rows = matrix[: length * vectors.shape[1]]
        return np.asarray((rows @ vectors.reshape(-1, vectors.shape[-1])).reshape(length, *vectors.shape[1:]))

    def trace(self, values: Array, ell: int, i: int, j: int) -> Array:
        """Each spectrum's share of a sum over m, given as (field of map i, field of map j, ...)."""
        fields = self.statistic.fields
        pairs = self.statistic.pairs[:, ell, i, j]
        return np.array([c * values[fields.pair(name)] for c, name in zip(pairs, fields.spectra, strict=True)])


def _runs(lmax: int, nfields: int) -> Iterator[range]:
    """Runs of multipoles that hold enough columns for fast matrix products."""
    start = 2
    for ell in range(2, lmax + 1):
        if ((ell + 1) ** 2 - start**2) * nfields >= _COLUMNS or ell == lmax:
            yield range(start, ell + 1)
            start = ell + 1


def _add_response(moments: Moments, side: _Side, skies: list[Array], ells: range) -> None:
    """Fill the rows `ells` of the response from K^T u, one array (sky mode, field, column) a map."""
    fields, survey, reach = side.statistic.fields, side.projectors[0].survey, side.projectors[0].reach
    nfields, starts = len(fields), np.arange(reach + 1) ** 2
    for ell in ells:
        orders = slice(ell**2 - ells[0] ** 2, (ell + 1) ** 2 - ells[0] ** 2)
        flat = [s.reshape(len(s), nfields**2, -1)[:, :, orders] for s in skies]
        for i, values in enumerate(flat):
            moments.gains[i, ell] = np.trace(values[ell**2 : (ell + 1) ** 2, -1]) * survey.transfer(i, ell)[ell, -1]
        for i, j in zip(*np.nonzero(side.statistic.pairs[:, ell].any(axis=0)), strict=True):
            sums = np.add.reduceat(flat[i] @ flat[j].swapaxes(1, 2), starts).reshape(-1, *[nfields] * 4)
            sums *= (
                survey.transfer(i, reach)[:, :, None, None, None] * survey.transfer(j, reach)[:, None, None, :, None]
            )
            by_source = side.trace(sums.transpose(2, 4, 1, 3, 0), ell, i, j)
            for t, name in enumerate(fields.spectra):
                x, y = fields.pair(name)
                moments.response[:, ell, t] += by_source[:, x, y] + (by_source[:, y, x] if x != y else 0)


def _add_covariance(out: Array, left: _Side, right: _Side, b: Array, ells: range) -> None:
    """Fill the columns `ells` of out[part, s, l, s', l'] from b[part, i, X, j, Y, row, column]."""
    fields, nparts, lmax = left.statistic.fields, len(b), int(np.sqrt(b.shape[-2])) - 1
    gram = np.zeros((lmax + 1, len(ells), *b.shape[:5], *b.shape[:5]))
    for k, ell in enumerate(ells):
        some = np.ascontiguousarray(b[..., ell**2 - ells[0] ** 2 : (ell + 1) ** 2 - ells[0] ** 2])
        some = some.reshape(-1, b.shape[-2] * (2 * ell + 1))
        for row in range(2, lmax + 1):
            piece = some[:, row**2 * (2 * ell + 1) : (row + 1) ** 2 * (2 * ell + 1)]
            gram[row, k] = (piece @ piece.T).reshape(gram.shape[2:])
    for (s, first), (t, second) in product(enumerate(fields.spectra), repeat=2):
        (x, y), (z, w) = fields.pair(first), fields.pair(second)
        c, d = left.statistic.pairs[s, : lmax + 1], right.statistic.pairs[t, ells]
        direct = gram.take(w, 11).take(y, 9).take(z, 6).take(x, 4)
        crossed = gram.take(z, 11).take(y, 9).take(w, 6).take(x, 4)
        terms = np.einsum("lij,Lkm,lLpikqjm->pqlL", c, d, direct) + np.einsum("lij,Lkm,lLpimqjk->pqlL", c, d, crossed)
        for p, q in product(range(nparts), repeat=2):
            out[p + q, s, : lmax + 1, t, ells[0] : ells[-1] + 1] += terms[p, q]


def exact_moments(
    statistics: Sequence[Statistic],
    surveys: Sequence[Survey],
    fiducial: Theory,
    *,
    exact_lmax: int,
    reach: int,
    signal_lmax: int,
    products: PixelProducts,
) -> tuple[list[Moments], dict[tuple[int, int], Array]]:
    """Each statistic's moments, and for a <= b their covariance as (part, spectrum, l, spectrum', l').

    Put the QML last: its filter is then applied to fewer vectors.
    """
    sides, dtype = [], working_precision(surveys, fiducial, exact_lmax)
    for statistic, survey in zip(statistics, surveys, strict=True):
        is_qml = statistic.views[0].filter is not None
        lmax = statistic.lmax if is_qml else min(statistic.lmax, exact_lmax)
        made = {id(v): v for v in statistic.views}
        projectors = {
            k: Projector(survey, replace(v, filter=None), lmax, reach, products, dtype) for k, v in made.items()
        }
        sides.append(_Side(statistic, [projectors[id(v)] for v in statistic.views], min(lmax, statistic.bands.lmax)))
    fields, nmaps = surveys[0].fields, len(surveys[0])
    nfields, nspectra = len(fields), len(fields.spectra)
    parts = [SIGNAL] if all(c.noise.is_zero for s in surveys for c in s.channels) else [SIGNAL, NOISE]
    moments, covariances = [], {}
    for b, right in enumerate(sides):
        shape = (nspectra, right.lmax + 1)
        own = Moments(np.zeros((*shape, nspectra, reach + 1)), np.zeros(shape), np.zeros((nmaps, shape[1])))
        blocks = {
            (a, part, i, j): Block(left.projectors[i], i, right.projectors[j], j, part, fiducial, signal_lmax, products)
            for a, left in enumerate(sides[: b + 1])
            for part, i, j in product(parts, range(nmaps), range(nmaps))
        }
        tailless = {
            i: replace(blocks[b, NOISE, i, i], signal_lmax=reach)
            for i, channel in enumerate(surveys[b].channels)
            if channel.noise.spectrum is not None and right.needed(0) is None
        }
        for a in range(b + 1):
            covariances[a, b] = np.zeros((len(PARTS), nspectra, sides[a].lmax + 1, *shape))
        for ells in track(list(_runs(right.lmax, nfields)), f"Exact covariance: {right.statistic.name}"):
            start, stop = ells[0] ** 2, (ells[-1] + 1) ** 2
            columns = [right.columns(j, start, stop) for j in range(nmaps)]
            skies: list[Array] = []
            for j, projector in enumerate(right.projectors):
                skies.append(skies[0] if j and projector is right.projectors[0] else projector.to_sky(columns[j]))
            _add_response(own, right, skies, ells)
            for a, left in enumerate(sides[: b + 1]):
                lmax = ells[-1] if a == b else left.lmax  # the rest of a diagonal block follows by symmetry
                values = np.zeros((len(parts), nmaps, nfields, nmaps, nfields, (lmax + 1) ** 2, stop - start), dtype)
                for part, i, j in product(parts, range(nmaps), range(nmaps)):
                    block = blocks[a, part, i, j]
                    local = block.local(columns[j], left.needed(lmax)) if block.has_local else None
                    total = block.isotropic(skies[j], left.needed(lmax)) if block.has_isotropic else None
                    if local is not None:
                        total = local if total is None else total + local
                    if total is None:
                        continue
                    u = left.filtered(i, total, lmax).reshape(-1, nfields, nfields, stop - start)
                    values[part, i, :, j] = u.transpose(1, 2, 0, 3)
                    if a == b and part == NOISE:
                        if i in tailless and local is not None:
                            total = total - local + tailless[i].local(columns[j], left.needed(lmax))
                        _add_trace(own.noise_bias, right, columns[i], total, ells, i, j)
                _add_covariance(covariances[a, b], left, right, values, ells)
        upper = np.triu(np.ones((right.lmax + 1,) * 2), 1) + np.eye(right.lmax + 1) / 2
        half = covariances[b, b] * upper[:, None, :]
        covariances[b, b] = half + half.transpose(0, 3, 4, 1, 2)
        moments.append(own)
    return moments, covariances


def _add_trace(out: Array, side: _Side, rows: Array, applied: Array, ells: range, i: int, j: int) -> None:
    """Add sum_m u_i^T B u_j to the mean of each spectrum, given the columns u_i and B u_j."""
    nfields = rows.shape[1]
    shape = (-1, nfields, rows.shape[-1] // nfields)
    diagonal = np.einsum("kxm,kym->xym", rows.reshape(shape), applied.reshape(shape))
    sums = np.add.reduceat(diagonal, np.array(ells) ** 2 - ells[0] ** 2, axis=2)
    for k, ell in enumerate(ells):
        out[:, ell] += side.trace(sums[:, :, k], ell, i, j)
