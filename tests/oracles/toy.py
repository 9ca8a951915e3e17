"""Small surveys, and the exact moments of their statistics from dense pixel matrices."""

import healpy as hp
import numpy as np
import scipy.linalg

from hybrid_likelihood.model.field import Field, Noise, ObservedMap
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.noise.forms import ColouredNoise
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES


def theory(lmax, tilt=0.0):
    ell = np.arange(lmax + 1.0)
    tt = np.where(ell > 1, 6000 / (ell * (ell + 1) + 1e-9), 0) * (1 + ell / 20) * (1 + ell / 10) ** tilt
    ee = np.where(ell > 1, 40 / (ell + 3), 0) * (1 + ell / 10) ** -tilt
    return {"tt": tt, "te": 0.5 * np.sqrt(tt * ee) * np.cos(ell / 5), "ee": ee, "bb": (0.1 + tilt / 3) * ee}


def ragged_mask(nside, cut=0.2):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return ((np.abs(z + 0.1 * x) > cut) & (x + y + z < 1.6)).astype(np.float32)


def sky(survey, tilt=0.0, parity=0.0):
    """Each channel sees its own mixture of two skies, so that TE and ET differ. `parity` mixes in TB and EB."""
    stokes, lmax, count = survey.stokes, survey.signal_lmax, 1 + max(one.channel for one in survey)
    rng, size, total = np.random.default_rng(2), len(stokes), 0
    odd = np.array([[(x == "b") != (y == "b") for y in stokes.harmonics] for x in stokes.harmonics])
    for own in (tilt, tilt + 0.5):
        matrix = stokes.matrix(theory(lmax, own), lmax + 1)
        sigma = np.sqrt(matrix.diagonal(0, 1, 2))
        matrix += parity * odd * sigma[:, :, None] * sigma[:, None]
        mixing = np.vstack([np.diag(rng.uniform(0.3, 1, size)) for _ in range(count)])
        total = total + mixing @ matrix @ mixing.T
    model, spectra = SkyModel(stokes, tuple("abc"[:count]), {}), {}
    for name, spectrum in model.spectra.items():
        x, y = ("abc".index(channel) * size + stokes.harmonics.index(letter) for channel, letter in spectrum.ends)
        if parity or not spectrum.is_null:
            spectra[name] = total[:, x, y]
    return SkyModel(stokes, model.channels, spectra), total


def survey(nside, fields="T", channels=(0,), noise="uneven", ntemplates=0, own_masks=False, rms=12.0):
    """A survey with nothing symmetric about it. `noise`: even, uneven, anisotropic, spectrum, envelope, dense,
    and second for a further coloured part with a pattern of its own.
    """
    stokes, rng, npix, kinds = STOKES[fields], np.random.default_rng(1), 12 * nside**2, noise.split()
    x, y, z = hp.pix2vec(nside, np.arange(npix))
    ell, maps = np.arange(3 * nside), []
    templates = rng.standard_normal((ntemplates, len(stokes), npix)) + 3 * np.exp(-8 * z**2)
    masks = [ragged_mask(nside, 0.2 + 0.05 * spin) for spin, _ in stokes.spins]
    for i, channel in enumerate(channels):
        own = []
        for mask, (spin, rows) in zip(masks, stokes.spins, strict=True):
            uneven = rms**2 * (1.2 + (x if i + spin else z * y - z * z)) / (1 + 9 * spin)
            variance = uneven if "uneven" in kinds else rms**2 * ("even" in kinds)
            anisotropy = variance * np.array([0.4 * z, 0.3 * y + 0.2]) if spin and "anisotropic" in kinds else None
            spectrum = np.outer(np.arange(1, 4)[rows], 8 / (ell + 2.0))
            pattern = (1.3 + y - 0.2 * spin * z).astype(np.float32) if "envelope" in kinds else None
            coloured = [ColouredNoise(spectrum, pattern)] if "spectrum" in kinds else []
            if "second" in kinds:
                coloured.append(ColouredNoise(spectrum[:, ::-1] / 2, (1.1 - x).astype(np.float32)))
            model = Noise(variance, anisotropy, tuple(coloured))
            kept = mask * (np.cos(2 * i) * x + np.sin(2 * i) * y < 0.9) if own_masks else mask
            own.append(Field(kept, np.exp(-0.5 * (ell * (0.5 + 0.2 * i + 0.02 * spin) / nside) ** 2), model))
        stripes = rng.standard_normal((len(stokes) * npix, 30)) * rms / 8
        dense = stripes @ stripes.T if "dense" in kinds else None
        maps.append(ObservedMap(channel, stokes, healpix(nside), tuple(own), templates, dense))
    return Survey(tuple(maps))


def synthesis_matrix(nside, stokes, lmax):
    """Y as (row of a_lm, real mode, Stokes map, pixel), from healpy."""
    units = harmonic.from_real(np.eye((lmax + 1) ** 2))
    rows = [0] if stokes.name == "T" else [1, 2] if stokes.name == "QU" else [0, 1, 2]
    return np.array(
        [[hp.alm2map(np.outer(np.eye(3)[row], unit), nside, lmax=lmax)[rows] for unit in units] for row in rows]
    )


def pixel_covariances(survey, spectra):
    """The signal and the noise covariance of all the maps, end to end, for spectra (l, channel and row, the same)."""
    size, lmax, npix = len(survey.stokes), survey.signal_lmax, 12 * survey[0].nside ** 2
    y = synthesis_matrix(survey[0].nside, survey.stokes, lmax).reshape(size, (lmax + 1) ** 2, -1)
    degree, blocks = harmonic.real_degrees(lmax), []
    beamed = np.zeros((spectra.shape[1] // size, size, len(degree), len(survey), size * npix))
    for i, one in enumerate(survey):
        beamed[one.channel, :, :, i] = y * one.transfer(lmax).T[:, degree, None]
        block = np.diag(
            np.concatenate([np.full(npix, one.fields[one.stokes.field_of(x)].noise.variance) for x in range(size)])
        )
        if (anisotropy := one.fields[-1].noise.anisotropy) is not None:
            along, across = map(np.diag, anisotropy)
            block[-2 * npix :, -2 * npix :] += np.block([[along, across], [across, -along]])
        for parts in zip(*(field.noise.coloured for field in one.fields), strict=True):
            patterns = [parts[one.stokes.field_of(x)].pattern for x in range(size)]
            modes = y * np.sqrt(np.concatenate([np.ones(npix) if p is None else p for p in patterns]))
            spectrum = np.concatenate([part.spectrum for part in parts])
            block += np.tensordot(modes * spectrum[:, degree, None], modes, ((0, 1), (0, 1)))
        blocks.append(block if one.noise_covariance is None else block + one.noise_covariance)
    beamed = beamed.reshape(spectra.shape[1], len(degree), -1)
    coloured = np.einsum("kxy,ykp->xkp", spectra[degree], beamed)
    return np.tensordot(beamed, coloured, ((0, 1), (0, 1))), scipy.linalg.block_diag(*blocks)


def quadratic_forms(component):
    """For each pair, Q of each row such that q = x^T Q x, found by feeding the filters one pixel at a time."""
    npix, sizes = component.filters[0].transform.grid.npix, [len(own.transform.stokes) for own in component.filters]
    starts, out = npix * np.cumsum([0, *sizes]), {}
    u = [
        harmonic.to_real(np.array([own.apply(unit.reshape(size, npix)) for unit in np.eye(size * npix)]))
        for own, size in zip(component.filters, sizes, strict=True)
    ]
    for pair, statistic in component.statistics.items():
        half = np.zeros((len(statistic.kinds), len(statistic.bands), starts[-1], starts[-1]))
        for s, b, a, c in np.ndindex(*half.shape[:2], len(statistic.first), len(statistic.second)):
            (x, y), i, j = statistic.stokes.rows_of(statistic.kinds[s]), statistic.first[a], statistic.second[c]
            modes = slice(statistic.bands.edges[b] ** 2, statistic.bands.edges[b + 1] ** 2)
            factor = (statistic.coefficients[s, :, a, c] * statistic.band_weights[s])[
                harmonic.real_degrees(statistic.bands.lmax)[modes]
            ]
            half[s, b, starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = (u[i][:, x, modes] * factor) @ u[j][
                :, y, modes
            ].T
        half = half.reshape(statistic.size, starts[-1], -1)
        out[pair] = (half + half.swapaxes(1, 2)) / 2
    return out


def covariance(left, right, first, second):
    """2 tr(Q_a S Q_b S')."""
    return 2 * (left @ first).reshape(len(left), -1) @ (second @ right).reshape(len(right), -1).T
