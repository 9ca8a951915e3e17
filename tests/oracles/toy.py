"""Small surveys with nothing symmetric about them, and the exact moments of their statistics from dense matrices.

A vector of pixels runs over the maps, within each map over its Stokes rows, and within each row over the pixels.
"""

import healpy as hp
import numpy as np
import scipy.linalg

from hybrid_likelihood.model.field import Field, ObservedMap
from hybrid_likelihood.model.sky import SkyModel
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.noise.forms import ColouredNoise, Noise
from hybrid_likelihood.sphere import alm as harmonic
from hybrid_likelihood.sphere.pixels.grids import healpix
from hybrid_likelihood.sphere.stokes import STOKES

CHANNEL_NAMES = "abc"
NOISE_WORDS = {"even", "uneven", "anisotropic", "spectrum", "envelope", "second", "dense"}


def _directions(nside):
    return hp.pix2vec(nside, np.arange(12 * nside**2))


def theory(lmax, tilt=0.0):
    """Smooth spectra from l = 2, with a correlation of T and E that changes sign."""
    ell = np.arange(lmax + 1.0)
    tt = np.where(ell > 1, 6000 / (ell * (ell + 1) + 1e-9), 0) * (1 + ell / 20) * (1 + ell / 10) ** tilt
    ee = np.where(ell > 1, 40 / (ell + 3), 0) * (1 + ell / 10) ** -tilt
    te = 0.5 * np.sqrt(tt * ee) * np.cos(ell / 5)
    return {"tt": tt, "te": te, "ee": ee, "bb": (0.1 + tilt / 3) * ee}


def ragged_mask(nside, cut=0.2):
    """A mask that removes a tilted band and one hole."""
    x, y, z = _directions(nside)
    is_outside_band = np.abs(z + 0.1 * x) > cut
    is_outside_hole = x + y + z < 1.6
    return (is_outside_band & is_outside_hole).astype(np.float32)


def _spectrum_matrices(stokes, lmax, tilt, parity):
    """The spectra of one sky, (l, row, row), in which TB and EB have the correlation coefficient `parity`."""
    matrices = stokes.matrix(theory(lmax, tilt), lmax + 1)
    is_b = np.array([letter == "b" for letter in stokes.harmonics])
    is_parity_odd = np.not_equal.outer(is_b, is_b)
    sigma = np.sqrt(matrices.diagonal(0, 1, 2))
    return matrices + np.where(is_parity_odd, parity, 0) * sigma[:, :, None] * sigma[:, None]


def sky(survey, tilt=0.0, parity=0.0):
    """A sky for a survey's channels. Each sees its own mixture of two skies, so that TE and ET differ.

    The results are the SkyModel, and its spectra as matrices (l, channel and row, channel and row).
    """
    stokes = survey.stokes
    nrows = len(stokes)
    nchannels = 1 + max(observed.channel for observed in survey)
    rng = np.random.default_rng(2)
    matrices = 0
    for part_tilt in (tilt, tilt + 0.5):
        mixing = np.vstack([np.diag(rng.uniform(0.3, 1, nrows)) for _ in range(nchannels)])
        matrices = matrices + mixing @ _spectrum_matrices(stokes, survey.signal_lmax, part_tilt, parity) @ mixing.T

    def row_of(channel, letter):
        return CHANNEL_NAMES.index(channel) * nrows + stokes.harmonics.index(letter)

    channels = tuple(CHANNEL_NAMES[:nchannels])
    spectra = {}
    for name, spectrum in SkyModel(stokes, channels, {}).spectra.items():
        if parity or not spectrum.is_null:
            first_end, second_end = spectrum.ends
            spectra[name] = matrices[:, row_of(*first_end), row_of(*second_end)]
    return SkyModel(stokes, channels, spectra), matrices


def _field_noise(nside, number, spin, rows, words, rms):
    """The noise of one field of the map with this number. `survey` describes the words."""
    x, y, z = _directions(nside)
    variance = 0.0
    if "even" in words:
        variance = rms**2
    if "uneven" in words:
        is_first_temperature = number == 0 and spin == 0
        pattern = z * y - z * z if is_first_temperature else x
        variance = rms**2 * (1.2 + pattern) / (1 + 9 * spin)

    anisotropy = None
    if spin and "anisotropic" in words:
        anisotropy = variance * np.array([0.4 * z, 0.3 * y + 0.2])

    spectrum = np.outer(np.arange(1, 4)[rows], 8 / (np.arange(3 * nside) + 2.0))
    coloured = []
    if "spectrum" in words:
        pattern = (1.3 + y - 0.2 * spin * z).astype(np.float32) if "envelope" in words else None
        coloured.append(ColouredNoise(spectrum, pattern))
    if "second" in words:
        coloured.append(ColouredNoise(spectrum[:, ::-1] / 2, (1.1 - x).astype(np.float32)))
    return Noise(variance, anisotropy, tuple(coloured))


def survey(nside, fields="T", channels=(0,), noise="uneven", ntemplates=0, own_masks=False, rms=12.0):
    """A survey with one map for each entry of `channels`. Every map and field has its own beam.

    `noise` holds any of these words:

        even, uneven   white noise, with the same variance in every pixel or not
        anisotropic    white noise that differs between Q and U, and is correlated between them
        spectrum       coloured noise
        envelope       a pattern on that coloured noise
        second         a further coloured part, with another spectrum and a pattern of its own
        dense          a covariance between all the pixels
    """
    words = set(noise.split())
    assert words <= NOISE_WORDS
    stokes = STOKES[fields]
    npix = 12 * nside**2
    x, y, z = _directions(nside)
    ell = np.arange(3 * nside)
    rng = np.random.default_rng(1)
    templates = rng.standard_normal((ntemplates, len(stokes), npix)) + 3 * np.exp(-8 * z**2)
    common_masks = [ragged_mask(nside, 0.2 + 0.05 * spin) for spin, _ in stokes.spins]

    maps = []
    for number, channel in enumerate(channels):
        is_outside_own_hole = np.cos(2 * number) * x + np.sin(2 * number) * y < 0.9
        map_fields = []
        for common_mask, (spin, rows) in zip(common_masks, stokes.spins, strict=True):
            mask = common_mask * is_outside_own_hole if own_masks else common_mask
            beam = np.exp(-0.5 * (ell * (0.5 + 0.2 * number + 0.02 * spin) / nside) ** 2)
            map_fields.append(Field(mask, beam, _field_noise(nside, number, spin, rows, words, rms)))
        stripes = rng.standard_normal((len(stokes) * npix, 30)) * rms / 8
        dense = stripes @ stripes.T if "dense" in words else None
        maps.append(ObservedMap(channel, stokes, healpix(nside), tuple(map_fields), templates, dense))
    return Survey(tuple(maps))


def synthesis_matrix(nside, stokes, lmax):
    """Y as (row of a_lm, real mode, Stokes row, pixel), from healpy."""
    unit_alm = harmonic.from_real(np.eye((lmax + 1) ** 2))
    rows = ["TQU".index(letter) for letter in stokes.name]
    matrix = np.empty((len(rows), len(unit_alm), len(rows), 12 * nside**2))
    for position, row in enumerate(rows):
        for mode, alm in enumerate(unit_alm):
            teb = np.zeros((3, len(alm)), complex)
            teb[row] = alm
            matrix[position, mode] = hp.alm2map(teb, nside, lmax=lmax)[rows]
    return matrix


def _over_rows(observed, by_field):
    """A vector of one map's pixels, from a number or a map for each of its fields."""
    stokes = observed.stokes
    rows = [np.full(observed.grid.npix, by_field[stokes.field_of(row)]) for row in range(len(stokes))]
    return np.concatenate(rows)


def _noise_covariance(observed, modes, degrees):
    """N of one map. `modes` is Y as (row of a_lm, real mode, pixel), and `degrees` holds each mode's l."""
    noises = [field.noise for field in observed.fields]
    matrix = np.diag(_over_rows(observed, [noise.variance for noise in noises]))
    if noises[-1].anisotropy is not None:
        difference, cross = map(np.diag, noises[-1].anisotropy)
        polarised = slice(-2 * observed.grid.npix, None)
        matrix[polarised, polarised] += np.block([[difference, cross], [cross, -difference]])

    for parts in zip(*(noise.coloured for noise in noises), strict=True):
        patterns = [1.0 if part.pattern is None else part.pattern for part in parts]
        enveloped_modes = modes * np.sqrt(_over_rows(observed, patterns))
        spectra = np.concatenate([part.spectrum for part in parts])
        matrix += np.tensordot(enveloped_modes * spectra[:, degrees, None], enveloped_modes, ((0, 1), (0, 1)))
    if observed.noise_covariance is not None:
        matrix += observed.noise_covariance
    return matrix


def pixel_covariances(survey, spectra):
    """The signal's and the noise's covariance between all the maps' pixels, for the matrices that `sky` gives."""
    nrows = len(survey.stokes)
    lmax = survey.signal_lmax
    degrees = harmonic.real_degrees(lmax)
    modes = synthesis_matrix(survey[0].nside, survey.stokes, lmax).reshape(nrows, len(degrees), -1)

    nchannels = spectra.shape[1] // nrows
    beamed_modes = np.zeros((nchannels, nrows, len(degrees), len(survey), modes.shape[2]))
    for number, observed in enumerate(survey):
        beamed_modes[observed.channel, :, :, number] = modes * observed.transfer(lmax).T[:, degrees, None]
    beamed_modes = beamed_modes.reshape(nchannels * nrows, len(degrees), -1)
    times_spectra = np.einsum("kxy,ykp->xkp", spectra[degrees], beamed_modes)
    signal = np.tensordot(beamed_modes, times_spectra, ((0, 1), (0, 1)))

    noise = scipy.linalg.block_diag(*(_noise_covariance(observed, modes, degrees) for observed in survey))
    return signal, noise


def _filter_matrix(filter_):
    """The filtered a_lm of each pixel by itself, as (pixel, row of a_lm, real mode)."""
    shape = len(filter_.transform.stokes), filter_.transform.grid.npix
    unit_maps = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    return harmonic.to_real(np.array([filter_.apply(unit_map) for unit_map in unit_maps]))


def _forms_of(statistic, filter_matrices):
    """Q of each row of one statistic, as (rows, pixel, pixel)."""
    starts = np.cumsum([0, *map(len, filter_matrices)])
    bands = statistic.bands
    degrees = harmonic.real_degrees(bands.lmax)
    forms = np.zeros((len(statistic.kinds), len(bands), starts[-1], starts[-1]))
    for spectrum, band, a, b in np.ndindex(*forms.shape[:2], len(statistic.first), len(statistic.second)):
        x, y = statistic.stokes.rows_of(statistic.kinds[spectrum])
        i = statistic.first[a]
        j = statistic.second[b]
        modes = slice(bands.edges[band] ** 2, bands.edges[band + 1] ** 2)
        weights = statistic.coefficients[spectrum, :, a, b] * statistic.band_weights[spectrum]
        first = filter_matrices[i][:, x, modes] * weights[degrees[modes]]
        second = filter_matrices[j][:, y, modes]
        forms[spectrum, band, starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = first @ second.T
    forms = forms.reshape(statistic.size, starts[-1], starts[-1])
    return (forms + forms.swapaxes(1, 2)) / 2


def quadratic_forms(component):
    """For each pair of channels, the symmetric matrix Q of each row, such that q = x^T Q x."""
    filter_matrices = [_filter_matrix(filter_) for filter_ in component.filters]
    return {pair: _forms_of(statistic, filter_matrices) for pair, statistic in component.statistics.items()}


def covariance(left, right, first, second):
    """2 tr(Q_a S Q_b S') for each Q_a in `left` and each Q_b in `right`, where S is `first` and S' is `second`."""
    left_products = (left @ first).reshape(len(left), -1)
    right_products = (second @ right).reshape(len(right), -1)
    return 2 * left_products @ right_products.T
