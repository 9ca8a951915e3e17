"""Correcting an estimate by simulations that hold effects which its model lacks."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, safe_ratio
from ..covariance.recalibrate import Whitening, fit_correction
from ..errors import InputError
from ..hybrid.estimate import Estimate
from ..hybrid.iteration import spline_basis
from ..model.bands import Bands
from ..model.survey import Theory
from .band_powers import BandPowers

_FEWEST = {"skies": 20, "noise": 2, "signal": 2}
_TRANSFER_PRIOR = 0.3  # on its change from one knot to the next, which acts only where the simulations say nothing


def _check(role: str, powers: BandPowers, estimate: Estimate) -> None:
    ours, theirs = estimate.metadata.get("fingerprints", {}), powers.metadata.get("fingerprints", {})
    if changed := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
        raise InputError(f"{role}: the set differs from the estimate in {', '.join(changed)}. Use the same operators.")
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


def transfer_function(estimate: Estimate, signal: BandPowers, theory: Theory) -> Array:
    """For each row, the signal that comes out over that which went in: a smooth fit for T, and one for E and B."""
    truth, ell = estimate.predict(theory), estimate.ell
    seen = dict(zip(estimate.cl, np.split(signal.vectors.mean(axis=0) + signal.noise_bias, len(truth)), strict=True))
    covariance = estimate.covariance if estimate.signal_covariance is None else estimate.signal_covariance
    errors = dict(zip(estimate.cl, np.split(np.sqrt(covariance.diagonal() / len(signal)), len(truth)), strict=True))
    lmax = int(estimate.edges[-1] - 1)
    basis = spline_basis(lmax, lmax + 1)[:, ell.astype(int)]
    steps = np.diff(np.eye(len(basis)), axis=0) / _TRANSFER_PRIOR
    fitted: dict[str, Array] = {}
    for letters in ("t", "eb"):
        if names := [2 * letter for letter in letters if 2 * letter in truth]:
            design = np.vstack([(basis * safe_ratio(truth[n], errors[n])).T for n in names] + [steps])
            target = np.concatenate([safe_ratio(seen[n], errors[n]) for n in names] + [np.zeros(len(steps))])
            fitted |= dict.fromkeys(letters, np.linalg.lstsq(design, target)[0] @ basis)
    if (least := min(values.min() for values in fitted.values())) < 0.01:
        raise InputError(f"signal: its transfer function falls to {least:.2g}. Check the maps and their theory.")
    return np.concatenate([np.sqrt(fitted[x] * fitted[y]) for x, y in map(tuple, estimate.cl)])


def _transformed(estimate: Estimate, matrix: Array, offset: dict[str, Array]) -> Estimate:
    """The estimate with each part V of its covariance as T V T^T. A vector stands for a diagonal T."""

    def both_sides(part: Array) -> Array:
        result = part * np.outer(matrix, matrix) if matrix.ndim == 1 else matrix @ part @ matrix.T
        return np.asarray((result + result.T) / 2)

    keys = ("covariance", "signal_covariance", "noise_covariance")
    parts = {key: both_sides(part) for key in keys if (part := getattr(estimate, key)) is not None}
    return replace(estimate, offset=offset, **parts)  # type: ignore[arg-type]


def _with_noise_level(estimate: Estimate, bias: Array, transfer: Array) -> Estimate:
    """Each band's error scaled as C + N, for the N that the corrected band powers hold."""
    expected, offset, growth = estimate.predict(estimate.fiducial), {}, {}
    extra, gain = (dict(zip(estimate.cl, np.split(v, len(estimate.cl)), strict=True)) for v in (bias, transfer))
    crossed = estimate.metadata.get("fingerprints", {}).get("maps", "1") != "1"
    for name, old in estimate.offset.items():
        # Between independent maps, a bias is not the noise that sets the errors.
        offset[name] = np.maximum(old + (0 if crossed else extra[name]), 0) / gain[name]
        growth[name[0]] = safe_ratio(expected[name] + offset[name], expected[name] + old, 1.0).clip(0.1)
    return _transformed(
        estimate, np.concatenate([np.sqrt(growth[x] * growth[y]) for x, y in map(tuple, estimate.cl)]), offset
    )


def _with_scatter(estimate: Estimate, vectors: Array) -> Estimate:
    """The covariance moved to that of the simulations, where they differ significantly."""
    bands = Bands(estimate.edges)
    whitening = Whitening.of(estimate.covariance, bands)
    white = whitening.whiten(vectors - vectors.mean(axis=0)) * np.sqrt(len(vectors) / (len(vectors) - 1))
    moved = _transformed(estimate, whitening.transformation(fit_correction(white, white, bands)), {})
    expected, before, after = estimate.predict(estimate.fiducial), estimate.errors, moved.errors
    offset = {
        n: ((expected[n] + old) * after[n] / before[n] - expected[n]).clip(0) for n, old in estimate.offset.items()
    }
    return replace(moved, offset=offset)


def correct(
    estimate: Estimate,
    *,
    skies: BandPowers | None = None,
    noise: BandPowers | None = None,
    signal: BandPowers | None = None,
    theory: Theory | None = None,
) -> Estimate:
    """(C_b - bias_b) / transfer_b, with a corrected covariance. Give any of three sets of simulations.

    signal: skies without noise, which give the transfer function. `theory` is their true spectrum,
        if they came from files and it is not the fiducial.
    noise: noise alone, which gives the bias, and rescales the errors to the true noise level.
    skies: signal at the fiducial plus noise, which give the covariance, and the bias if there is no `noise`.
    """
    sets = {role: powers for role, powers in {"skies": skies, "noise": noise, "signal": signal}.items() if powers}
    if not sets:
        raise InputError("There is nothing to correct by. Give skies, noise or signal simulations.")
    if "correction" in estimate.metadata:
        raise InputError("The estimate is already corrected. Start again from the one that 'estimate' wrote.")
    for role, powers in sets.items():
        _check(role, powers, estimate)
    transfer, bias = np.ones(estimate.vector.size), np.zeros(estimate.vector.size)
    if signal is not None:
        transfer = transfer_function(estimate, signal, theory or signal.theory or estimate.fiducial)
    if noise is not None:
        bias = noise.vectors.mean(axis=0)
    out = _with_noise_level(estimate, bias, transfer)
    if skies is not None:
        out = _with_scatter(out, skies.vectors / transfer)
        if noise is None:
            bias = skies.vectors.mean(axis=0) - transfer * np.concatenate(list(out.predict(out.fiducial).values()))
            out = replace(out, covariance=out.covariance * (1 + 1 / len(skies)))  # the error of that mean
    if noise is not None and out.noise_covariance is not None:
        extra = out.noise_covariance / len(noise)
        out = replace(out, covariance=out.covariance + extra, noise_covariance=out.noise_covariance + extra)
    metadata = {**estimate.metadata, "correction": {role: len(powers) for role, powers in sets.items()}}
    return replace(out.with_vector((estimate.vector - bias) / transfer), components={}, shares={}, metadata=metadata)
