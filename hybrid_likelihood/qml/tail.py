"""What the QML takes in, through the mask's edges, from multipoles above those that are followed one by one.

The white-noise model of that leak is good enough for the covariance, but leaves a bias of up to
0.05 sigma. So its mean is taken over a few random skies that hold only those multipoles. They
scatter a hundred times less than whole skies do.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..covariance.exact import Moments
from ..filters.pseudo_alm import TAIL_LMAX
from ..model.survey import Survey, Theory, draw_sky, unit_alm
from ..quadratic.statistic import Statistic
from ..runtime import track
from ..sphere import alm as harmonic
from ..sphere.products import PixelProducts


def _draws(survey: Survey, label: str) -> Iterator[np.random.Generator]:
    rng = np.random.default_rng(20040307)  # fixed, so that the same inputs give the same operators
    return track([rng] * (64 if survey.nside <= 128 else 24 if survey.nside <= 512 else 8), label)


def _above(values: Array, reach: int, top: int) -> Array:
    return resized(values, top + 1) * (np.arange(top + 1) > reach)


def tail_noise_bias(statistic: Statistic, survey: Survey, reach: int) -> Array:
    """The mean of the statistic from isotropic noise above `reach`."""
    fields, top = survey.fields, min(survey.signal_lmax, TAIL_LMAX["TQU"])
    spectra = [channel.noise.spectrum for channel in survey.channels]
    if top <= reach or all(s is None for s in spectra) or not statistic.pairs.diagonal(0, 2, 3).any():
        return np.zeros(statistic.size)
    roots = [np.sqrt(_above(np.zeros(1) if s is None else s, reach, top)) for s in spectra]
    values = []
    for rng in _draws(survey, "Leakage of small-scale noise"):
        maps = [survey.grid.to_maps(harmonic.scale(unit_alm(len(fields), top, rng), root), fields) for root in roots]
        values.append(statistic.evaluate(statistic.harmonics(maps)))
    return np.asarray(np.mean(values, axis=0))


def full_response(
    moments: Moments, statistic: Statistic, survey: Survey, fiducial: Theory, signal_lmax: int, products: PixelProducts
) -> Array:
    """The QML's binned response to every multipole, (rows, nspectra, signal_lmax + 1).

    Above the exact range it takes the shape of the weight's spectrum, which is what an edge
    passes down, and the size that gives the right mean at the fiducial.
    """
    fields, exact = statistic.fields, moments.response.shape[-1]
    response = np.zeros((statistic.size, len(fields.spectra), signal_lmax + 1))
    for s in range(len(fields.spectra)):
        response[statistic.block(s), :, :exact] = statistic.bin(s, moments.response[s])
    top = min(signal_lmax, survey.signal_lmax, TAIL_LMAX[fields.name])
    if top < exact:
        return response
    tail = {name: _above(cl, exact - 1, top) for name, cl in fiducial.items()}
    skies = (survey.observe(draw_sky(fields, tail, top, rng)) for rng in _draws(survey, "Leakage from small scales"))
    mean = np.mean([statistic.evaluate(statistic.harmonics(maps)) for maps in skies], axis=0)
    beam = np.mean([survey.transfer(i, top) for i in range(len(survey))], axis=0)
    for s, name in enumerate(fields.spectra):
        if name not in fiducial:
            continue
        x, y = fields.pair(name)
        alm = products.of([statistic.views[0].weights[fields.group(y)]], top)
        shape = _above(harmonic.dot_by_degree(alm, alm) * beam[:, x] * beam[:, y], exact - 1, top)
        sources = ("ee", "bb") if name in ("ee", "bb") else (name,)
        power = np.sum([tail[source] for source in sources], axis=0)
        shape *= np.sign(power)  # TE changes sign, and must not cancel in the sum that sets the size
        for source in sources:
            part = np.outer(mean[statistic.block(s)], safe_ratio(shape, shape @ power))
            response[statistic.block(s), fields.spectra.index(source), : top + 1] += part
    return response
