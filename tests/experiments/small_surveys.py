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
    """A toy theory with a nearly flat D_l, in which each spectrum depends differently on the two parameters."""
    ell = np.arange(lmax + 1.0)
    dl_shape = amplitude * 6000 * ((ell + 1) / 5) ** tilt
    tt = np.where(ell > 1, dl_shape / np.maximum(ell * (ell + 1), 1), 0)
    return {"tt": tt, "te": 0.1 * tt * np.cos(ell + tilt), "ee": 0.05 * tt * amplitude, "bb": 0.01 * tt}


def sky_model(survey, theory):
    return SkyModel(survey.stokes, ("cmb",), {name: cl for name, cl in theory.items() if name in survey.stokes.spectra})


def wrap(survey, lmax, low_resolution=None, **options):
    """All that the exact likelihood needs of an experiment."""
    fiducial = sky_model(survey, spectra(survey.signal_lmax))
    analysis = Analysis(survey, fiducial, Options(lmax, **options), low_resolution)
    return SimpleNamespace(analysis=analysis, settings={}, fingerprints={})


def plain_survey(name, nside, lmax, variance, cut=0.0):
    """Even noise, no beam and a cut of |z| < `cut`."""
    stokes = STOKES[name]
    mask = (np.abs(healpy.pix2vec(nside, np.arange(12 * nside**2))[2]) >= cut).astype(np.float32)
    fields = (Field(mask, np.ones(lmax + 1), Noise(variance)),) * len(stokes.spins)
    return Survey((ObservedMap(0, stokes, healpix(nside), fields, np.zeros((0, len(stokes), mask.size))),))


def untidy_survey(name, nmaps, nside=2, lmax=5):
    """Every kind of noise, and a beam and a mask for each field of each map, and a template."""
    rng = np.random.default_rng(1)
    stokes = STOKES[name]
    npix = 12 * nside**2

    def field(spin):
        anisotropy = rng.uniform(-8, 8, (2, npix))
        spectrum = rng.uniform(1, 3, (2 if spin else 1, lmax + 1))
        mask = (rng.uniform(0.2, 1, npix) * (rng.random(npix) > 0.15)).astype(np.float32)
        noise = Noise(rng.uniform(20, 60, npix), anisotropy if spin else None, (ColouredNoise(spectrum),))
        return Field(mask, rng.uniform(0.5, 1, lmax + 1), noise)

    templates = rng.standard_normal((1, len(stokes), npix))
    maps = []
    for root in rng.standard_normal((nmaps, len(stokes) * npix, 7)):
        fields = tuple(field(spin) for spin, _ in stokes.spins)
        maps.append(ObservedMap(0, stokes, healpix(nside), fields, templates, root @ root.T))
    return Survey(tuple(maps))


def draw(survey, theory, rng):
    """Each map of one simulation, with its noise."""
    signals = survey.observe(sky_model(survey, theory).draw(survey.signal_lmax, rng))
    return [signal + observed.noise.draw(rng) for observed, signal in zip(survey, signals, strict=True)]


def _field_of_each_row(observed):
    return [observed.fields[0 if letter == "T" else -1] for letter in observed.stokes.name]


def _clean_combinations(observed):
    """An orthonormal basis, as rows, of a map's unmasked pixels without its templates, monopole and dipole."""
    npix = observed.grid.npix
    is_kept = np.concatenate([field.mask > 0 for field in _field_of_each_row(observed)])
    removed_maps = [observed.templates.reshape(-1, is_kept.size)]
    if "T" in observed.stokes.name:
        monopole_and_dipole = np.zeros((4, is_kept.size))
        monopole_and_dipole[:, :npix] = [np.ones(npix), *healpy.pix2vec(observed.nside, np.arange(npix))]
        removed_maps.append(monopole_and_dipole)
    removed_maps.append(np.eye(is_kept.size)[~is_kept])
    return scipy.linalg.null_space(np.concatenate(removed_maps)).T


def _pixel_noise(observed, synthesis, mode_ell):
    """The covariance of a map's noise between all its pixels."""
    npix = observed.grid.npix
    variances = [np.ones(npix) * field.noise.variance for field in _field_of_each_row(observed)]
    covariance = np.diag(np.concatenate(variances))
    last_noise = observed.fields[-1].noise
    if last_noise.anisotropy is not None:
        qq_excess, qu = map(np.diag, last_noise.anisotropy)
        covariance[-2 * npix :, -2 * npix :] += np.block([[qq_excess, qu], [qu, -qq_excess]])
    if last_noise.coloured:
        spectrum = np.concatenate([field.noise.coloured[0].spectrum for field in observed.fields])
        covariance += np.tensordot(synthesis * spectrum[:, mode_ell], synthesis, ((1, 2), (1, 2)))
    if observed.noise_covariance is not None:
        covariance += observed.noise_covariance
    return covariance


class DenseModel:
    """The covariance of the combinations of unmasked pixels that no template enters. All maps share one grid.

    Attributes
    ----------
    ell : (n_modes,) array
        The multipole of each real spherical harmonic.
    basis : (n_data, all the maps' pixels) array
        The combinations.
    response : (n_data, nrows, n_modes) array
        How they see each mode of the sky.
    noise : (n_data, n_data) array
    """

    def __init__(self, survey):
        stokes, lmax = survey.stokes, survey.signal_lmax
        self.survey = survey
        self.ell = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
        synthesis = synthesis_matrix(stokes, survey[0].nside, lmax)
        synthesis = synthesis.reshape(len(stokes) * survey[0].grid.npix, len(stokes), -1)
        self.basis = scipy.linalg.block_diag(*map(_clean_combinations, survey))

        responses = []
        for observed in survey:
            transfers = np.array([field.transfer[self.ell] for field in _field_of_each_row(observed)])
            responses.append(synthesis * transfers)
        self.response = np.tensordot(self.basis, np.concatenate(responses), 1)
        pixel_noises = [_pixel_noise(observed, synthesis, self.ell) for observed in survey]
        self.noise = self.basis @ scipy.linalg.block_diag(*pixel_noises) @ self.basis.T

    def signal(self, theory):
        matrices = self.survey.stokes.matrix(theory, self.survey.signal_lmax + 1)[self.ell]
        return np.einsum("ixm,mxy,jym->ij", self.response, matrices, self.response, optimize=True)

    def log_likelihood(self, theory, sky):
        covariance = self.signal(theory) + self.noise
        data = self.basis @ np.ravel(sky)
        chi2 = data @ np.linalg.solve(covariance, data)
        return -(chi2 + np.linalg.slogdet(covariance).logabsdet) / 2

    def fisher(self, theory, shapes, between=None):
        """The Fisher matrix of bands with these dC_l / dC_b in each spectrum.

        With `between`, a part of the covariance, it is the variance that this part gives the QML's statistics.
        """
        inverse = np.linalg.inv(self.signal(theory) + self.noise)
        kernel = inverse if between is None else inverse @ between @ inverse
        derivatives = [self.signal({kind: shape}) for kind in self.survey.stokes.spectra for shape in shapes]
        products = kernel @ np.array(derivatives)
        return np.tensordot(products, products, ((1, 2), (2, 1))) / 2
