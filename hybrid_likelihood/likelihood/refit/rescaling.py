"""An estimate's covariance at another fiducial, with the same estimator."""

from dataclasses import replace

import numpy as np

from ...arrays import Array, safe_ratio, symmetric_function
from ...bandpowers.estimate import (
    Estimate,
    changed,
    factored_covariance,
    factored_pairs,
    factors_of,
    join_factored,
    join_pairs,
    sky_of,
)
from ...bandpowers.shared.factored import FactoredEstimator
from ...bandpowers.shared.factored_estimate import FactoredBands, FactoredEstimate
from ...model.sky import SkyModel
from ...spectra.bands import Bands
from ...spectra.channels import in_cmb_letters
from ...spectra.theory import Theory, resized_theory
from ..forms.adjoints import transposed
from .axis_offsets import axis_offsets
from .change import LEAST_NOISE, FiducialChange, in_bands
from .roots import least_change, nearest_rotation

# A direction of the old sky below this share of the noise is too faint to be stretched into one of the new sky.
_FAINT = 1e-2


def _leak_of_pairs(pairs: list[Estimate], bands: Bands) -> Array:
    """The least share of EE that scatters in any channel's BB, (nbands,), from the signal's part of its variance."""
    leaks = np.full((len(pairs) + 1, len(bands)), np.nan)
    for leak, pair in zip(leaks, pairs, strict=False):
        if len(pair.channels) > 1 or "bb" not in pair.offset:
            continue
        expected = pair.predict(pair.fiducial)
        signal = pair.covariance if pair.signal_covariance is None else pair.signal_covariance
        signal_share = pair.layout.split(signal.diagonal().clip(0) / pair.covariance.diagonal())["bb"]
        leaked_power = (expected["bb"] + pair.offset["bb"]) * np.sqrt(signal_share) - expected["bb"]
        numbers = bands.within(int(pair.edges[0]), int(pair.edges[-1] - 1))
        leak[numbers] = safe_ratio(np.minimum(leaked_power, pair.offset["bb"]), expected["ee"]).clip(0)
    return np.nan_to_num(np.fmin.reduce(leaks))


def _overlaps(estimate: Estimate, sky: SkyModel) -> Array:
    stored = estimate.metadata.get("overlaps")
    has_them = stored is not None and len(stored) == len(sky.ends)
    return np.array(stored) if has_them else np.ones((len(sky.ends), len(sky.ends)))


def _pair_at(
    pair: Estimate, change: FiducialChange, covariance: Array | None, components: dict[str, Estimate]
) -> Estimate:
    """One pair with its new `covariance`, which by default is its own rescaled. The noise's term stays as it is."""
    if covariance is None:
        covariance = change.moved(pair, pair.covariance)
    signal_covariance = None
    if pair.signal_covariance is not None:
        e_power = in_bands(change.old_sky, change.bands).diagonal(0, 1, 2)[:, change.axes("e")]
        leak_offsets = np.zeros(change.offsets.shape)
        leak_offsets[:, change.axes("b")] = change.leak[:, None] * e_power
        without_noise = replace(change, offsets=leak_offsets)
        signal_covariance = without_noise.moved(pair, pair.signal_covariance)

    offset = dict(pair.offset)
    if "bb" in offset:
        numbers = change.bands.within(int(pair.edges[0]), int(pair.edges[-1] - 1))
        offset["bb"] = offset["bb"] * change.offset_factors()[numbers]
    first, second = (change.new_sky.channels.index(name) for name in (pair.channels[0], pair.channels[-1]))
    spectra = change.new_sky.of((first, second))
    fiducial = {kind: spectra[in_cmb_letters(kind)] for kind in pair.spectra if in_cmb_letters(kind) in spectra}
    return replace(
        pair,
        covariance=covariance,
        signal_covariance=signal_covariance,
        offset=offset,
        fiducial=fiducial,
        components=components,
    )


def _dense_at(estimate: Estimate, old_sky: SkyModel, new_sky: SkyModel) -> Estimate:
    bands = estimate.layout.bands
    pairs = list(estimate.pairs.values())

    def change_for(estimates: list[Estimate]) -> FiducialChange:
        offsets = axis_offsets(old_sky, estimates, bands)
        return FiducialChange(
            old_sky, new_sky, bands, offsets, _leak_of_pairs(estimates, bands), _overlaps(estimate, old_sky)
        )

    change = change_for(pairs)
    names = dict.fromkeys(name for pair in pairs for name in pair.components)
    by_component = {
        name: change_for([pair.components[name] for pair in pairs if name in pair.components]) for name in names
    }
    covariance = change.moved(estimate, estimate.covariance)
    new_pairs = []
    for pair, rows in zip(pairs, estimate.pair_rows.values(), strict=True):
        components = {
            name: _pair_at(component, by_component[name], None, {}) for name, component in pair.components.items()
        }
        new_pairs.append(_pair_at(pair, change, covariance[rows, rows], components))
    if not estimate.is_joint:
        return replace(new_pairs[0], fiducial=dict(new_sky.theory))
    return join_pairs(new_pairs, covariance, estimate.channels, new_sky.theory, estimate.metadata)


def _root(matrices: Array) -> Array:
    return symmetric_function(matrices, lambda eigenvalues: np.sqrt(eigenvalues.clip(0)))


def _sky_departure(old: Array, new: Array) -> Array:
    """T - 1, for the matrices T that turn the sky `old` into `new` as directly as they can. The noise is 1.

    If a foreground's spectral shape changes, T turns that foreground, and leaves the others as they are.
    """
    old_root = _root(old)
    new_root = _root(new)
    change = new_root @ nearest_rotation(new_root @ old_root) - old_root
    return np.asarray(change @ np.linalg.solve(old + _FAINT * np.eye(old.shape[1]), old_root))


def _new_amplitudes(estimator: FactoredEstimator, change: FiducialChange) -> Array:
    """The sources' amplitudes at the new fiducial.

    The sky's sources take as much of the change as they can. A sky that the old fiducial lacks has no such source, so
    all the sources share whatever is left.
    """
    sources = estimator.sources
    beams = estimator.beams
    amplitudes = sources.amplitudes.copy()
    is_sky = ~sources.is_noise[sources.terms]
    noises = sources.channel_power(beams.coaddition, is_noise=True)
    old_skies, new_skies = change.skies
    for row, letter in enumerate(beams.letters):
        axes = change.axes(letter)
        e = change.axes("e")
        leaked = change.leak[:, None, None] * old_skies[:, e[:, None], e] if letter == "b" else 0
        old, new = (skies[:, axes[:, None], axes] + leaked for skies in (old_skies, new_skies))
        floor = LEAST_NOISE * np.maximum(old, new).diagonal(0, 1, 2).max(axis=1, keepdims=True)
        rms = np.sqrt(np.maximum(noises[:, row].diagonal(0, 1, 2), floor))
        old, new = (sky / (rms[:, :, None] * rms[:, None, :]) for sky in (old, new))

        identity = np.eye(len(axes))
        of_sky = _sky_departure(old, new)
        reached = (identity + of_sky) @ old @ transposed(identity + of_sky)
        of_all = least_change(np.linalg.cholesky(reached + identity), _root(new + identity)) - identity
        for departure, is_changed in (of_sky, is_sky), (of_all, True):
            in_channels = (rms[:, :, None] * departure / rms[:, None, :]) @ beams.coaddition @ amplitudes[:, row]
            amplitudes[:, row] += np.where(is_changed, in_channels[:, beams.channel_of_map], 0)
    return amplitudes


def _factored_bands_at(bands: FactoredBands, old_sky: SkyModel, new_sky: SkyModel) -> FactoredBands:
    """One estimator's band powers, with the amplitudes that its sources have at the new fiducial."""
    estimator = bands.estimator
    sources = estimator.sources
    beams = estimator.beams
    all_bands = estimator.rebinning.bands
    naxes = len(old_sky.ends)
    pairs = factored_pairs(bands, old_sky, {})
    offsets = axis_offsets(old_sky, list(pairs.values()), all_bands)
    change = FiducialChange(old_sky, new_sky, all_bands, offsets, np.zeros(len(all_bands)), np.ones((naxes, naxes)))
    if "b" in beams.letters:
        sky = sources.channel_power(beams.coaddition, is_noise=False)
        power = sky[:, -1] + sources.channel_power(beams.coaddition, is_noise=True)[:, -1]
        weights = np.linalg.pinv(power, 1e-15, hermitian=True).sum(axis=2)
        b = change.axes("b")
        leaked = sky[:, -1] - in_bands(old_sky, all_bands)[:, b[:, None], b]
        leaked_power, e_power = np.einsum("bi,kbij,bj->kb", weights, [leaked, sky[:, -2]], weights)
        change = replace(change, leak=safe_ratio(leaked_power, e_power).clip(0))

    amplitudes = _new_amplitudes(estimator, change)
    offset_factors = change.offset_factors()
    factors = [
        layout.join(dict.fromkeys(layout.spans, np.ones(len(all_bands))) | {"bb": offset_factors})
        for layout in estimator.layouts.values()
    ]
    new_estimator = replace(estimator, sources=replace(sources, amplitudes=amplitudes))
    return FactoredBands(new_estimator, bands.vector, bands.offset * np.concatenate(factors))


def at_fiducial(estimate: Estimate, theory: Theory) -> Estimate:
    """The estimate with another fiducial, and with the covariance and the offsets that its estimator has there.

    Parameters
    ----------
    estimate : Estimate
        A whole estimate: of one channel, or of all the pairs of several.
    theory : dict of arrays
        C_l from l = 0, under keys like those of `estimate.fiducial`.
    """
    old_sky = sky_of(estimate)
    new_sky = replace(old_sky, theory=resized_theory(theory, estimate.windows.lmax + 1))
    if factored_covariance(estimate) is None:
        rescaled = _dense_at(estimate, old_sky, new_sky)
    else:
        factored = factors_of(estimate)
        hybrid = _factored_bands_at(factored.hybrid, old_sky, new_sky)
        components = {name: _factored_bands_at(bands, old_sky, new_sky) for name, bands in factored.components.items()}
        rescaled = join_factored(FactoredEstimate(hybrid, components, factored.shares, new_sky), estimate.metadata)
    return changed(rescaled, first_fiducial=estimate.first_fiducial or estimate.fiducial)
