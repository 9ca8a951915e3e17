"""The exact covariance of the statistics at low multipoles (equations 18, 27 and 42a).

It is a sum of products of B, the covariance of the filtered a_lm. B is made a few columns at a time and never
held whole. Its blocks are shared between all the maps and filters that are alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from ..arrays import Array, resized
from ..filters.covariance import Columns, PseudoCovariance
from ..filters.filter import Filter
from ..filters.low_multipoles import LowMultipoles
from ..parallel.sharing import add_up, do_own_share
from ..quadratic.component import Component
from ..quadratic.low_response import LowResponse, filter_columns, orders, runs, runs_at_once
from ..spectra.channels import Pair
from ..subnormals import gain

NPARTS = 3  # a covariance is the sum of its signal, signal-noise and noise terms


def _nrows(own: Filter) -> int:
    return len(own.transform.stokes)


def _starts(filters: Sequence[Filter]) -> Array:
    """Where each one's rows begin, and where the last one's end."""
    return np.cumsum([0, *map(_nrows, filters)])


@dataclass(frozen=True, eq=False)
class _Terms:
    """The products in all of a component's statistics, with the rows of a_lm numbered map after map."""

    spectra: dict[Pair, slice]  # each pair's among all the spectra
    first: Array
    second: Array
    coefficients: Array  # (l, spectra, terms)

    @classmethod
    def of(cls, component: Component, lmax: int) -> "_Terms":
        spectra, terms, count = {}, [], 0
        for pair, statistic in component.statistics.items():
            terms += [term._replace(spectrum=count + term.spectrum) for term in statistic.terms]
            spectra[pair] = slice(count, count := count + len(statistic.kinds))
        coefficients, starts = np.zeros((lmax + 1, count, len(terms))), _starts(component.filters)
        for k, term in enumerate(terms):
            coefficients[:, term.spectrum, k] = resized(term.coefficient, lmax + 1)
        first, second = np.array([(starts[t.i] + t.x, starts[t.j] + t.y) for t in terms]).T
        return cls(spectra, first, second, coefficients)


def block_sums(b: Array, run: range) -> Array:
    """sum_mm' B^p[lm, l'm'] B^q[lm, l'm'], as in equation 18, for matrices (p, lm, l'm') whose l' are a run.

    The result is (l, l', p, q), with one more p and q that stands for a matrix of zeros.
    """
    lmax = round(b.shape[1] ** 0.5) - 1
    out = np.zeros((lmax + 1, len(run), len(b) + 1, len(b) + 1))
    gains = gain(b, axis=(1, 2))
    for k, ell in enumerate(run):
        some = np.multiply(b[..., orders(ell, run)], gains.astype(b.dtype), order="C").reshape(len(b), -1)
        for row in range(2, lmax + 1):
            piece = some[:, row**2 * (2 * ell + 1) : (row + 1) ** 2 * (2 * ell + 1)]
            out[row, k, :-1, :-1] = piece @ piece.T
    out[..., :-1, :-1] /= np.outer(gains, gains)
    return out


def wick_sum(sums: Array, first: Array, second: Array, left: _Terms, right: _Terms, run: range) -> Array:
    """Cov(q, q') = sum c_ij c_kn (B_ik B_jn + B_in B_jk), as (spectrum, l, spectrum', l').

    `first` and `second` give the number in `sums` of one part of B between any two a_lm.
    """
    i, j, k, n = left.first[:, None], left.second[:, None], right.first, right.second
    flat, size = sums.reshape(*sums.shape[:2], -1), sums.shape[-1]
    terms = flat.take(first[i, k] * size + second[j, n], axis=2) + flat.take(first[i, n] * size + second[j, k], axis=2)
    out = left.coefficients[: len(sums), None] @ terms @ right.coefficients[run].swapaxes(1, 2)
    return np.asarray(out.transpose(2, 0, 3, 1))


class ExactBlock:
    """The covariance of two components over all their pairs. `add_run` fills it."""

    def __init__(self, left: LowResponse, right: LowResponse, low: LowMultipoles) -> None:
        self._symmetric, self._lmax, self._count = left is right, left.lmax, 0
        self._terms = _Terms.of(left.component, left.lmax), _Terms.of(right.component, right.lmax)
        self._matrices: dict[tuple[PseudoCovariance, Filter, Filter], Array] = {}  # their numbers, (nrows, nrows')
        parts: list[Callable[..., PseudoCovariance | None]] = [low.signal]
        parts += [low.noise] if any(one.has_noise for one in low.maps) else []
        down, across = _starts(left.component.filters), _starts(right.component.filters)
        places = np.full((len(parts), down[-1], across[-1]), -1)
        rows_of, columns_of = (zip(c.filters, c.maps, strict=True) for c in (left.component, right.component))
        for (p, part), (a, (f, i)), (b, (g, j)) in product(enumerate(parts), enumerate(rows_of), enumerate(columns_of)):
            if (block := part(f.transform, i, g.transform, j)) is None:
                continue
            if (block, f, g) not in self._matrices:
                self._matrices[block, f, g] = self._count + np.arange(_nrows(f) * _nrows(g)).reshape(_nrows(f), -1)
                self._count += _nrows(f) * _nrows(g)
            places[p, down[a] : down[a + 1], across[b] : across[b + 1]] = self._matrices[block, f, g]
        self._places = np.where(places < 0, self._count, places)
        shapes = [terms.coefficients.shape[1::-1] for terms in self._terms]
        self._values = np.zeros((NPARTS, *shapes[0], *shapes[1]))

    def _rows_lmax(self, run: range) -> int:
        return run[-1] if self._symmetric else self._lmax  # the rest of a diagonal block follows by symmetry

    def needs(self, run: range) -> list[tuple[PseudoCovariance, Filter, int]]:
        """Each block of pseudo-a_lm that a run needs, with the filter whose columns it acts on, and its last row."""
        return [(block, g, f.basis_lmax(self._rows_lmax(run))) for block, f, g in self._matrices]

    def add_run(self, run: range, applied: dict[tuple[PseudoCovariance, Filter], Array | None], dtype: type) -> None:
        """Fill the columns of a run, given each of `needs` as B Z^T."""
        lmax, width = self._rows_lmax(run), run.stop**2 - run.start**2
        b: Array = np.zeros((self._count, (lmax + 1) ** 2, width), dtype)
        for (block, f, g), numbers in self._matrices.items():
            if (columns := applied[block, g]) is not None:
                own = f.of_columns(columns, lmax).reshape(-1, numbers.size, width)
                b[numbers.min() : numbers.max() + 1] = own.swapaxes(0, 1)
        sums = block_sums(b, run)
        for (p, first), (q, second) in product(enumerate(self._places), repeat=2):
            self._values[p + q, :, : lmax + 1, :, run.start : run.stop] += wick_sum(
                sums, first, second, *self._terms, run
            )

    def finish(self) -> None:
        self._matrices.clear()
        add_up([self._values])
        if self._symmetric:
            upper = np.triu(np.ones((self._lmax + 1,) * 2), 1) + np.eye(self._lmax + 1) / 2
            half = self._values * upper[:, None, :]
            self._values = half + half.transpose(0, 3, 4, 1, 2)

    def between(self, left: Pair, right: Pair) -> Array:
        """(part, spectrum, l, spectrum', l') for one pair of each component."""
        return self._values[:, self._terms[0].spectra[left], :, self._terms[1].spectra[right]]


def _apply_blocks(
    blocks: Sequence[ExactBlock], run: range, columns: dict[Filter, Columns]
) -> dict[tuple[PseudoCovariance, Filter], Array | None]:
    """B Z^T for all that some blocks need, each once, and one filter after another so that they share its steps."""
    needs: dict[Filter, dict[PseudoCovariance, int]] = {own: {} for own in columns}
    for part, own, lmax in (need for block in blocks for need in block.needs(run)):
        needs[own][part] = max(lmax, needs[own].get(part, 0))
    applied: dict[tuple[PseudoCovariance, Filter], Array | None] = {}
    for own, parts in needs.items():
        applied |= {(part, own): part.apply(columns[own], lmax) for part, lmax in parts.items()}
        columns[own].forget()
    return applied


def _own_noises(component: Component, low: LowMultipoles) -> dict[int, PseudoCovariance]:
    """For each map whose own spectrum is used through a matrix: its noise, with no isotropic part above `sky_lmax`."""
    own = {term.i for statistic in component.statistics.values() for term in statistic.terms if term.i == term.j}
    filters, maps = component.filters, component.maps
    transforms = {i: filters[i].transform for i in own if filters[i].matrix is not None}
    noises = {i: low.noise(t, maps[i], t, maps[i]) for i, t in transforms.items()}
    cut = {noise: noise.without_tail() for noise in noises.values() if noise is not None}
    return {i: cut[noise] for i, noise in noises.items() if noise is not None}


def _add_run(
    right: LowResponse,
    blocks: Sequence[ExactBlock],
    noises: dict[int, PseudoCovariance],
    low: LowMultipoles,
    run: range,
) -> None:
    """Fill a run of one component's multipoles in its response, in its noise bias and in its blocks."""
    columns = filter_columns(filters := right.component.filters, run, low)
    right.add_run(run, columns)
    applied = _apply_blocks(blocks, run, columns)
    for block in blocks:
        block.add_run(run, applied, low.dtype)
    for i, noise in noises.items():
        if (key := (noise, filters[i])) not in applied:
            applied[key] = noise.apply(columns[filters[i]])
        if (values := applied[key]) is not None:
            right.add_noise(i, run, columns[filters[i]], values)


def _in_cheapest_order(components: Sequence[Component], low: LowMultipoles) -> list[Component]:
    """Each component acts on the columns of the later ones.

    A matrix Z costs least on its own columns, and so goes last, unless it can act on blocks that a filter with the
    same weights needs anyway, and there are so many filters that this saves more.
    """
    plain = [c for c in components if all(f.matrix is None for f in c.filters)]
    shared = {low.projector(f.transform) for c in plain for f in c.filters}

    def rank(component: Component) -> int:
        if component in plain:
            return 1
        return (
            0
            if max(map(_nrows, component.filters)) == 1
            and {low.projector(f.transform) for f in component.filters} <= shared
            else 2
        )

    return sorted(components, key=rank)


def exact_moments(
    components: Sequence[Component], low: LowMultipoles
) -> tuple[dict[str, LowResponse], dict[tuple[str, str], ExactBlock]]:
    """Each component's response, and the covariance of every two in one of their orders, by their names."""
    responses = {c.name: LowResponse.empty(c, low) for c in _in_cheapest_order(components, low)}
    names = list(responses)
    blocks: dict[tuple[str, str], ExactBlock] = {}
    for name, right in responses.items():
        own = {(left, name): ExactBlock(responses[left], right, low) for left in names[: names.index(name) + 1]}
        job = partial(_add_run, right, list(own.values()), _own_noises(right.component, low), low)
        nrows = max(map(_nrows, right.component.filters))
        do_own_share(job, list(runs(right.lmax, nrows)), f"Exact covariance: {name}", runs_at_once(len(low.maps)))
        add_up([*right.by_pair.values(), right.own_modes, right.b_modes, right.noise_traces])
        for block in own.values():
            block.finish()
        blocks |= own
    return responses, blocks
