"""The amplitudes of the sources in each map and band.

A band draws its variance from a range of the sky's multipoles, over which the channels' beams differ, and perhaps the
ratios of their spectra too. So a term's power between every two maps is averaged over that range, and is then written
as a sum of squares. Its first square is the term as its best channel sees it. The others are what does not quite
cancel.
"""

from collections.abc import Mapping

import numpy as np

from ....arrays import Array, safe_ratio, semidefinite_cholesky
from ....bandpowers.shared.channel_beams import ChannelBeams
from ....plan.shared.sub_bands import largest_share
from ....quadratic.statistic import Statistic
from ..design import Design, SharedEstimator
from .sky_terms import NEGLIGIBLE_SHARE, SkyTerm
from .terms import STAND_IN, Terms

_RIDGE = 1e-13  # on the power of each map, so that splits with no noise do not make its matrix singular


def power_windows(statistic: Statistic, response: Array) -> Array:
    """How much each band of a stand-in's TT, EE and BB draws on the sky's TT, EE and BB at each multipole.

    The result has the shape (nbands, nletters, nletters of the sky, l). It is never negative, and it is 1 in all for a
    flat D_l within the band.
    """
    bands = statistic.bands
    places = [statistic.kinds.index(2 * letter) for letter in statistic.stokes.first.harmonics]
    by_kind = response.reshape(len(statistic.kinds), len(bands), len(statistic.kinds), -1)
    windows = np.abs(by_kind[places][:, :, places]).swapaxes(0, 1)
    own_windows = np.einsum("bxxl->bxl", windows)[..., : bands.lmax + 1] * bands.shape
    own_totals = np.einsum("bxb->bx", bands.total(own_windows, axis=2))
    return safe_ratio(windows, own_totals[..., None, None])


def _estimator_windows(design: Design, estimator: SharedEstimator) -> Array:
    """`power_windows` for an estimator's sub-bands: those of its components, weighted by their shares."""
    layout = estimator.solution.layout
    sub_bands = layout.bands
    letters = design.beams[0].letters
    total = np.zeros((len(sub_bands), len(letters), len(letters), design.plan.signal_lmax + 1))
    total_shares = np.zeros((len(sub_bands), len(letters)))
    for name, shares in estimator.shares.items():
        statistic = design.moments.components[name].statistics[STAND_IN]
        windows = power_windows(statistic, design.moments.means[name][STAND_IN].response)
        numbers = np.searchsorted(statistic.bands.last, sub_bands.last).clip(max=len(statistic.bands) - 1)
        has_band = (statistic.bands.first[numbers] == sub_bands.first) & (
            statistic.bands.last[numbers] == sub_bands.last
        )
        weights = has_band[:, None] * np.abs([shares[layout.rows[2 * letter]] for letter in letters]).T
        total += weights[..., None, None] * windows[numbers]
        total_shares += weights
    return safe_ratio(total, total_shares[..., None, None])


def _between_maps(spectra: Array, beams: ChannelBeams, windows: Array) -> Array:
    """Sum spectra between channels, (l, nletters, nchannels, nchannels), over windows, as each two maps see them."""
    length = windows.shape[-1]
    ratios = beams.ratios[:length]
    of_maps = spectra[:length][..., beams.channel_of_map[:, None], beams.channel_of_map]
    seen = ratios[..., :, None] * of_maps * ratios[..., None, :]
    return np.tensordot(windows, seen, axes=([2, 3], [1, 0]))


def _reference_power(term: SkyTerm, windows: Array) -> Array:
    """Sum the term's own `spectra` over windows, (nbands, nletters)."""
    return np.asarray(np.einsum("bxyl,lyy->bx", windows, term.spectra[: windows.shape[-1]]))


def _root(power: Array, term: SkyTerm, beams: ChannelBeams) -> Array:
    """Find A with A A^T = power, (..., nmaps, nmaps), whose columns mean the same in every band and letter."""
    order = np.argsort(np.argsort(term.order)[beams.channel_of_map], kind="stable")
    return semidefinite_cholesky(power[..., order[:, None], order])[..., np.argsort(order), :]


def seen_amplitudes(term: SkyTerm, beams: ChannelBeams, windows: Array) -> Array:
    """The amplitudes, (nbands, nletters, nmaps, nmaps), of one term in maps that still have their beams."""
    power = _between_maps(term.between_channels, beams, windows)
    return _root(safe_ratio(power, _reference_power(term, windows)[..., None, None]), term, beams)


class AmplitudeFinder:
    """Works out the sources of one estimator's bands."""

    def __init__(self, design: Design, terms: Terms, estimator: SharedEstimator) -> None:
        self._design = design
        self._terms = terms
        self._beams = beams = design.beams[0]
        self._rebinning = rebinning = estimator.rebinning
        self._windows = _estimator_windows(design, estimator)
        self._places = [rebinning.kinds.index(2 * letter) for letter in beams.letters]

        channels = range(len(beams.coaddition))
        factors = [rebinning.beam_factors(beams.of_pair(channel, channel, rebinning.kinds)) for channel in channels]
        # The beam that is divided out of each map, (n_sub_bands, nletters, nmaps).
        self._divided_beams = np.sqrt(np.abs(factors))[beams.channel_of_map][:, self._places].T

    def _in_bands(self, values: Array) -> Array:
        """Average C_b over each band's sub-bands, from (n_sub_bands, nletters, ...) to (nbands, nletters, ...)."""
        rebinning = self._rebinning
        by_kind = np.zeros((len(rebinning.kinds), len(values), values[0, 0].size))
        by_kind[self._places] = values.reshape(len(values), len(self._places), -1).swapaxes(0, 1)
        averages = (rebinning.matrix @ by_kind.reshape(-1, by_kind.shape[2])).reshape(
            len(by_kind), -1, by_kind.shape[2]
        )
        return np.asarray(averages[self._places].swapaxes(0, 1).reshape(-1, *values.shape[1:]))

    def _without_beams(self, power: Array) -> Array:
        """A power between the maps in each sub-band, as the estimator reports it in each band."""
        beams = self._divided_beams
        return self._in_bands(safe_ratio(power, beams[..., :, None] * beams[..., None, :]))

    def _sky_source(self, term: SkyTerm) -> tuple[Array, Array]:
        """A term's amplitudes, (nbands, nletters, nmaps, nmaps), and its power at unit amplitude."""
        reference = self._in_bands(_reference_power(term, self._windows))
        power = self._without_beams(_between_maps(term.between_channels, self._beams, self._windows))
        return _root(safe_ratio(power, reference[..., None, None]), term, self._beams), reference

    def _noise_source(self, number: int) -> tuple[Array, Array]:
        term = self._terms.noise[number]
        sub_bands = self._rebinning.sub_bands
        beam = self._terms.reduced.survey[0].transfer(sub_bands.lmax)
        spectrum = safe_ratio(term.model.noise.typical_level(sub_bands.lmax), beam**2)
        level = sub_bands.total(spectrum) / np.diff(sub_bands.edges)[:, None]
        reference = self._in_bands(level)
        power = self._without_beams(level[..., None, None] * np.diag(term.levels))
        return np.sqrt(safe_ratio(power, reference[..., None, None])), reference

    def _sources_and_power(self) -> tuple[list[tuple[Array, Array]], Array]:
        """Each term's amplitudes and reference power; and the whole power between the maps."""
        sources = [self._sky_source(term) for term in self._terms.sky]
        sources += [self._noise_source(number) for number in range(len(self._terms.noise))]
        power = np.sum([unit[..., None, None] * (root @ root.swapaxes(2, 3)) for root, unit in sources], axis=0)
        diagonal = np.einsum("bxii->bxi", power)
        diagonal *= 1 + _RIDGE
        diagonal[diagonal == 0] = 1
        return sources, power

    def sources(self) -> tuple[Array, Array, Array]:
        """Find the sources that matter.

        Returns
        -------
        amplitudes : (nbands, nletters, nmaps, nsources) array
        terms : (nsources,) integer array
        unit_powers : (nterms, nbands, nletters) array
            The power of a source of each term, with any leak from other multipoles, at an amplitude of 1.
        """
        sources, power = self._sources_and_power()
        amplitudes = []
        terms = []
        for number, (root, unit_power) in enumerate(sources):
            shares = unit_power[..., None] * np.sum(root * np.linalg.solve(power, root), axis=2)
            is_kept = shares.max(axis=(0, 1)) > (0 if self._terms.is_noise[number] else NEGLIGIBLE_SHARE)
            is_kept[0] |= not is_kept.any()
            amplitudes.append(root[..., is_kept])
            terms += [number] * np.count_nonzero(is_kept)
        return np.concatenate(amplitudes, axis=-1), np.array(terms), np.array([unit for _, unit in sources])

    def beam_residual(self) -> float:
        """The largest share of any combination of maps that is sky which their unequal beams keep from cancelling.

        The sources have that power, but give it the scatter of the sky itself. In truth much of it lies along the
        mask's edges, and scatters more.
        """
        _, power = self._sources_and_power()
        length = self._windows.shape[-1]
        beams = self._beams
        sky = self._design.sharing.footprints[0].sky[:length][..., beams.channel_of_map[:, None], beams.channel_of_map]
        residuals = []
        for windows, divided_beams in zip(self._windows, self._divided_beams, strict=True):
            errors = safe_ratio(beams.ratios[:length], divided_beams) - 1
            residuals.append(np.einsum("xyl,lyi,lyij,lyj->xij", windows, errors, sky, errors, optimize=True))
        return float(largest_share(self._in_bands(np.array(residuals)), power).max())

    def noise_spread(self) -> float:
        """The largest share by which a band's noise scatters more because a beam makes it uneven over the sub-bands."""
        if not self._terms.noise:
            return 0.0
        by_kind = np.ones((len(self._rebinning.kinds), *self._divided_beams.shape[::2]))
        by_kind[self._places] = safe_ratio(np.ones(1), self._divided_beams**2).swapaxes(0, 1)
        levels = by_kind.reshape(-1, by_kind.shape[2])
        mean = self._rebinning.mean
        return float(np.max(safe_ratio(mean @ levels**2, (mean @ levels) ** 2, otherwise=1.0)) - 1)


def mean_shifts(
    design: Design, terms: Terms, name: str, shifts: Mapping[int, Array], lmin: int
) -> dict[tuple[int, int], Array]:
    """What some terms add to the mean of a component's statistic, for each pair of channels, in the stand-in's rows.

    `shifts` holds what each term adds at unit amplitude beyond the response: all of the mean for a noise, and for the
    sky whatever the response misses of its multipoles from `lmin` on.
    """
    beams = design.beams[0]
    statistic = design.moments.components[name].statistics[STAND_IN]
    windows = power_windows(statistic, design.moments.means[name][STAND_IN].response)
    windows[..., :lmin] = 0
    first_letters, second_letters = np.array([statistic.stokes.rows_of(kind) for kind in statistic.kinds]).T

    between_maps = np.zeros((len(statistic.kinds), len(statistic.bands), *beams.products.shape))
    for number, shift in shifts.items():
        if terms.is_noise[number]:
            power = np.diag(terms.noise[number - len(terms.sky)].levels)
        else:
            root = seen_amplitudes(terms.sky[number], beams, windows).swapaxes(0, 1)
            power = root[first_letters] @ root[second_letters].swapaxes(2, 3)
        between_maps += shift.reshape(len(statistic.kinds), -1, 1, 1) * power
    return {pair: np.tensordot(between_maps, beams.shares(*pair), 2).ravel() for pair in design.sharing.pairs}
