"""The fiducial of an analysis that has tracers of large-scale structure."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError, under
from ...model.sky import SkyModel
from ...remarks import understood
from ...spectra.channels import KINDS, Spectrum, find_pair
from ...spectra.theory import own_key
from ...theory.sources import SourceModel
from .. import schema
from ..fingerprints import Record
from ..sections import as_json
from .fiducial import camb_results
from .tracer_spectra import continued, load_tracer_spectra

_CAMB_LMAX = 4000


def has_tracer_spectra(settings: schema.Settings, sky: SkyModel) -> bool:
    """Whether the settings give any. With the CMB among the channels, a plain fiducial is the CMB's."""
    spec, has_cmb = settings.fiducial, any(one.is_cmb for one in sky.tracers)
    is_plain = spec is not None and (not has_cmb or spec.camb is not None or bool(spec.others))
    return is_plain or bool(tracer_pairs(settings, sky))


def tracer_pairs(settings: schema.Settings, sky: SkyModel) -> dict[str, tuple[str, str]]:
    """The keys of `pair_fiducials` that are not of the CMB alone, with their channels."""
    out = {}
    for key in settings.pair_fiducials:
        with under(f"pair_fiducials: {key}"):
            pair = find_pair(key, sky.channels)
        if not all(sky.tracer(sky.channels.index(name)).is_cmb for name in pair):
            out[key] = pair
    return out


def _from_camb(changes: Mapping[str, Any], sky: SkyModel, spectra: list[Spectrum], top: int) -> dict[str, Array]:
    tracers = {name: sky.tracer(sky.channels.index(name)) for one in spectra for name in one.pair}
    model, lmax = SourceModel(tracers), min(top, _CAMB_LMAX)
    for name in (name for name, one in tracers.items() if one.is_clustering and one.bias is None):
        raise InputError(f"CAMB needs the 'bias' of the channel '{name}'. Add it to its map.")
    raw = model.raw_spectra(camb_results(changes, lmax + 200, model), list(model.windows), lmax)
    biases, slopes = (
        {n: v for n, one in tracers.items() if (v := getattr(one, key)) is not None}
        for key in ("bias", "magnification")
    )
    return {one.label: model.spectrum(one, raw, biases, slopes) for one in spectra}


def _plain(
    settings: schema.Settings, sky: SkyModel, spectra: list[Spectrum], top: int, folder: Path
) -> dict[str, Array]:
    """What `fiducial` gives, by label."""
    if (spec := settings.fiducial) is None:
        return {}
    if spec.camb is not None:
        return _from_camb(spec.camb, sky, spectra, top)
    cmb = {name for name, one in zip(sky.channels, sky.tracers, strict=True) if one.is_cmb}
    if cmb:
        spec = schema.Fiducial(others=spec.others, holds=spec.holds) if spec.others else None
    elif spec.tt is not None or spec.te is not None:
        raise InputError("it has 'tt' or 'te', which are the CMB's. Key these spectra as '00', '0e' and 'ee'.")
    if spec is None:
        return {}
    given = load_tracer_spectra(spec, folder, [spectra[0].kind], settings.lmax)
    labels = {label for one in spectra for label in (one.label, one.reversed.label)}
    for key in (key for key in given if " " in key and key not in labels):
        raise InputError(f"'{key}' is not a spectrum of these channels. Write it as '{spectra[0].label}'.")
    out = {}
    for one in spectra:
        plain = () if cmb & {*one.pair} else (one.kind, one.kind[::-1])
        if (found := own_key(given, one) or next((kind for kind in plain if kind in given), None)) is not None:
            out[one.label] = given[found]
    return out


def _of_pair(
    spec: schema.PairFiducial,
    pair: tuple[str, str],
    sky: SkyModel,
    own: list[Spectrum],
    lmax: int,
    top: int,
    folder: Path,
) -> dict[str, Array]:
    if spec.camb is not None:
        return _from_camb(spec.camb, sky, own, top)
    named = {(one if one.pair == pair else one.reversed).kind: one for one in own}
    given = load_tracer_spectra(spec, folder, list(named), lmax)
    unknown = [kind for kind in KINDS if "t" in kind and getattr(spec, kind) is not None]
    for kind in [*unknown, *(kind for kind in given if spec.file is None and not {kind, kind[::-1]} & named.keys())]:
        raise InputError(f"this pair has no '{kind}'. Choose from: {', '.join(named)}.")
    found = {one.label: given.get(kind, given.get(kind[::-1])) for kind, one in named.items()}
    return {label: cl for label, cl in found.items() if cl is not None}


def _completed(
    given: Mapping[str, Array], sky: SkyModel, spectra: list[Spectrum], lmax: int, top: int
) -> dict[str, Array]:
    """Every spectrum to `top`. Past its end a cross-spectrum keeps its correlation coefficient."""
    autos = {
        one.ends[0]: sky.of((c, c))[one.kind]
        for c in range(len(sky.channels))
        for one in sky.spectra_of((c, c)).values()
        if one.is_auto and one.is_cmb
    }
    for one in (one for one in spectra if one.is_auto):
        if one.label not in given and not one.is_null:
            raise InputError(
                f"fiducial: it has no '{one.kind}' for the channel '{one.first}'. Add it, or give no fiducial to start "
                "from a smooth fit to the maps."
            )
        cl = autos[one.ends[0]] = continued(given.get(one.label, np.zeros(top + 1)), top)
        if (
            bad := np.flatnonzero((cl[2:] < 0) | ((cl[2:] == 0) & (np.arange(2, top + 1) <= lmax * (not one.is_null))))
        ).size:
            raise InputError(
                f"fiducial: {one.label} is {cl[bad[0] + 2]:g} at l = {bad[0] + 2}. Give a smooth, positive theory."
            )
    out = {}
    for one in spectra:
        size, cl = np.sqrt(autos[one.ends[0]] * autos[one.ends[1]]), given.get(one.label, np.zeros(1))[: top + 1]
        out[one.label] = size if one.is_auto else np.r_[cl, safe_ratio(cl[-1], size[len(cl) - 1]) * size[len(cl) :]]
    if zero := [one.label for one in spectra if one.label not in given and not one.is_null]:
        understood(f"taken as zero: {', '.join(zero)}")
    return out


def with_tracer_spectra(sky: SkyModel, settings: schema.Settings, top: int, folder: Path, record: Record) -> SkyModel:
    """The sky with every spectrum that is not of the CMB alone, from `fiducial` and `pair_fiducials`."""
    spectra = [one for one in sky.spectra.values() if not one.is_cmb]
    with under("fiducial"):
        given, named = _plain(settings, sky, spectra, top, folder), set()
    for key, pair in tracer_pairs(settings, sky).items():
        with under(f"pair_fiducials: {key}"):
            if frozenset(pair) in named:
                raise InputError("this pair is named twice. Keep one.")
            named.add(frozenset(pair))
            own = [one for one in spectra if {*one.pair} == {*pair}]
            given = {label: cl for label, cl in given.items() if label not in [one.label for one in own]}
            given |= _of_pair(settings.pair_fiducials[key], pair, sky, own, settings.lmax, top, folder)
    theory = _completed(given, sky, spectra, settings.lmax, top)
    if any(spec.camb is not None for spec in (settings.fiducial, *settings.pair_fiducials.values()) if spec):
        record.add("fiducial", [as_json(settings.fiducial), as_json(settings.pair_fiducials)])
    else:
        record.add("fiducial", np.array(list(theory.values())))
    sky = replace(
        sky, theory={**sky.theory, **{name: theory[one.label] for name, one in sky.spectra.items() if not one.is_cmb}}
    )
    if clash := sky.impossibility(top):
        raise InputError(
            f"fiducial: no sky has these spectra. At l = {clash[0]}, those of {', '.join(clash[1])} are not positive "
            "semi-definite. Lower the cross-spectra, and name each pair under 'pair_fiducials'."
        )
    return sky


def blank_spectra(sky: SkyModel, top: int) -> SkyModel:
    """The sky with zero for the spectra that a fit is to give."""
    return replace(
        sky, theory={**sky.theory, **{n: np.zeros(top + 1) for n, one in sky.spectra.items() if not one.is_cmb}}
    )
