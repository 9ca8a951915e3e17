"""The sky of many channels as a sum of a few terms, each of which has nearly one spectrum in all of them."""

from dataclasses import dataclass, replace

import numpy as np

from ....arrays import Array, safe_ratio, symmetric_function
from ....plan.masks import has_masked_sky
from ....plan.shared.footprint import SharedFootprint
from ....plan.shared.sub_bands import largest_share

# The foregrounds get no more terms than this. The last takes all that the others leave, with the mean spectrum of that.
_MOST_FOREGROUND_TERMS = 3
#: Power is left out of the covariance if it is under this share of the power of every combination of channels.
NEGLIGIBLE_SHARE = 1e-3
# Beams are unequal if the ratio of two squared beams changes by more than this up to lmax. The errors of a foreground's
# leak are then off by as much, and that leak can be most of the error of its amplitude.
_UNEQUAL_BEAMS = 0.1


@dataclass(frozen=True, eq=False)
class SkyTerm:
    """One term of the sky, such as the CMB or the dust.

    Attributes
    ----------
    spectra : (l, nletters, nletters) array
        The C_l between T, E and B for which the term's covariance is found.
    between_channels : (l, nletters, nchannels, nchannels) array
        The term's TT, EE and BB between the channels. For a foreground with one spectral shape f, it is f f^T times
        `spectra`.
    order : (nchannels,) integer array
        The channels, from the one that sees the term best.
    is_foreground
        Whether the term is known not to hold the CMB.
    """

    spectra: Array
    between_channels: Array
    order: Array
    is_foreground: bool = False


def _own_letters(whole: Array) -> Array:
    """The TT, EE and BB of spectra (l, nletters, nletters, nchannels, nchannels)."""
    return np.einsum("lxxab->lxab", whole)


def _largest_share(footprint: SharedFootprint, whole: Array) -> float:
    """The most that some spectra are of the power of any combination of channels, at any multipole that is wanted."""
    wanted = slice(2, footprint.lmax + 1)
    beams = footprint.beams[wanted]
    seen = beams[..., :, None] * _own_letters(whole)[wanted] * beams[..., None, :]
    return float(largest_share(seen, footprint.power[wanted]).max())


def _sensitivities(footprint: SharedFootprint) -> Array:
    """For each channel, the inverse of the least C_l that it could show beside the others, (l, nletters, nchannels)."""
    wanted = slice(2, footprint.lmax + 1)
    return np.asarray(footprint.beams[wanted] ** 2 * np.linalg.inv(footprint.power[wanted]).diagonal(0, 2, 3))


def _channel_order(footprint: SharedFootprint, whole: Array) -> Array:
    """The channels, from the one in which some spectra stand highest above the noise."""
    wanted = slice(2, footprint.lmax + 1)
    signal = footprint.beams[wanted] ** 2 * np.einsum("lxxaa->lxa", whole)[wanted].clip(0)
    noise = footprint.noise[wanted] if footprint.noise[wanted].all() else np.ones(1)
    return np.argsort(-np.log1p(signal / noise).sum(axis=(0, 1)), kind="stable")


def _possible(spectra: Array) -> Array:
    """Spectra (l, nletters, nletters) without any negative power or impossible correlation that rounding has left."""
    sigma = np.sqrt(spectra.diagonal(0, 1, 2).clip(0))
    scale = sigma[:, :, None] * sigma[:, None, :]
    return scale * symmetric_function(safe_ratio(spectra, scale), lambda eigenvalues: eigenvalues.clip(0))


def _common_sky(footprint: SharedFootprint) -> Array | None:
    """The fiducial's spectra that are not of one pair, (l, nletters, nletters), if every channel has all that power."""
    common = footprint.maps[0].stokes.matrix(footprint.fiducial.theory, footprint.signal_lmax + 1)
    missing = common[..., None, None] - footprint.whole_sky
    return common if common.any() and _largest_share(footprint, missing) < NEGLIGIBLE_SHARE else None


def _seen_in_best_channel(remainder: Array, order: Array) -> tuple[SkyTerm, Array]:
    """The sky of one channel with all that is correlated with it in the others; and the spectra that are then left."""
    best = order[0]
    spectra = _possible(remainder[..., best, best])
    amplitudes = safe_ratio(_own_letters(remainder)[..., best], spectra.diagonal(0, 1, 2)[..., None])
    whole = np.einsum("lxy,lxa,lyb->lxyab", spectra, amplitudes, amplitudes)
    return SkyTerm(spectra, _own_letters(whole), order), remainder - whole


def _all_the_rest(footprint: SharedFootprint, remainder: Array, order: Array) -> SkyTerm:
    weights = _sensitivities(footprint).mean(axis=(0, 1))
    spectra = np.einsum("lxyaa,a->lxy", remainder, weights / weights.sum())
    return SkyTerm(_possible(spectra), _own_letters(remainder), order)


def _has_unequal_beams(footprint: SharedFootprint) -> bool:
    ratios = safe_ratio(footprint.beams, footprint.narrowest_beam[..., None])[2 : footprint.lmax + 1] ** 2
    return bool((ratios.min(axis=0) < (1 - _UNEQUAL_BEAMS) * ratios.max(axis=0)).any())


def _large_and_small_scales(term: SkyTerm, lmax: int) -> list[SkyTerm]:
    """A foreground as two terms, which overlap smoothly between lmax / 8 and lmax / 4.

    The mask leaks a foreground's large scales into every band. They have passed the beams unchanged, so beside a band's
    own power they are stronger in a channel with a wide beam. A term of their own gives them their own amplitudes.
    """
    position = np.clip(8 * np.arange(len(term.spectra)) / lmax - 1, 0, 1)
    small_scale_share = np.sin(np.pi / 2 * position) ** 2
    return [
        replace(
            term,
            spectra=term.spectra * share[:, None, None],
            between_channels=term.between_channels * share[:, None, None, None],
        )
        for share in (1 - small_scale_share, small_scale_share)
    ]


def sky_terms(footprint: SharedFootprint) -> list[SkyTerm]:
    """Divide the fiducial sky into the CMB and a few foregrounds.

    The foregrounds are found from the spectra alone, as by a Cholesky factorisation over the channels. The first is the
    sky of the channel that is brightest above the CMB, and the second is that of the channel with the most left over.
    For dust and synchrotron, those are the dust and the synchrotron.
    """
    remainder = footprint.whole_sky
    terms = []
    common = _common_sky(footprint)
    if common is not None:
        whole = np.broadcast_to(common[..., None, None], remainder.shape)
        terms.append(SkyTerm(common, _own_letters(whole), _channel_order(footprint, whole)))
        remainder = remainder - whole

    splits_scales = _has_unequal_beams(footprint) and has_masked_sky(footprint.splits[0])
    for count in range(1, _MOST_FOREGROUND_TERMS + 1):
        if _largest_share(footprint, remainder) < NEGLIGIBLE_SHARE:
            break
        order = _channel_order(footprint, remainder)
        term, rest = _seen_in_best_channel(remainder, order)
        is_last_chance = count == _MOST_FOREGROUND_TERMS and _largest_share(footprint, rest) >= NEGLIGIBLE_SHARE
        if is_last_chance:
            term = _all_the_rest(footprint, remainder, order)
        term = replace(term, is_foreground=common is not None)
        terms += _large_and_small_scales(term, footprint.lmax) if term.is_foreground and splits_scales else [term]
        remainder = rest
    return terms
