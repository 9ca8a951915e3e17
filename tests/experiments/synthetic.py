"""A binned estimate of three channels with foregrounds, whose covariance is that of a full sky, made with no map."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import joined
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.spectra.channels import pairs_of
from hybrid_likelihood.spectra.theory import dl_factor

FREQUENCIES = {"100": 100, "143": 143, "217": 217}
MODEL = [{"dust": {"A_dust_tt": 5e3, "A_dust_ee": 100, "A_dust_bb": 50}}, "radio", "tsz"]


@dataclass
class Synthetic:
    experiment: hl.Experiment
    expected: hl.Estimate
    root: np.ndarray

    def draw(self, seed, mean=None):
        """With Gaussian scatter about the fiducial's band powers, or others."""
        scatter = self.root @ np.random.default_rng(seed).standard_normal(len(self.root))
        return self.expected.with_vector((self.expected.vector if mean is None else mean) + scatter)


def _windows(edges, count, length, width):
    """Flat in D_l, with edges of some width. Each spectrum sees only itself."""
    ell, centres = np.arange(length), (edges[:-1] + edges[1:] - 1) / 2
    shape = -np.diff(np.tanh((ell + 0.5 - edges[:, None]) / width), axis=0) * (ell >= 2)
    own = shape / shape.sum(axis=1, keepdims=True) * dl_factor(ell) / dl_factor(centres)[:, None]
    return Windows.from_matrix(np.einsum("st,bl->sbtl", np.eye(count), own).reshape(-1, count, length))


@cache
def binned_channels(fields="TQU", lmax=1229, width=80):
    maps = [{"channel": name, "frequency": ghz, "noise": "none"} for name, ghz in FREQUENCIES.items()]
    small = {"fields": fields, "nside": 256, "lmax": 100, "signal_lmax": 1500, "mask": "none", "maps": maps}
    experiment = hl.Experiment.from_dict(small | {"foreground_model": MODEL})
    sky, edges = experiment.analysis.fiducial, np.arange(30, lmax + 2, width)
    rows, centres = len(sky.stokes), (edges[:-1] + edges[1:]) // 2
    levels = np.outer([70, 35, 50], [1 if x == "t" else 2 for x in sky.stokes.harmonics]).ravel()
    noise = (levels * np.radians(1 / 60)) ** 2
    pairs, ends = [], []
    for number, (a, b) in enumerate(pairs_of(3)):
        kinds, own = list(sky.spectra_of((a, b))), sky.of((a, b))
        windows, count = _windows(edges, len(kinds), 1501, 2 + number / 5), len(kinds) * len(centres)
        cl = windows.apply(np.array([own.get(kind, np.zeros(1501)) for kind in kinds])).reshape(len(kinds), -1)
        ends += [np.add(rows * np.array([a, b]), sky.stokes.rows_of(kind)) for kind in kinds]
        offset = {
            k: np.full(len(centres), noise[rows * a + sky.stokes.rows_of(k)[0]] * (a == b))
            for k in kinds
            if k[0] == k[1]
        }
        parts = (fields, edges, dict(zip(kinds, cl, strict=True)), np.eye(count), None, None, windows, own, offset)
        pairs.append(hl.Estimate(*parts, channels=tuple(dict.fromkeys(sky.channels[c] for c in (a, b)))))
    (x, y), total = np.transpose(ends), sky.matrix(1500)[centres] + np.diag(noise)
    blocks = total[:, x[:, None], x] * total[:, y[:, None], y] + total[:, x[:, None], y] * total[:, y[:, None], x]
    covariance = np.einsum("bst,bc->sbtc", blocks, np.diag(1 / np.diff(edges**2))).reshape(len(x) * len(centres), -1)
    expected = joined(pairs, covariance, sky.channels, sky.theory, dict(experiment._described))
    return Synthetic(experiment, expected, np.linalg.cholesky(covariance))
