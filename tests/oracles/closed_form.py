"""Estimates built from closed forms, with no maps, for tests of the likelihood and the exports."""

from itertools import combinations_with_replacement

import numpy as np
import scipy.linalg
import scipy.stats

from hybrid_likelihood import Estimate
from hybrid_likelihood.bandpowers.estimate import join_pairs
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.sphere.stokes import STOKES


def toy_theory(lmax, amplitude=1.0, tilt=0.0):
    """Return smooth spectra from l = 0, with a correlation of T and E that changes sign."""
    ell = np.arange(lmax + 1)
    shape = np.zeros(lmax + 1)
    shape[2:] = 2 * np.pi / (ell[2:] * (ell[2:] + 1)) * amplitude * (ell[2:] / 10) ** tilt
    tt = 1000 * shape
    ee = 0.5 * shape * (1 + 0.5 * np.sin(ell / 5 + tilt))
    return {"tt": tt, "te": 0.6 * np.cos(ell / 7) * np.sqrt(tt * ee), "ee": ee, "bb": 0.02 * shape}


def rotated(cl, degrees):
    """Return the spectra of a sky whose polarisation is turned by an angle."""
    cosine = np.cos(np.radians(2 * degrees))
    sine = np.sin(np.radians(2 * degrees))
    spectra = {
        "ee": cosine**2 * cl["ee"] + sine**2 * cl["bb"],
        "bb": sine**2 * cl["ee"] + cosine**2 * cl["bb"],
        "eb": cosine * sine * (cl["ee"] - cl["bb"]),
    }
    if "tt" in cl:
        spectra |= {"tt": cl["tt"], "te": cosine * cl["te"], "tb": sine * cl["te"]}
    return spectra


def noise_levels(fields, noise):
    """Return the white N_l of each auto-spectrum: `noise` in TT, and a thousandth of that in EE and BB."""
    return {2 * letter: noise * (1.0 if letter == "t" else 1e-3) for letter in STOKES[fields].harmonics}


def total_matrices(fields, theory, lmax, noise):
    """Return the matrices C_l + N_l for l from 2 to `lmax`."""
    noise_matrix = np.diag(list(noise_levels(fields, noise).values()))
    return STOKES[fields].matrix(theory, lmax + 1)[2:] + noise_matrix


def knox(fields, matrices):
    """Return the full-sky covariance of all the spectra of a sky that has these matrices, which start at l = 2."""
    stokes = STOKES[fields]
    mode_counts = 2 * np.arange(2, len(matrices) + 2) + 1

    def block(first_kind, second_kind):
        x, y = stokes.rows_of(first_kind)
        u, v = stokes.rows_of(second_kind)
        return np.diag((matrices[:, x, u] * matrices[:, y, v] + matrices[:, x, v] * matrices[:, y, u]) / mode_counts)

    return np.block([[block(first, second) for second in stokes.spectra] for first in stokes.spectra])


def single_multipole_windows(n_spectra, ell):
    """Return the windows of band powers that each measure exactly one of the multipoles `ell`."""
    lmax = int(ell[-1])
    columns = np.add.outer((lmax + 1) * np.arange(n_spectra), ell).ravel()
    rows = np.arange(len(columns))
    return Windows(n_spectra, lmax, rows, columns, np.zeros(0, int), np.zeros((len(rows), 0)))


def full_sky(fields="T", lmax=30, *, noise=1.0, seed=0, fiducial=None):
    """Return an estimate that is a Wishart draw around the fiducial, with its exact covariance.

    With a seed of None, the estimate has no scatter.
    """
    stokes = STOKES[fields]
    fiducial = fiducial or toy_theory(lmax)
    total = total_matrices(fields, fiducial, lmax, noise)
    signal = total_matrices(fields, fiducial, lmax, 0)
    measured = total.copy()
    if seed is not None:
        rng = np.random.default_rng(seed)
        for ell, matrix in enumerate(total, start=2):
            measured[ell - 2] = scipy.stats.wishart.rvs(2 * ell + 1, matrix / (2 * ell + 1), random_state=rng)
    debiased = measured - (total - signal)
    return Estimate(
        fields=fields,
        edges=np.arange(2, lmax + 2),
        cl={kind: debiased[:, *stokes.rows_of(kind)] for kind in stokes.spectra},
        covariance=knox(fields, total),
        signal_covariance=knox(fields, signal) if noise else None,
        noise_covariance=knox(fields, total - signal) if noise else None,
        windows=single_multipole_windows(len(stokes.spectra), np.arange(2, lmax + 1)),
        fiducial={kind: fiducial[kind][: lmax + 1] for kind in stokes.spectra if kind in fiducial},
        offset={kind: np.full(lmax - 1, level) for kind, level in noise_levels(fields, noise).items()},
    )


class Channels:
    """Channels that see the same 2l + 1 independent modes at each l, each with its own noise.

    Parameters
    ----------
    masks
        For each channel, two shares of the way through the modes. The channel keeps the modes between them, and a
        pair's spectrum is the mean over the modes that both channels keep.
    noise
        The first channel's noise, as `noise_levels` takes it. The second has twice that, and so on.
    dust
        Further spectra that only the last channel sees.

    Attributes
    ----------
    common
        The fiducial spectra that all the channels see.
    x, y
        For each spectrum of each pair, its row and its column in the matrices of `total`.
    expected
        The estimate with no scatter.
    """

    def __init__(self, fields="T", masks=((0, 1),) * 3, *, lmin=2, lmax=30, noise=1.0, dust=None, names=None):
        self.fields = fields
        self.stokes = STOKES[fields]
        self.ell = np.arange(lmin, lmax + 1)
        self.names = names or ("100", "143", "217")[: len(masks)]
        levels = [noise_levels(fields, noise * (1 + channel)) for channel in range(len(self.names))]
        self.noise = np.concatenate([list(channel_levels.values()) for channel_levels in levels])
        self.common = {kind: cl for kind, cl in toy_theory(lmax).items() if kind in self.stokes.spectra}
        self.dust = {kind: cl[: lmax + 1] for kind, cl in (dust or {}).items()}

        self.pairs = {}
        entries = []
        for first, second in combinations_with_replacement(range(len(masks)), 2):
            self.pairs[first, second] = self.stokes.spectra if first == second else self.stokes.cross_spectra
            for kind in self.pairs[first, second]:
                row, column = self.stokes.rows_of(kind)
                entries.append((first * len(self.stokes) + row, second * len(self.stokes) + column))
        self.x, self.y = np.transpose(entries)

        row_masks = np.repeat(masks, len(self.stokes), axis=0)
        self._weights = [self._mode_weights(row_masks, ell) for ell in self.ell]
        self.expected = self._expected_estimate()

    def _mode_weights(self, row_masks, ell):
        """Return the weight of each mode of one multipole in each spectrum, (n_spectra, 2l + 1)."""
        position = (np.arange(2 * ell + 1) + 0.5) / (2 * ell + 1)
        is_kept = (row_masks[:, :1] < position) & (position < row_masks[:, 1:])
        is_shared = is_kept[self.x] & is_kept[self.y]
        return is_shared / is_shared.sum(axis=1, keepdims=True)

    def total(self, theory):
        """Return the matrices of the theory, the dust and the noise, (n_ell, n, n) over the channels' rows."""
        sky = self.stokes.matrix(theory, self.ell[-1] + 1)[self.ell]
        dust = self.stokes.matrix(self.dust, self.ell[-1] + 1)[self.ell]
        every_pair = np.ones((len(self.names), len(self.names)))
        last_channel = np.zeros_like(every_pair)
        last_channel[-1, -1] = 1
        return np.kron(every_pair, sky) + np.kron(last_channel, dust) + np.diag(self.noise)

    def _covariance(self):
        """Return the covariance of the estimate's vector, by Wick's theorem."""
        x, y = self.x, self.y
        blocks = []
        for weights, matrix in zip(self._weights, self.total(self.common), strict=True):
            pairings = matrix[np.ix_(x, x)] * matrix[np.ix_(y, y)] + matrix[np.ix_(x, y)] * matrix[np.ix_(y, x)]
            blocks.append(weights @ weights.T * pairings)
        # The blocks run over l and then over the spectra, and the vector the other way round.
        order = np.arange(len(self.ell) * len(x)).reshape(len(self.ell), -1).T.ravel()
        return scipy.linalg.block_diag(*blocks)[np.ix_(order, order)]

    def _expected_estimate(self):
        estimates = [self._pair_estimate(first, second) for first, second in self.pairs]
        last = self.names[-1]
        dusty_spectra = {f"{last} x {last} {kind}": estimates[-1].fiducial[kind] for kind in self.dust}
        return join_pairs(estimates, self._covariance(), self.names, self.common | dusty_spectra, {})

    def _pair_estimate(self, first, second):
        kinds = self.pairs[first, second]
        length = int(self.ell[-1]) + 1
        dust = self.dust if first == second == len(self.names) - 1 else {}
        fiducial = {}
        for kind in kinds:
            common_cl = self.common.get(kind, self.common.get(kind[::-1], np.zeros(length)))
            fiducial[kind] = common_cl + dust.get(kind, 0)
        mean_noise = self.noise.reshape(len(self.names), -1)[[first, second]].mean(axis=0)
        levels = dict(zip(self.stokes.harmonics, mean_noise, strict=True))
        return Estimate(
            fields=self.fields,
            edges=np.append(self.ell, length),
            cl={kind: cl[self.ell] for kind, cl in fiducial.items()},
            covariance=None,
            signal_covariance=None,
            noise_covariance=None,
            windows=single_multipole_windows(len(kinds), self.ell),
            fiducial=fiducial,
            offset={2 * letter: np.full(len(self.ell), level) for letter, level in levels.items()},
            channels=tuple(dict.fromkeys([self.names[first], self.names[second]])),
        )

    def measured(self, seed, theory=None):
        """Return the spectra of a simulation, with its noise, as (n_ell, n_spectra)."""
        rng = np.random.default_rng(seed)
        roots = np.linalg.cholesky(self.total(theory or self.common))
        spectra = []
        for ell, root, weights in zip(self.ell, roots, self._weights, strict=True):
            modes = root @ rng.standard_normal((len(root), 2 * ell + 1))
            spectra.append((weights * modes[self.x] * modes[self.y]).sum(axis=1))
        return np.array(spectra)

    def estimate(self, seed, theory=None):
        """Return the estimate of a simulation, from which the noise bias has been subtracted."""
        noise_bias = np.diag(self.noise)[self.x, self.y]
        return self.expected.with_vector((self.measured(seed, theory) - noise_bias).T)
