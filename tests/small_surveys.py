"""Tiny experiments, and their pixel covariances written out in full, for the tests of the exact likelihood."""

from types import SimpleNamespace

import healpy
import numpy as np
import scipy.linalg

from hybrid_likelihood.model.analysis import Analysis
from hybrid_likelihood.model.survey import Channel, Noise, Survey, draw_sky
from hybrid_likelihood.sphere.stokes import STOKES
from tests.harmonics import synthesis_matrix


def spectra(lmax, amplitude=1.0, tilt=0.0):
    ell = np.arange(lmax + 1.0)
    tt = np.where(ell > 1, amplitude * 6000 * ((ell + 1) / 5) ** tilt / np.maximum(ell * (ell + 1), 1), 0)
    return {"tt": tt, "te": 0.1 * tt * np.cos(ell + tilt), "ee": 0.05 * tt * amplitude, "bb": 0.01 * tt}


def wrap(survey, lmax, **settings):
    """All that the exact likelihood needs of an experiment."""
    fiducial = {name: cl for name, cl in spectra(survey.signal_lmax).items() if name in survey.fields.spectra}
    return SimpleNamespace(analysis=Analysis(survey, fiducial, lmax, **settings), settings={}, fingerprints={})


def plain_survey(stokes, nside, lmax, variance, cut=0.0):
    """Even noise, no beam and a cut of |z| < `cut`."""
    fields = STOKES[stokes]
    mask = (np.abs(healpy.pix2vec(nside, np.arange(12 * nside**2))[2]) >= cut).astype(np.float32)
    channel = Channel(np.ones((len(fields), lmax + 1)), Noise((variance,) * len(fields.groups)))
    return Survey(fields, nside, (mask,) * len(fields.groups), (channel,), np.zeros((0, len(fields), mask.size)))


def untidy_survey(stokes, nmaps, nside=2, lmax=5):
    """Every kind of noise, different beams, different masks for T and P, and a template."""
    rng, fields, npix = np.random.default_rng(1), STOKES[stokes], 12 * nside**2
    channels = []
    for _ in range(nmaps):
        root = rng.standard_normal((len(fields) * npix, 7))
        noise = Noise(
            tuple(rng.uniform(20, 60, npix) for _ in fields.groups),
            rng.uniform(-8, 8, (2, npix)) if "Q" in stokes else None,
            rng.uniform(1, 3, (len(fields), lmax + 1)),
            root @ root.T,
        )
        channels.append(Channel(rng.uniform(0.5, 1, (len(fields), lmax + 1)), noise))
    masks = tuple((rng.uniform(0.2, 1, npix) * (rng.random(npix) > 0.15)).astype(np.float32) for _ in fields.groups)
    return Survey(fields, nside, masks, tuple(channels), rng.standard_normal((1, len(fields), npix)))


def draw(survey, theory, rng):
    maps = survey.observe(draw_sky(survey.fields, theory, survey.signal_lmax, rng))
    return [values + survey.draw_noise(i, rng) for i, values in enumerate(maps)]


class DenseModel:
    """The covariance of the combinations of unmasked pixels that no template reaches."""

    def __init__(self, survey):
        fields, npix, lmax = survey.fields, survey.grid.npix, survey.signal_lmax
        self.survey, self.ell = survey, np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
        y = synthesis_matrix(fields, survey.nside, lmax).reshape(len(fields) * npix, len(fields), -1)
        keep = np.concatenate([survey.masks[fields.group(x)] > 0 for x in range(len(fields))])
        templates = survey.templates.reshape(-1, keep.size)
        if "T" in fields.name:
            lowest = np.zeros((4, keep.size))
            lowest[:, :npix] = [np.ones(npix), *healpy.pix2vec(survey.nside, np.arange(npix))]
            templates = np.r_[templates, lowest]
        one = scipy.linalg.null_space(np.r_[templates, np.eye(keep.size)[~keep]]).T
        self.basis = np.kron(np.eye(len(survey)), one)
        self.response = np.concatenate([np.tensordot(one, y * c.transfer[:, self.ell], 1) for c in survey.channels])
        self.noise = scipy.linalg.block_diag(*[one @ self._noise(c.noise, y) @ one.T for c in survey.channels])

    def _noise(self, noise, y):
        fields, npix = self.survey.fields, self.survey.grid.npix
        out = np.diag(np.concatenate([np.ones(npix) * noise.white[fields.group(x)] for x in range(len(fields))]))
        if noise.shear is not None:
            along, across = map(np.diag, noise.shear)
            out[-2 * npix :, -2 * npix :] += np.block([[along, across], [across, -along]])
        if noise.spectrum is not None:
            out += np.tensordot(y * noise.spectrum[:, self.ell], y, ((1, 2), (1, 2)))
        return out if noise.covariance is None else out + noise.covariance

    def signal(self, theory):
        matrices = self.survey.fields.matrix(theory, self.survey.signal_lmax + 1)[self.ell]
        return np.einsum("ixm,mxy,jym->ij", self.response, matrices, self.response, optimize=True)

    def log_likelihood(self, theory, sky):
        covariance, data = self.signal(theory) + self.noise, self.basis @ np.ravel(sky)
        return -(data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]) / 2

    def fisher(self, theory, shapes, between=None):
        """For these dC_l / dC_b in each spectrum; with `between`, the variance of the QML statistic from that part."""
        total = self.signal(theory) + self.noise
        inverse = np.linalg.inv(total)
        kernel = inverse if between is None else inverse @ between @ inverse
        terms = np.array([kernel @ self.signal({n: shape}) for n in self.survey.fields.spectra for shape in shapes])
        return np.tensordot(terms, terms, ((1, 2), (2, 1))) / 2
