"""Correcting an estimate by simulations, or by a covariance, that hold effects which its model lacks."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate, with_metadata
from ..covariance.correction.recalibrate import recalibrated
from ..covariance.correction.whitening import matching
from ..errors import InputError
from ..spectra.theory import Theory
from .band_powers import BandPowers
from .extra_covariance import extra_covariance
from .noise_level import error_growth, joint_covariance, true_offsets
from .transfer import transfer_function

_FEWEST = {"skies": 20, "noise": 2, "signal": 2}


def _check(role: str, powers: BandPowers, estimate: Estimate) -> None:
    ours, theirs = estimate.metadata.get("fingerprints", {}), powers.metadata.get("fingerprints", {})
    if changed := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
        raise InputError(f"{role}: the set differs from the estimate in {', '.join(changed)}. Use the same operators.")
    if powers.spectra != tuple(estimate.cl) or powers.vectors.shape[1] != len(estimate.layout):
        raise InputError(
            f"{role}: the set has {powers.vectors.shape[1]} band powers a sky, and the estimate "
            f"{len(estimate.layout)}. Correct the whole estimate, and take any pair from the result."
        )
    if len(powers) < _FEWEST[role]:
        raise InputError(
            f"{role}: the set has {len(powers)} skies. Give {_FEWEST[role]} or more; a few hundred are best."
        )
    if made := powers.metadata.get("simulation"):
        found = "noise" if not made["signal"] else "signal" if not made["noise_scale"] else "skies"
        if found != role:
            raise InputError(f"{role}: the set was simulated as '{found}'. Give it under that name.")
        if role == "skies" and made["theory"] != "fiducial":
            raise InputError("skies: the covariance holds at the fiducial, and this set has another theory. Use none.")


def _congruent(matrix: Array, part: Array) -> Array:
    """T V T^T. A vector stands for a diagonal T."""
    result = part * np.outer(matrix, matrix) if matrix.ndim == 1 else matrix @ part @ matrix.T
    return np.asarray((result + result.T) / 2)


def _transformed(pair: Estimate, matrix: Array) -> Estimate:
    """A pair's estimate with each term V of its covariance as T V T^T, and each C + N scaled as its error is."""
    keys = ("covariance", "signal_covariance", "noise_covariance")
    parts: dict[str, Any] = {key: _congruent(matrix, part) for key in keys if (part := getattr(pair, key)) is not None}
    moved = replace(pair, **parts)
    expected, before, after = pair.predict(pair.fiducial), pair.errors, moved.errors
    offset = {n: ((expected[n] + old) * after[n] / before[n] - expected[n]).clip(0) for n, old in pair.offset.items()}
    return replace(moved, offset=offset)


def _with_joint_covariance(estimate: Estimate, covariance: Array, offsets: Mapping[str, Array]) -> Estimate:
    """Several pairs with a new covariance, which each pair's terms follow, as do the offsets that are not given."""
    covariance, pairs = (covariance + covariance.T) / 2, []
    for pair, rows in zip(estimate.pairs.values(), estimate.pair_rows.values(), strict=True):
        moved = _transformed(pair, matching(pair.covariance, covariance[rows, rows], pair.layout))
        bands = estimate.layout.bands.within(int(pair.edges[0]), int(pair.edges[-1] - 1))
        given = {kind: offsets[one.label][bands] for kind, one in pair.spectra.items() if one.label in offsets}
        pairs.append(replace(moved, offset=moved.offset | given))
    return estimate.with_pairs(pairs, covariance)


def _with_noise_level(estimate: Estimate, bias: Array, transfer: Array) -> Estimate:
    """The errors for the noise that the corrected band powers hold."""
    offsets = true_offsets(estimate, bias, transfer)
    if estimate.is_joint:
        return _with_joint_covariance(estimate, joint_covariance(estimate, offsets), offsets)
    return replace(_transformed(estimate, error_growth(estimate, offsets)), offset=offsets)


def _with_scatter(estimate: Estimate, vectors: Array) -> Estimate:
    """The covariance moved to that of the simulations, where they differ significantly."""
    matrix = recalibrated(estimate.covariance, estimate.layout, vectors, estimate.mean(estimate.fiducial))
    if estimate.is_joint:
        return _with_joint_covariance(estimate, _congruent(matrix, estimate.covariance), {})
    return _transformed(estimate, matrix)


def _with_error_of_noise_mean(estimate: Estimate, count: int) -> Estimate:
    """The covariance plus that of the mean of `count` noise simulations, which is independent between pairs."""
    covariance, pairs = estimate.covariance.copy(), []
    for pair, rows in zip(estimate.pairs.values(), estimate.pair_rows.values(), strict=True):
        if (noise := pair.noise_covariance) is not None:
            covariance[rows, rows] += noise / count
        pairs.append(pair if noise is None else replace(pair, noise_covariance=noise * (1 + 1 / count)))
    return estimate.with_pairs(pairs, covariance)


def _with_term(estimate: Estimate, extra: Array) -> Estimate:
    """The covariance plus a term that counts as signal."""
    covariance, pairs = estimate.covariance + extra, []
    for pair, rows in zip(estimate.pairs.values(), estimate.pair_rows.values(), strict=True):
        signal = None if pair.signal_covariance is None else pair.signal_covariance + extra[rows, rows]
        pairs.append(replace(pair, signal_covariance=signal, components={}, shares={}))
    return estimate.with_pairs(pairs, covariance)


def correct(
    estimate: Estimate,
    *,
    skies: BandPowers | None = None,
    noise: BandPowers | None = None,
    signal: BandPowers | None = None,
    theory: Theory | None = None,
    covariance: Array | str | os.PathLike[str] | None = None,
) -> Estimate:
    """(C_b - bias_b) / transfer_b, with a corrected covariance. Give any of three sets of simulations, or a matrix.

    signal: skies without noise, which give each channel's transfer function. `theory` is their true spectrum,
        if they came from files and it is not the fiducial.
    noise: noise alone, which gives the bias, and rescales the errors to the true noise level.
    skies: signal at the fiducial plus noise, which give the covariance, and the bias if there is no `noise`.
    covariance: a term to add, such as a non-Gaussian one, in the order of `estimate.vector`; or its .npy or text file.
    """
    sets = {role: powers for role, powers in {"skies": skies, "noise": noise, "signal": signal}.items() if powers}
    if covariance is not None:
        if skies or "added_covariance" in estimate.metadata:
            cause = "the skies give the whole covariance" if skies else "the estimate has such a term already"
            raise InputError(f"covariance: {cause}, so this one would count twice. Use one of the two.")
        extra = extra_covariance(covariance, estimate)
        out = correct(estimate, noise=noise, signal=signal, theory=theory) if sets else estimate
        return with_metadata(_with_term(out, extra), added_covariance=True)
    if not sets:
        raise InputError("There is nothing to correct by. Give skies, noise or signal simulations, or a covariance.")
    if "correction" in estimate.metadata:
        raise InputError("The estimate is already corrected. Start again from the one that 'estimate' wrote.")
    for role, powers in sets.items():
        _check(role, powers, estimate)
    transfer, bias = np.ones(estimate.vector.size), np.zeros(estimate.vector.size)
    if signal is not None:
        truth = estimate.mean(theory or signal.theory or estimate.fiducial)
        transfer = transfer_function(estimate, signal.vectors.mean(axis=0) + signal.noise_bias, truth, len(signal))
    if noise is not None:
        bias = noise.vectors.mean(axis=0)
    out = _with_noise_level(estimate, bias, transfer)
    if skies is not None:
        out = _with_scatter(out, skies.vectors / transfer)
        if noise is None:
            bias = skies.vectors.mean(axis=0) - transfer * out.mean(out.fiducial)
            out = replace(out, covariance=out.covariance * (1 + 1 / len(skies)))  # the error of that mean
    if noise is not None:
        out = _with_error_of_noise_mean(out, len(noise))
    metadata = {**estimate.metadata, "correction": {role: len(powers) for role, powers in sets.items()}}
    out = replace(out.with_vector((estimate.vector - bias) / transfer), metadata=metadata)
    return out.with_pairs([replace(pair, components={}, shares={}) for pair in out.pairs.values()], out.covariance)
