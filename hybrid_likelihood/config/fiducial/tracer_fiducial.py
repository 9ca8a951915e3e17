"""The fiducial of an analysis that has tracers of large-scale structure.

A tracer spectrum is any spectrum that is not of the CMB alone. Here they are keyed by labels such as "a x b 0e".
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...model.sky import SkyModel
from ...remarks import record_reading
from ...spectra.channels import KINDS, Spectrum, find_pair
from ...spectra.theory import key_of, pair_key
from ...spectra.tracers import Tracer
from ...theory.sources import SourceModel
from .. import schema
from ..fingerprints import Record
from ..sections import as_json
from .camb_theory import camb_results
from .continuation import continue_as_power_law, continue_with_correlation
from .fiducial_checks import first_bad_power, refuse_impossible_sky
from .tracer_spectra import load_tracer_spectra

_MAX_CAMB_LMAX = 4000  # above it, CAMB's spectra are continued as power laws
_CAMB_LMAX_MARGIN = 200  # CAMB computes this far beyond the last multipole that is used


def _tracer_of(sky: SkyModel, channel: str) -> Tracer:
    return sky.tracer(sky.channels.index(channel))


def _cmb_channels(sky: SkyModel) -> set[str]:
    return {channel for channel in sky.channels if _tracer_of(sky, channel).is_cmb}


def _tracer_spectra(sky: SkyModel) -> dict[str, Spectrum]:
    """The tracer spectra of a sky, under the keys that its theory has for them."""
    return {key: spectrum for key, spectrum in sky.spectra.items() if not spectrum.is_cmb}


def tracer_pairs(settings: schema.Settings, sky: SkyModel) -> dict[str, tuple[str, str]]:
    """The keys of `pair_fiducials` that are not of the CMB alone, each with its two channels."""
    pairs = {}
    for key in settings.pair_fiducials:
        with under(f"pair_fiducials: {key}"):
            pair = find_pair(key, sky.channels)
        if not _cmb_channels(sky).issuperset(pair):
            pairs[key] = pair
    return pairs


def has_tracer_spectra(settings: schema.Settings, sky: SkyModel) -> bool:
    """Whether the settings give any tracer spectra. If a channel is the CMB, a table in `fiducial` is the CMB's."""
    spec = settings.fiducial
    if spec is not None and (spec.camb is not None or spec.others or not _cmb_channels(sky)):
        return True
    return bool(tracer_pairs(settings, sky))


def _from_camb(
    changes: Mapping[str, Any], sky: SkyModel, spectra: list[Spectrum], signal_lmax: int
) -> dict[str, Array]:
    """Some spectra from CAMB, for Planck's parameters with some changes."""
    tracers = {channel: _tracer_of(sky, channel) for spectrum in spectra for channel in spectrum.pair}
    model = SourceModel(tracers)
    biases = {}
    magnifications = {}
    for channel, tracer in tracers.items():
        if tracer.bias is not None:
            biases[channel] = tracer.bias
        elif tracer.is_clustering:
            raise InputError(f"CAMB needs the 'bias' of the channel '{channel}'. Add it to its map.")
        if tracer.magnification is not None:
            magnifications[channel] = tracer.magnification

    lmax = min(signal_lmax, _MAX_CAMB_LMAX)
    results = camb_results(changes, lmax + _CAMB_LMAX_MARGIN, model)
    window_cls = model.raw_spectra(results, list(model.windows), lmax)
    return {spectrum.label: model.spectrum(spectrum, window_cls, biases, magnifications) for spectrum in spectra}


def _refuse_unknown_labels(cls: Mapping[str, Array], spectra: list[Spectrum]) -> None:
    labels = {spectrum.label for spectrum in spectra} | {spectrum.reversed.label for spectrum in spectra}
    unknown_labels = [key for key in cls if " " in key and key not in labels]
    if unknown_labels:
        raise InputError(
            f"'{unknown_labels[0]}' is not a spectrum of these channels. Write it as '{spectra[0].label}'."
        )


def _from_fiducial(settings: schema.Settings, sky: SkyModel, signal_lmax: int, folder: Path) -> dict[str, Array]:
    """The tracer spectra that the top-level `fiducial` gives."""
    spec = settings.fiducial
    spectra = list(_tracer_spectra(sky).values())
    if spec is None:
        return {}
    if spec.camb is not None:
        return _from_camb(spec.camb, sky, spectra, signal_lmax)

    cmb_channels = _cmb_channels(sky)
    if cmb_channels:
        if not spec.others:
            return {}
        spec = schema.Fiducial(others=spec.others, holds=spec.holds)  # its file and its other keys are the CMB's
    elif spec.tt is not None or spec.te is not None:
        raise InputError("it has 'tt' or 'te', which are the CMB's. Key these spectra as '00', '0e' and 'ee'.")
    stated_cls = load_tracer_spectra(spec, folder, [spectra[0].kind], settings.lmax)
    _refuse_unknown_labels(stated_cls, spectra)

    cls = {}
    for spectrum in spectra:
        # A plain key such as "00" serves every pair of tracers, but a pair with the CMB needs its own label.
        find_key = key_of if cmb_channels.isdisjoint(spectrum.pair) else pair_key
        key = find_key(stated_cls, spectrum)
        if key is not None:
            cls[spectrum.label] = stated_cls[key]
    return cls


def _from_pair_table(
    spec: schema.PairFiducial, pair: tuple[str, str], spectra: list[Spectrum], lmax: int, folder: Path
) -> dict[str, Array]:
    """The `spectra` of one pair of channels, from a table or arrays. The kinds follow the order of `pair`."""
    labels = {}
    for spectrum in spectra:
        kind = spectrum.kind if spectrum.pair == pair else spectrum.reversed.kind
        labels[kind] = spectrum.label
    stated_cls = load_tracer_spectra(spec, folder, list(labels), lmax)

    unknown_kinds = [kind for kind in KINDS if "t" in kind and getattr(spec, kind) is not None]
    if spec.file is None:  # a file may have columns to spare
        unknown_kinds += [kind for kind in stated_cls if kind not in labels and kind[::-1] not in labels]
    if unknown_kinds:
        raise InputError(f"this pair has no '{unknown_kinds[0]}'. Choose from: {', '.join(labels)}.")

    cls = {}
    for kind, label in labels.items():
        cl = stated_cls.get(kind, stated_cls.get(kind[::-1]))
        if cl is not None:
            cls[label] = cl
    return cls


def _stated_spectra(settings: schema.Settings, sky: SkyModel, signal_lmax: int, folder: Path) -> dict[str, Array]:
    """The tracer spectra that the settings give. A pair in `pair_fiducials` takes nothing from `fiducial`."""
    with under("fiducial"):
        cls = _from_fiducial(settings, sky, signal_lmax, folder)

    earlier_pairs = []
    for key, pair in tracer_pairs(settings, sky).items():
        spec = settings.pair_fiducials[key]
        spectra = [spectrum for spectrum in _tracer_spectra(sky).values() if set(spectrum.pair) == set(pair)]
        for spectrum in spectra:
            cls.pop(spectrum.label, None)
        with under(f"pair_fiducials: {key}"):
            if set(pair) in earlier_pairs:
                raise InputError("this pair is named twice. Keep one.")
            if spec.camb is not None:
                cls |= _from_camb(spec.camb, sky, spectra, signal_lmax)
            else:
                cls |= _from_pair_table(spec, pair, spectra, settings.lmax, folder)
        earlier_pairs.append(set(pair))
    return cls


def _auto_spectrum(spectrum: Spectrum, stated_cls: Mapping[str, Array], lmax: int, signal_lmax: int) -> Array:
    """A tracer's auto-spectrum to `signal_lmax`. Only the shear's BB may be left out, or be zero."""
    if spectrum.label not in stated_cls:
        if spectrum.is_null:
            return np.zeros(signal_lmax + 1)
        raise InputError(
            f"fiducial: it has no '{spectrum.kind}' for the channel '{spectrum.first}'. Add it, or give no fiducial to "
            "start from a smooth fit to the maps."
        )
    cl = continue_as_power_law(stated_cls[spectrum.label], signal_lmax)
    ell = first_bad_power(cl, positive_to=0 if spectrum.is_null else lmax)
    if ell is not None:
        raise InputError(f"fiducial: {spectrum.label} is {cl[ell]:g} at l = {ell}. Give a smooth, positive theory.")
    return cl


def _all_spectra(stated_cls: Mapping[str, Array], sky: SkyModel, lmax: int, signal_lmax: int) -> dict[str, Array]:
    """Every tracer spectrum, to `signal_lmax`. Cross-spectra that the settings do not give are zero."""
    auto_cls = {}  # by a channel's name and one of t, e and b
    for channel in range(len(sky.channels)):
        for spectrum in sky.spectra_of((channel, channel)).values():
            if spectrum.is_auto and spectrum.is_cmb:
                auto_cls[spectrum.ends[0]] = sky.of((channel, channel))[spectrum.kind]
            elif spectrum.is_auto:
                auto_cls[spectrum.ends[0]] = _auto_spectrum(spectrum, stated_cls, lmax, signal_lmax)

    spectra = _tracer_spectra(sky).values()
    cls = {}
    for spectrum in spectra:
        first_end, second_end = spectrum.ends
        envelope = np.sqrt(auto_cls[first_end] * auto_cls[second_end])
        if spectrum.is_auto:
            cls[spectrum.label] = envelope
        else:
            cls[spectrum.label] = continue_with_correlation(stated_cls.get(spectrum.label, np.zeros(1)), envelope)

    unstated = [spectrum.label for spectrum in spectra if spectrum.label not in stated_cls and not spectrum.is_null]
    if unstated:
        record_reading(f"taken as zero: {', '.join(unstated)}")
    return cls


def with_tracer_spectra(
    sky: SkyModel, settings: schema.Settings, signal_lmax: int, folder: Path, record: Record
) -> SkyModel:
    """The sky with every tracer spectrum to `signal_lmax`, from `fiducial` and `pair_fiducials`.

    If `sky` has channels of the CMB, it must already have their spectra.
    """
    stated_cls = _stated_spectra(settings, sky, signal_lmax, folder)
    cls = _all_spectra(stated_cls, sky, settings.lmax, signal_lmax)

    specs = [settings.fiducial, *settings.pair_fiducials.values()]
    if any(spec is not None and spec.camb is not None for spec in specs):
        # CAMB's last digits differ between versions and machines, so its settings are recorded instead.
        record.add("fiducial", [as_json(settings.fiducial), as_json(settings.pair_fiducials)])
    else:
        record.add("fiducial", np.array(list(cls.values())))

    tracer_theory = {key: cls[spectrum.label] for key, spectrum in _tracer_spectra(sky).items()}
    sky = replace(sky, theory={**sky.theory, **tracer_theory})
    remedy = "Lower the cross-spectra, and name each pair under 'pair_fiducials'."
    refuse_impossible_sky(sky, signal_lmax, "fiducial", remedy)
    return sky


def with_zero_tracer_spectra(sky: SkyModel, signal_lmax: int) -> SkyModel:
    """The sky with zero for every tracer spectrum, for a fit to the maps to fill in."""
    zeros = {key: np.zeros(signal_lmax + 1) for key in _tracer_spectra(sky)}
    return replace(sky, theory={**sky.theory, **zeros})
