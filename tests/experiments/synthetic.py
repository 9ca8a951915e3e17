"""A binned estimate of three channels with foregrounds, whose covariance is that of a full sky, made with no map."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import join_pairs
from hybrid_likelihood.bandpowers.windows import Windows
from hybrid_likelihood.spectra.channels import pairs_of
from hybrid_likelihood.spectra.theory import dl_factor

FREQUENCIES = {"100": 100, "143": 143, "217": 217}
MODEL = [{"dust": {"A_dust_tt": 5e3, "A_dust_ee": 100, "A_dust_bb": 50}}, "radio", "tsz"]
SIGNAL_LMAX = 1500
TEMPERATURE_NOISE = [70, 35, 50]  # uK arcmin in each channel. E and B have twice as much.


@dataclass
class Synthetic:
    experiment: hl.Experiment
    expected: hl.Estimate
    root: np.ndarray  # the Cholesky factor of the covariance

    def draw(self, seed, mean=None):
        """An estimate with Gaussian scatter about the fiducial's band powers, or about another `mean`."""
        scatter = self.root @ np.random.default_rng(seed).standard_normal(len(self.root))
        return self.expected.with_vector((self.expected.vector if mean is None else mean) + scatter)


def _windows(edges, n_spectra, edge_width):
    """Windows that are flat in D_l, with edges of some width. Each spectrum sees only itself."""
    ell = np.arange(SIGNAL_LMAX + 1)
    centres = (edges[:-1] + edges[1:] - 1) / 2
    shapes = -np.diff(np.tanh((ell + 0.5 - edges[:, None]) / edge_width), axis=0)
    shapes[:, :2] = 0
    windows = shapes / shapes.sum(axis=1, keepdims=True) * dl_factor(ell) / dl_factor(centres)[:, None]
    matrix = np.einsum("st,bl->sbtl", np.eye(n_spectra), windows)
    return Windows.from_matrix(matrix.reshape(-1, n_spectra, len(ell)))


def _noise_power(sky):
    """N_l of each row of the sky's matrix of spectra."""
    factors = [1 if letter == "t" else 2 for letter in sky.stokes.harmonics]
    return (np.outer(TEMPERATURE_NOISE, factors).ravel() * np.radians(1 / 60)) ** 2


def _pair_estimate(sky, pair, edges, edge_width):
    """The fiducial's band powers for a pair of channels, with a placeholder for their covariance."""
    spectra = sky.spectra_of(pair)
    cls = sky.of(pair)
    n_bands = len(edges) - 1
    windows = _windows(edges, len(spectra), edge_width)
    theory = np.array([cls.get(kind, np.zeros(SIGNAL_LMAX + 1)) for kind in spectra])
    band_powers = windows.apply(theory).reshape(len(spectra), n_bands)

    offsets = {}
    for kind, spectrum in spectra.items():
        if kind[0] == kind[1]:
            noise = _noise_power(sky)[sky.ends.index(spectrum.ends[0])] if spectrum.is_auto else 0.0
            offsets[kind] = np.full(n_bands, noise)
    return hl.Estimate(
        fields=sky.stokes.name,
        edges=edges,
        cl=dict(zip(spectra, band_powers, strict=True)),
        covariance=np.eye(band_powers.size),
        signal_covariance=None,
        noise_covariance=None,
        windows=windows,
        fiducial=cls,
        offset=offsets,
        channels=tuple(dict.fromkeys(sky.channels[channel] for channel in pair)),
    )


def _full_sky_covariance(sky, edges):
    """Cov(XY, UV) = (T^XU T^YV + T^XV T^YU) / (the number of modes in the band), with T = C + N at its centre."""
    centres = (edges[:-1] + edges[1:]) // 2
    total = sky.matrix(SIGNAL_LMAX)[centres] + np.diag(_noise_power(sky))
    x = np.array([sky.ends.index(spectrum.ends[0]) for spectrum in sky.spectra.values()])
    y = np.array([sky.ends.index(spectrum.ends[1]) for spectrum in sky.spectra.values()])
    blocks = total[:, x[:, None], x] * total[:, y[:, None], y] + total[:, x[:, None], y] * total[:, y[:, None], x]
    mode_counts = np.diff(edges**2)
    covariance = np.einsum("bst,bc->sbtc", blocks, np.diag(1 / mode_counts))
    return covariance.reshape(len(x) * len(centres), -1)


@cache
def binned_channels(fields="TQU", lmax=1229, width=80):
    """Three channels in bands of one width from l = 30. The windows differ a little from pair to pair."""
    maps = [{"channel": name, "frequency": ghz, "noise": "none"} for name, ghz in FREQUENCIES.items()]
    settings = {"fields": fields, "nside": 256, "lmax": 100, "signal_lmax": SIGNAL_LMAX, "mask": "none", "maps": maps}
    experiment = hl.Experiment.from_dict(settings | {"foreground_model": MODEL})
    sky = experiment.analysis.fiducial
    edges = np.arange(30, lmax + 2, width)
    pairs = [_pair_estimate(sky, pair, edges, 2 + number / 5) for number, pair in enumerate(pairs_of(len(maps)))]
    covariance = _full_sky_covariance(sky, edges)
    expected = join_pairs(pairs, covariance, sky.channels, sky.theory, dict(experiment._described))
    return Synthetic(experiment, expected, np.linalg.cholesky(covariance))
