"""Estimates built by hand from closed forms, for tests of the likelihood and the exports."""

from itertools import combinations_with_replacement

import numpy as np
import scipy.linalg
import scipy.stats

from hybrid_likelihood import Estimate
from hybrid_likelihood.bandpowers.estimate import joined
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.sphere.stokes import STOKES


def toy_theory(lmax, amplitude=1.0, tilt=0.0):
    """Smooth spectra with a correlation of T and E that changes sign."""
    ell = np.arange(lmax + 1)
    shape = np.r_[0, 0, 2 * np.pi / (ell[2:] * (ell[2:] + 1)) * amplitude * (ell[2:] / 10) ** tilt]
    tt, ee = 1000 * shape, 0.5 * shape * (1 + 0.5 * np.sin(ell / 5 + tilt))
    return {"tt": tt, "te": 0.6 * np.cos(ell / 7) * np.sqrt(tt * ee), "ee": ee, "bb": 0.02 * shape}


def noise_levels(fields, noise):
    return {f + f: noise * (1.0 if f == "t" else 1e-3) for f in STOKES[fields].harmonics}


def total_matrices(fields, theory, lmax, noise):
    """C_l + N_l for l = 2..lmax."""
    return STOKES[fields].matrix(theory, lmax + 1)[2:] + np.diag(list(noise_levels(fields, noise).values()))


def knox(fields, matrices):
    """The full-sky covariance of the spectra of fields with these matrices, from l = 2."""
    pairs = [STOKES[fields].rows_of(name) for name in STOKES[fields].spectra]
    modes, c = 2 * np.arange(2, len(matrices) + 2) + 1, matrices
    return np.block(
        [[np.diag((c[:, x, u] * c[:, y, v] + c[:, x, v] * c[:, y, u]) / modes) for u, v in pairs] for x, y in pairs]
    )


def full_sky(fields="T", lmax=30, *, noise=1.0, seed=0, fiducial=None):
    """A Wishart draw around the fiducial, with its exact covariance. No seed gives no scatter."""
    kind, fiducial, count = STOKES[fields], fiducial or toy_theory(lmax), lmax - 1
    total, signal = (total_matrices(fields, fiducial, lmax, level) for level in (noise, 0))
    seen, rng = total.copy(), np.random.default_rng(seed)
    if seed is not None:
        for ell, matrix in enumerate(total, 2):
            seen[ell - 2] = scipy.stats.wishart.rvs(2 * ell + 1, matrix / (2 * ell + 1), random_state=rng)
    seen -= total - signal
    columns = np.add.outer((lmax + 1) * np.arange(len(kind.spectra)), np.arange(2, lmax + 1)).ravel()
    rows = np.arange(len(columns))
    return Estimate(
        fields=fields,
        edges=np.arange(2, lmax + 2),
        cl={name: seen[(slice(None), *kind.rows_of(name))] for name in kind.spectra},
        covariance=knox(fields, total),
        signal_covariance=knox(fields, signal) if noise else None,
        noise_covariance=knox(fields, total - signal) if noise else None,
        windows=Windows(len(kind.spectra), lmax, rows, columns, np.zeros(0, int), np.zeros((len(rows), 0))),
        fiducial={name: fiducial[name][: lmax + 1] for name in kind.spectra if name in fiducial},
        offset={name: np.full(count, level) for name, level in noise_levels(fields, noise).items()},
    )


class Channels:
    """Channels that see the same 2l + 1 independent modes at each l, each with its own noise.

    A channel's mask keeps the modes between two shares of the way through them, and a pair's spectrum is the mean
    over those that both keep. `dust` is a further C_l in the auto-spectra of the last channel.
    """

    def __init__(self, fields="T", masks=((0, 1),) * 3, *, lmin=2, lmax=30, noise=1.0, dust=None, names=None):
        self.fields, self.stokes, self.ell = fields, STOKES[fields], np.arange(lmin, lmax + 1)
        self.names = names or ("100", "143", "217")[: len(masks)]
        self.noise = np.concatenate(
            [list(noise_levels(fields, noise * (1 + c)).values()) for c in range(len(self.names))]
        )
        self.common = {name: cl for name, cl in toy_theory(lmax).items() if name in self.stokes.spectra}
        self.dust = {name: cl[: lmax + 1] for name, cl in (dust or {}).items()}
        self.pairs = {
            (a, b): self.stokes.spectra if a == b else self.stokes.cross_spectra
            for a, b in combinations_with_replacement(range(len(masks)), 2)
        }
        ends = [
            np.add(len(self.stokes) * np.array(pair), self.stokes.rows_of(kind))
            for pair, kinds in self.pairs.items()
            for kind in kinds
        ]
        self.x, self.y = np.transpose(ends)
        self._weights = [self._mode_weights(np.repeat(masks, len(self.stokes), axis=0), ell) for ell in self.ell]
        self.expected = self._estimate()

    def _mode_weights(self, masks, ell):
        place = (np.arange(2 * ell + 1) + 0.5) / (2 * ell + 1)
        kept = (masks[:, :1] < place) & (place < masks[:, 1:])
        both = kept[self.x] & kept[self.y]
        return both / both.sum(axis=1, keepdims=True)

    def total(self, theory):
        """The matrices of the theory, the dust and the noise, over channels and fields."""
        sky, dust = (self.stokes.matrix(cl, self.ell[-1] + 1)[self.ell] for cl in (theory, self.dust))
        last = np.diag(np.arange(len(self.names)) == len(self.names) - 1)
        return np.kron(np.ones(last.shape), sky) + np.kron(last, dust) + np.diag(self.noise)

    def _estimate(self):
        total, x, y, count = self.total(self.common), self.x, self.y, len(self.ell)
        blocks = [
            w @ w.T * (c[np.ix_(x, x)] * c[np.ix_(y, y)] + c[np.ix_(x, y)] * c[np.ix_(y, x)])
            for w, c in zip(self._weights, total, strict=True)
        ]
        order = np.arange(count * len(x)).reshape(count, -1).T.ravel()
        covariance = scipy.linalg.block_diag(*blocks)[np.ix_(order, order)]
        pairs, last = [self._pair(*pair, kinds) for pair, kinds in self.pairs.items()], self.names[-1]
        own = {f"{last} x {last} {name}": pairs[-1].fiducial[name] for name in self.dust}
        return joined(pairs, covariance, self.names, self.common | own, {})

    def _pair(self, a, b, kinds):
        length, dust = int(self.ell[-1]) + 1, self.dust if a == b == len(self.names) - 1 else {}
        fiducial = {k: self.common.get(k, self.common.get(k[::-1], np.zeros(length))) + dust.get(k, 0) for k in kinds}
        columns = np.add.outer(length * np.arange(len(kinds)), self.ell).ravel()
        rows, noise = np.arange(len(columns)), self.noise.reshape(len(self.names), -1)[[a, b]].mean(axis=0)
        return Estimate(
            fields=self.fields,
            edges=np.r_[self.ell, length],
            cl={kind: cl[self.ell] for kind, cl in fiducial.items()},
            covariance=None,
            signal_covariance=None,
            noise_covariance=None,
            windows=Windows(len(kinds), length - 1, rows, columns, np.zeros(0, int), np.zeros((len(rows), 0))),
            fiducial=fiducial,
            offset={2 * f: np.full(len(self.ell), n) for f, n in zip(self.stokes.harmonics, noise, strict=True)},
            channels=tuple(dict.fromkeys([self.names[a], self.names[b]])),
        )

    def measured(self, seed, theory=None):
        """The spectra of a random sky with their noise, (l, spectrum)."""
        rng, roots = np.random.default_rng(seed), np.linalg.cholesky(self.total(theory or self.common))
        modes = [
            root @ rng.standard_normal((len(root), 2 * ell + 1)) for ell, root in zip(self.ell, roots, strict=True)
        ]
        return np.array([(w * a[self.x] * a[self.y]).sum(axis=1) for w, a in zip(self._weights, modes, strict=True)])

    def estimate(self, seed, theory=None):
        return self.expected.with_vector((self.measured(seed, theory) - np.diag(self.noise)[self.x, self.y]).T)


def rotated(cl, degrees):
    """The spectra of a sky whose polarisation is turned."""
    c, s = np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
    ee, bb = cl["ee"], cl["bb"]
    out = {"ee": c**2 * ee + s**2 * bb, "bb": s**2 * ee + c**2 * bb, "eb": c * s * (ee - bb)}
    return out | ({"tt": cl["tt"], "te": c * cl["te"], "tb": s * cl["te"]} if "tt" in cl else {})
