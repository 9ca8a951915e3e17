"""Correcting an estimate by simulations, or by a covariance, that hold effects which its model lacks."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate, with_metadata
from ..covariance.correction.corrector import corrected_by_simulations
from ..covariance.whitening import matching
from ..errors import InputError
from ..likelihood.refit.rescaling import at_fiducial
from ..spectra.theory import Theory
from ..store.fingerprints import changed_inputs
from .band_powers import BandPowers
from .extra_covariance import read_extra_covariance
from .noise_level import error_growth, joint_covariance, true_offsets
from .transfer import transfer_function

# By the role of a set of simulations. "skies" give a covariance, and the other two only a mean.
_MIN_SIMULATIONS = {"skies": 20, "noise": 2, "signal": 2}


def _simulated_role(options: Mapping[str, object]) -> str:
    """The role that suits a set which `simulate` made with these options."""
    if not options["signal"]:
        return "noise"
    return "skies" if options["noise_scale"] else "signal"


def _check_set(role: str, simulations: BandPowers, estimate: Estimate) -> None:
    """Refuse a set of simulations that does not belong to the estimate, or cannot play its role."""
    changes = changed_inputs(estimate.metadata.get("fingerprints", {}), simulations.metadata.get("fingerprints", {}))
    if changes:
        raise InputError(f"{role}: the set differs from the estimate in {', '.join(changes)}. Use the same operators.")
    if simulations.spectra != tuple(estimate.cl) or simulations.vectors.shape[1] != len(estimate.layout):
        raise InputError(
            f"{role}: the set has {simulations.vectors.shape[1]} band powers a sky, and the estimate "
            f"{len(estimate.layout)}. Correct the whole estimate, and take any pair from the result."
        )
    if len(simulations) < _MIN_SIMULATIONS[role]:
        raise InputError(
            f"{role}: the set has {len(simulations)} skies. Give {_MIN_SIMULATIONS[role]} or more; a few hundred "
            "are best."
        )

    options = simulations.metadata.get("simulation")
    if not options:  # the set came from the user's files
        return
    if _simulated_role(options) != role:
        raise InputError(f"{role}: the set was simulated as '{_simulated_role(options)}'. Give it under that name.")
    if role == "skies" and options["theory"] != "fiducial":
        raise InputError("skies: the covariance holds at the fiducial, and this set has another theory. Use none.")


def _transform_covariance(transform: Array, covariance: Array) -> Array:
    """T V T^T, exactly symmetric. A vector stands for a diagonal T."""
    is_diagonal = transform.ndim == 1
    product = covariance * np.outer(transform, transform) if is_diagonal else transform @ covariance @ transform.T
    return np.asarray((product + product.T) / 2)


def _transform_pair(pair: Estimate, transform: Array) -> Estimate:
    """One pair's estimate with each term V of its covariance replaced by T V T^T.

    The offsets N_b follow, so that C_b + N_b changes by the same factor as the band's error.
    """
    signal_term, noise_term = pair.signal_covariance, pair.noise_covariance
    new_pair = replace(
        pair,
        covariance=_transform_covariance(transform, pair.covariance),
        signal_covariance=None if signal_term is None else _transform_covariance(transform, signal_term),
        noise_covariance=None if noise_term is None else _transform_covariance(transform, noise_term),
    )
    fiducial_cls = pair.predict(pair.fiducial)
    old_errors, new_errors = pair.errors, new_pair.errors
    offsets = {}
    for kind, old_offset in pair.offset.items():
        new_total = (fiducial_cls[kind] + old_offset) * new_errors[kind] / old_errors[kind]
        offsets[kind] = (new_total - fiducial_cls[kind]).clip(0)
    return replace(new_pair, offset=offsets)


def _pairs_with_rows(estimate: Estimate) -> list[tuple[Estimate, slice]]:
    """The estimate of each pair of channels, with its rows in the whole estimate."""
    return list(zip(estimate.pairs.values(), estimate.pair_rows.values(), strict=True))


def _with_joint_covariance(estimate: Estimate, covariance: Array, offsets: Mapping[str, Array]) -> Estimate:
    """An estimate of several pairs with a new covariance, which each pair's terms follow.

    So do the offsets, except those that `offsets` gives by their spectrum's label.
    """
    covariance = (covariance + covariance.T) / 2
    new_pairs = []
    for pair, rows in _pairs_with_rows(estimate):
        new_pair = _transform_pair(pair, matching(pair.covariance, covariance[rows, rows], pair.layout))
        bands = estimate.layout.bands.within(int(pair.edges[0]), int(pair.edges[-1] - 1))
        pair_offsets = {
            kind: offsets[spectrum.label][bands] for kind, spectrum in pair.spectra.items() if spectrum.label in offsets
        }
        new_pairs.append(replace(new_pair, offset=new_pair.offset | pair_offsets))
    return estimate.with_pairs(new_pairs, covariance)


def _with_noise_level(estimate: Estimate, bias: Array, transfer: Array) -> Estimate:
    """The estimate with the errors that suit the noise which its corrected band powers hold."""
    offsets = true_offsets(estimate, bias, transfer)
    if estimate.is_joint:
        return _with_joint_covariance(estimate, joint_covariance(estimate, offsets), offsets)
    return replace(_transform_pair(estimate, error_growth(estimate, offsets)), offset=offsets)


def _with_simulated_scatter(estimate: Estimate, vectors: Array) -> Estimate:
    """The estimate with its covariance moved to that of simulations (n, n_rows), where they differ significantly."""
    mean = estimate.mean(estimate.fiducial)
    transform = corrected_by_simulations(estimate.covariance, estimate.layout, vectors, mean)
    if estimate.is_joint:
        return _with_joint_covariance(estimate, _transform_covariance(transform, estimate.covariance), {})
    return _transform_pair(estimate, transform)


def _with_error_of_noise_mean(estimate: Estimate, n_simulations: int) -> Estimate:
    """The estimate with the covariance of a mean of noise simulations added. It is independent between pairs."""
    covariance = estimate.covariance.copy()
    new_pairs = []
    for pair, rows in _pairs_with_rows(estimate):
        if pair.noise_covariance is not None:
            covariance[rows, rows] += pair.noise_covariance / n_simulations
            pair = replace(pair, noise_covariance=pair.noise_covariance * (1 + 1 / n_simulations))
        new_pairs.append(pair)
    return estimate.with_pairs(new_pairs, covariance)


def _with_added_covariance(estimate: Estimate, term: Array) -> Estimate:
    """The estimate with a term added to its covariance, where it counts as signal."""
    new_pairs = []
    for pair, rows in _pairs_with_rows(estimate):
        if pair.signal_covariance is not None:
            pair = replace(pair, signal_covariance=pair.signal_covariance + term[rows, rows])
        new_pairs.append(pair)
    return with_metadata(estimate.with_pairs(new_pairs, estimate.covariance + term), added_covariance=True)


def _without_components(estimate: Estimate) -> Estimate:
    """The estimate without its QML and PCL components, which are not corrected and would no longer add up to it."""
    new_pairs = [replace(pair, components={}, shares={}) for pair in estimate.pairs.values()]
    return estimate.with_pairs(new_pairs, estimate.covariance)


def _correct_by_simulations(estimate: Estimate, sets: Mapping[str, BandPowers], theory: Theory | None) -> Estimate:
    """Correct an estimate by some sets of simulations, each under its role: "skies", "noise" or "signal"."""
    if "correction" in estimate.metadata:
        raise InputError("The estimate is already corrected. Start again from the one that 'estimate' wrote.")
    for role, simulations in sets.items():
        _check_set(role, simulations, estimate)

    transfer = np.ones(len(estimate.layout))
    if "signal" in sets:
        signal = sets["signal"]
        true_band_powers = estimate.mean(theory or signal.theory or estimate.fiducial)
        mean_band_powers = signal.vectors.mean(axis=0) + signal.noise_bias  # these maps have no noise to subtract
        transfer = transfer_function(estimate, mean_band_powers, true_band_powers, len(signal))
    bias = sets["noise"].vectors.mean(axis=0) if "noise" in sets else np.zeros(len(estimate.layout))

    corrected = _with_noise_level(estimate, bias, transfer)
    if "skies" in sets:
        corrected = _with_simulated_scatter(corrected, sets["skies"].vectors / transfer)

    # Whichever set gives the bias, the error of its mean adds to the covariance.
    if "noise" in sets:
        corrected = _with_error_of_noise_mean(corrected, len(sets["noise"]))
    elif "skies" in sets:
        bias = sets["skies"].vectors.mean(axis=0) - transfer * corrected.mean(corrected.fiducial)
        corrected = replace(corrected, covariance=corrected.covariance * (1 + 1 / len(sets["skies"])))

    corrected = corrected.with_vector((estimate.vector - bias) / transfer)
    return with_metadata(corrected, correction={role: len(simulations) for role, simulations in sets.items()})


def correct(
    estimate: Estimate,
    *,
    skies: BandPowers | None = None,
    noise: BandPowers | None = None,
    signal: BandPowers | None = None,
    theory: Theory | None = None,
    covariance: Array | str | os.PathLike[str] | None = None,
) -> Estimate:
    """Correct an estimate for effects that its model lacks, by simulations or by a term of the covariance.

    The band powers become (C_b - bias_b) / transfer_b, and the covariance is changed to match. Give any of the three
    sets of simulations, which must have gone through the same operators as the estimate.

    Parameters
    ----------
    estimate : Estimate
        The estimate of the data.
    skies : BandPowers, optional
        Simulations of signal at the fiducial plus noise. They give the covariance, and the bias if there is no `noise`.
    noise : BandPowers, optional
        Simulations of noise alone. They give the bias, and rescale the errors to the true noise level.
    signal : BandPowers, optional
        Simulations of signal alone. They give each channel's transfer function.
    theory : dict of arrays, optional
        The true C_l of the `signal` simulations, if they came from files and it is not the fiducial.
    covariance : (n_rows, n_rows) array or path, optional
        A term to add, such as a non-Gaussian one, for C_b in the order of `estimate.vector`. A file is .npy or text.
        It cannot be given with `skies`.

    Returns
    -------
    Estimate
        The corrected estimate, which has no components.
    """
    arguments = {"skies": skies, "noise": noise, "signal": signal}
    sets = {role: simulations for role, simulations in arguments.items() if simulations}
    if not sets and covariance is None:
        raise InputError("There is nothing to correct by. Give skies, noise or signal simulations, or a covariance.")

    added_term = None
    if covariance is not None:
        if skies or "added_covariance" in estimate.metadata:
            cause = "the skies give the whole covariance" if skies else "the estimate has such a term already"
            raise InputError(f"covariance: {cause}, so this one would count twice. Use one of the two.")
        added_term = read_extra_covariance(covariance, estimate)

    if sets and estimate.first_fiducial:  # the simulations are of the precompute's fiducial
        corrected = _correct_by_simulations(at_fiducial(estimate, estimate.first_fiducial), sets, theory)
        estimate = at_fiducial(corrected, estimate.fiducial)
    elif sets:
        estimate = _correct_by_simulations(estimate, sets, theory)
    if added_term is not None:
        estimate = _with_added_covariance(estimate, added_term)
    return _without_components(estimate)
