"""Small surveys, and the exact moments of their statistics from dense pixel matrices."""

import healpy as hp
import numpy as np
import scipy.linalg

from hybrid_likelihood.model.survey import Channel, Noise, Survey
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.stokes import STOKES


def theory(lmax, tilt=0.0):
    ell = np.arange(lmax + 1.0)
    tt = np.where(ell > 1, 6000 / (ell * (ell + 1) + 1e-9), 0) * (1 + ell / 20) * (1 + ell / 10) ** tilt
    ee = np.where(ell > 1, 40 / (ell + 3), 0) * (1 + ell / 10) ** -tilt
    return {"tt": tt, "te": 0.5 * np.sqrt(tt * ee) * np.cos(ell / 5), "ee": ee, "bb": (0.1 + tilt / 3) * ee}


def ragged_mask(nside, cut=0.2):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return ((np.abs(z + 0.1 * x) > cut) & (x + y + z < 1.6)).astype(np.float32)


def survey(nside, fields="T", nmaps=1, noise="uneven", ntemplates=0, rms=12.0):
    """A survey with nothing symmetric about it. `noise` lists its kinds: even, uneven, shear, spectrum, dense."""
    fields, rng, npix = STOKES[fields], np.random.default_rng(1), 12 * nside**2
    x, y, z = hp.pix2vec(nside, np.arange(npix))
    ell = np.arange(3 * nside)
    channels = []
    for i in range(nmaps):
        white = [
            rms**2 * (1.2 + (x if i + spin else z * y - z * z)) / (1 + 9 * spin)
            if "uneven" in noise
            else rms**2 * ("even" in noise)
            for spin, _ in fields.groups
        ]
        stripes = rng.standard_normal((len(fields) * npix, 30)) * rms / 8
        model = Noise(
            tuple(white),
            shear=white[-1] * np.array([0.4 * z, 0.3 * y + 0.2]) if "shear" in noise else None,
            spectrum=np.outer(np.arange(1, len(fields) + 1), 8 / (ell + 2.0)) if "spectrum" in noise else None,
            covariance=stripes @ stripes.T if "dense" in noise else None,
        )
        transfer = np.exp(-0.5 * (ell * (0.5 + 0.2 * i) / nside) ** 2)
        channels.append(Channel(np.tile(transfer, (len(fields), 1)), model))
    masks = tuple(ragged_mask(nside, 0.2 + 0.05 * spin) for spin, _ in fields.groups)
    templates = rng.standard_normal((ntemplates, len(fields), npix)) + 3 * np.exp(-8 * z**2)
    return Survey(fields, nside, masks, tuple(channels), templates)


def synthesis_matrix(nside, fields, lmax):
    """Y as (field, real mode, Stokes map, pixel), from healpy."""
    units = harmonic.from_real(np.eye((lmax + 1) ** 2))
    rows = [0] if fields.name == "T" else [1, 2] if fields.name == "QU" else [0, 1, 2]
    return np.array(
        [[hp.alm2map(np.outer(np.eye(3)[row], unit), nside, lmax=lmax)[rows] for unit in units] for row in rows]
    )


def pixel_covariances(survey, spectra):
    """The signal and the noise covariance of all the maps, end to end."""
    fields, lmax, npix = survey.fields, survey.signal_lmax, 12 * survey.nside**2
    y = synthesis_matrix(survey.nside, fields, lmax).reshape(len(fields), (lmax + 1) ** 2, -1)
    degree = harmonic.real_degrees(lmax)
    beamed = np.concatenate([y * c.transfer[:, degree, None] for c in survey.channels], axis=2)
    coloured = np.einsum("kxy,ykp->xkp", fields.matrix(spectra, lmax + 1)[degree], beamed)
    signal = np.tensordot(beamed, coloured, ((0, 1), (0, 1)))
    blocks = []
    for noise in (c.noise for c in survey.channels):
        block = np.diag(np.concatenate([np.full(npix, noise.white[fields.group(x)]) for x in range(len(fields))]))
        if noise.shear is not None:
            along, across = np.diag(noise.shear[0]), np.diag(noise.shear[1])
            block[-2 * npix :, -2 * npix :] += np.block([[along, across], [across, -along]])
        if noise.spectrum is not None:
            block += np.tensordot(y * noise.spectrum[:, degree, None], y, ((0, 1), (0, 1)))
        blocks.append(block if noise.covariance is None else block + noise.covariance)
    return signal, scipy.linalg.block_diag(*blocks)


def quadratic_forms(statistic):
    """Q for each row of a statistic, such that q = x^T Q x, found by feeding it one pixel at a time."""
    fields, nmaps, npix = statistic.fields, len(statistic.views), 12 * statistic.nside**2
    units = np.eye(len(fields) * npix).reshape(-1, len(fields), npix)
    u = np.array([harmonic.to_real(np.array(statistic.harmonics([unit] * nmaps))) for unit in units])
    forms = []
    for s, name in enumerate(fields.spectra):
        x, y = fields.pair(name)
        for first, last in zip(statistic.bands.first, statistic.bands.last, strict=True):
            modes = slice(first**2, (last + 1) ** 2)
            degree = harmonic.real_degrees(last)[modes]
            c = statistic.pairs[s, degree] * statistic.band_weights[s, degree, None, None]
            half = np.block(
                [[(u[:, i, x, modes] * c[:, i, j]) @ u[:, j, y, modes].T for j in range(nmaps)] for i in range(nmaps)]
            )
            forms.append((half + half.T) / 2)
    return np.array(forms)


def covariance(left, right, first, second):
    """2 tr(Q_a S Q_b S')."""
    return 2 * (left @ first).reshape(len(left), -1) @ (second @ right).reshape(len(right), -1).T
