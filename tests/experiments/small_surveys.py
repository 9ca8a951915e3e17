"""Tiny experiments, and their pixel covariances written out in full, for the tests of the exact likelihood."""

from types import SimpleNamespace

import healpy
import numpy as np
import scipy.linalg

from hybrid_likelihood.model.analysis import Analysis, Options
from hybrid_likelihood.model.field import Field, Noise, ObservedMap
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.noise.forms import ColouredNoise
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES
from tests.oracles.harmonics import synthesis_matrix


def spectra(lmax, amplitude=1.0, tilt=0.0):
    ell = np.arange(lmax + 1.0)
    tt = np.where(ell > 1, amplitude * 6000 * ((ell + 1) / 5) ** tilt / np.maximum(ell * (ell + 1), 1), 0)
    return {"tt": tt, "te": 0.1 * tt * np.cos(ell + tilt), "ee": 0.05 * tt * amplitude, "bb": 0.01 * tt}


def sky_model(survey, theory):
    return SkyModel(survey.stokes, ("cmb",), {name: cl for name, cl in theory.items() if name in survey.stokes.spectra})


def wrap(survey, lmax, low_resolution=None, **options):
    """All that the exact likelihood needs of an experiment."""
    analysis = Analysis(
        survey, sky_model(survey, spectra(survey.signal_lmax)), Options(lmax, **options), low_resolution
    )
    return SimpleNamespace(analysis=analysis, settings={}, fingerprints={})


def plain_survey(name, nside, lmax, variance, cut=0.0):
    """Even noise, no beam and a cut of |z| < `cut`."""
    stokes = STOKES[name]
    mask = (np.abs(healpy.pix2vec(nside, np.arange(12 * nside**2))[2]) >= cut).astype(np.float32)
    fields = (Field(mask, np.ones(lmax + 1), Noise(variance)),) * len(stokes.spins)
    return Survey((ObservedMap(0, stokes, healpix(nside), fields, np.zeros((0, len(stokes), mask.size))),))


def untidy_survey(name, nmaps, nside=2, lmax=5):
    """Every kind of noise, and a beam and a mask for each field of each map, and a template."""
    rng, stokes, npix = np.random.default_rng(1), STOKES[name], 12 * nside**2

    def field(spin):
        anisotropy, spectrum = rng.uniform(-8, 8, (2, npix)), rng.uniform(1, 3, (2 if spin else 1, lmax + 1))
        mask = (rng.uniform(0.2, 1, npix) * (rng.random(npix) > 0.15)).astype(np.float32)
        noise = Noise(rng.uniform(20, 60, npix), anisotropy if spin else None, (ColouredNoise(spectrum),))
        return Field(mask, rng.uniform(0.5, 1, lmax + 1), noise)

    templates, maps = rng.standard_normal((1, len(stokes), npix)), []
    for root in rng.standard_normal((nmaps, len(stokes) * npix, 7)):
        fields = tuple(field(spin) for spin, _ in stokes.spins)
        maps.append(ObservedMap(0, stokes, healpix(nside), fields, templates, root @ root.T))
    return Survey(tuple(maps))


def draw(survey, theory, rng):
    maps = survey.observe(sky_model(survey, theory).draw(survey.signal_lmax, rng))
    return [values + one.draw_noise(rng) for one, values in zip(survey, maps, strict=True)]


class DenseModel:
    """The covariance of the combinations of unmasked pixels that no template enters."""

    def __init__(self, survey):
        stokes, lmax = survey.stokes, survey.signal_lmax
        self.survey, self.ell = survey, np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
        y = synthesis_matrix(stokes, survey[0].nside, lmax).reshape(len(stokes) * survey[0].grid.npix, len(stokes), -1)
        self.basis = scipy.linalg.block_diag(*map(self._basis, survey))
        seen = [y * np.array([field.transfer[self.ell] for field in self._rows(one)]) for one in survey]
        self.response = np.tensordot(self.basis, np.concatenate(seen), 1)
        self.noise = self.basis @ scipy.linalg.block_diag(*[self._noise(one, y) for one in survey]) @ self.basis.T

    @staticmethod
    def _rows(one):
        return [one.fields[0 if letter == "T" else -1] for letter in one.stokes.name]

    def _basis(self, one):
        keep, npix = np.concatenate([field.mask > 0 for field in self._rows(one)]), one.grid.npix
        templates = one.templates.reshape(-1, keep.size)
        if "T" in one.stokes.name:
            lowest = np.zeros((4, keep.size))
            lowest[:, :npix] = [np.ones(npix), *healpy.pix2vec(one.nside, np.arange(npix))]
            templates = np.r_[templates, lowest]
        return scipy.linalg.null_space(np.r_[templates, np.eye(keep.size)[~keep]]).T

    def _noise(self, one, y):
        npix, last = one.grid.npix, one.fields[-1].noise
        out = np.diag(np.concatenate([np.ones(npix) * field.noise.variance for field in self._rows(one)]))
        if last.anisotropy is not None:
            along, across = map(np.diag, last.anisotropy)
            out[-2 * npix :, -2 * npix :] += np.block([[along, across], [across, -along]])
        if last.coloured:
            spectrum = np.concatenate([field.noise.coloured[0].spectrum for field in one.fields])
            out += np.tensordot(y * spectrum[:, self.ell], y, ((1, 2), (1, 2)))
        return out if one.noise_covariance is None else out + one.noise_covariance

    def signal(self, theory):
        matrices = self.survey.stokes.matrix(theory, self.survey.signal_lmax + 1)[self.ell]
        return np.einsum("ixm,mxy,jym->ij", self.response, matrices, self.response, optimize=True)

    def log_likelihood(self, theory, sky):
        covariance, data = self.signal(theory) + self.noise, self.basis @ np.ravel(sky)
        return -(data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]) / 2

    def fisher(self, theory, shapes, between=None):
        """For these dC_l / dC_b in each spectrum; with `between`, the variance of the QML statistic from that part."""
        total = self.signal(theory) + self.noise
        inverse = np.linalg.inv(total)
        kernel = inverse if between is None else inverse @ between @ inverse
        terms = np.array([kernel @ self.signal({n: shape}) for n in self.survey.stokes.spectra for shape in shapes])
        return np.tensordot(terms, terms, ((1, 2), (2, 1))) / 2
