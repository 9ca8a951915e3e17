"""Skies of galaxies that healpy draws, Gaussian or lognormal, and NaMaster's estimate of them."""

from itertools import combinations_with_replacement

import healpy
import numpy as np
from numpy.polynomial import legendre

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.theory import dl_factor
from hybrid_likelihood.sphere.pixels.window import pixel_window


def unit_alm(count: int, lmax: int, rng: np.random.Generator) -> np.ndarray:
    alm = rng.standard_normal((count, 2 * healpy.Alm.getsize(lmax))).view(complex) / np.sqrt(2)
    alm[:, : lmax + 1] = np.sqrt(2) * alm[:, : lmax + 1].real
    return alm


def gaussian_fields(made: hl.Experiment, rng: np.random.Generator, nside: int | None = None) -> list[np.ndarray]:
    """Each channel's overdensity or shear, with the pixel window of `nside`, to the fiducial's end."""
    nside, fiducial, names = nside or made.nside, made.fiducial, made.channels
    letters = ["e" if one["tracer"] == "shear" else "0" for one in made.settings["maps"]]
    top = min(len(next(iter(fiducial.values()))) - 1, 3 * nside - 1)
    matrices = np.zeros((top + 1, len(names), len(names)))
    for a, b in combinations_with_replacement(range(len(names)), 2):
        kind = letters[a] + letters[b]
        matrices[:, a, b] = matrices[:, b, a] = fiducial[f"{names[a]} x {names[b]} {kind}" if names[1:] else kind][
            : top + 1
        ]
    roots = np.concatenate([0 * matrices[:2], np.linalg.cholesky(matrices[2:])])
    every, out = np.einsum("kab,bk->ak", roots[healpy.Alm.getlm(top)[0]], unit_alm(len(names), top, rng)), []
    for alm, letter in zip(every, letters, strict=True):
        alm = healpy.almxfl(alm, pixel_window(nside, top, 2 * (letter == "e")))
        out.append(
            np.array(healpy.alm2map_spin([alm, 0 * alm], nside, 2, top))
            if letter == "e"
            else healpy.alm2map(alm, nside)
        )
    return out


class Lognormal:
    """A field above -1 whose correlation function is that of a spectrum."""

    def __init__(self, cl: np.ndarray, nside: int) -> None:
        modes, (x, weights) = (2 * np.arange(len(cl)) + 1) / (4 * np.pi), legendre.leggauss(2 * len(cl))
        polynomials = legendre.legvander(x, len(cl) - 1)
        self._cl = (2 * np.pi * (weights * np.log1p(polynomials @ (modes * cl))) @ polynomials).clip(0)
        self._nside, self._variance, self.rms = nside, modes @ self._cl, float(np.sqrt(modes @ cl))

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        alm = healpy.almxfl(unit_alm(1, len(self._cl) - 1, rng)[0], np.sqrt(self._cl))
        return np.expm1(healpy.alm2map(alm, self._nside) - self._variance / 2)


class NaMaster:
    """The spectra without B, with one weight for each map, in our bands and more up to the maps' last multipole.

    The `templates`, (n, 1, npix), are projected out of the maps of spin 0.
    """

    def __init__(self, weights: list[np.ndarray], spins: list[int], edges: np.ndarray, templates=None) -> None:
        import pymaster

        nside, self._edges, self._count = healpy.get_nside(weights[0]), edges, len(edges) - 1
        top, width = 3 * nside - 1, max(edges[-1] - edges[-2], 4)
        self._weights, self._beams = weights, [pixel_window(nside, top, spin).copy() for spin in spins]
        self._templates, self.pairs = templates, list(combinations_with_replacement(range(len(weights)), 2))
        self._factor, edges = (
            dl_factor((edges[:-1] + edges[1:] - 1) / 2),
            np.r_[edges, np.arange(edges[-1] + width, top - 3, width), top + 1],
        )
        bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
        fields = self._fields([np.zeros((1 + spin // 2, weights[0].size)) for spin in spins])
        self._spaces = [pymaster.NmtWorkspace.from_fields(fields[a], fields[b], bins) for a, b in self.pairs]

    def _fields(self, maps: list[np.ndarray]) -> list:
        import pymaster

        return [
            pymaster.NmtField(
                w,
                np.atleast_2d(x).copy(),
                beam=beam,
                templates=self._templates if x.size == w.size else None,
                n_iter=0,
                n_iter_mask=0,
            )
            for w, x, beam in zip(self._weights, maps, self._beams, strict=True)
        ]

    def __call__(self, maps: list[np.ndarray], noises: list[float]) -> np.ndarray:
        """C_b, (pairs, bands), of overdensities and shears whose white noise has these pseudo-spectra."""
        import pymaster

        fields, out = self._fields(maps), []
        for (a, b), space in zip(self.pairs, self._spaces, strict=True):
            coupled = pymaster.compute_coupled_cell(fields[a], fields[b])
            coupled[::3] -= noises[a] * (a == b)
            out.append(space.decouple_cell(coupled)[0, : self._count] / self._factor)
        return np.array(out)

    def mixing(self, maps: list[np.ndarray]) -> np.ndarray:
        """The response of each band to each other that is flat in D_l, (pairs, bands, bands)."""
        ell = np.arange(len(self._beams[0]))
        shapes = (np.searchsorted(self._edges, ell, "right") - 1 == np.c_[: self._count]) / dl_factor(ell.clip(1))
        responses = [self._mean([own] * len(self.pairs), maps) for own in shapes * self._factor[:, None]]
        return np.moveaxis(responses, 0, -1)

    def _mean(self, spectra: list[np.ndarray], maps: list[np.ndarray]) -> np.ndarray:
        """C_b for a noise-free sky with each pair's C_l, less what the templates take."""
        import pymaster

        fields, out = self._fields(maps), []
        for (a, b), space, cl in zip(self.pairs, self._spaces, spectra, strict=True):
            every = np.zeros((fields[a].nmaps * fields[b].nmaps, len(self._beams[a])))
            every[0] = cl[: every.shape[1]]
            coupled = space.couple_cell(every)
            if fields[a].n_temp or fields[b].n_temp:
                coupled += pymaster.deprojection_bias(
                    fields[a], fields[b], every * self._beams[a] * self._beams[b], n_iter=0
                )
            out.append(space.decouple_cell(coupled)[0, : self._count] / self._factor)
        return np.array(out)
