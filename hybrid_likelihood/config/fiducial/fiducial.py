"""The CMB's fiducial spectra: Planck's best fit, CAMB's for other parameters, or the user's own."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.tables.planck_2018 import default_fiducial
from ...io.tables.spectra import PARITY_ODD, SPECTRA, Spectra, read_spectra, require_lmax
from ...model.sky import SkyModel
from ...remarks import record_reading
from ...spectra.channels import Spectrum, find_pair
from ...spectra.theory import dl_factor
from ...spectra.theory_checks import refuse_late_start
from ...sphere.stokes import Stokes, StokesPair, union
from .. import schema
from ..fingerprints import Record
from ..sections import as_json
from .camb_theory import camb_spectra
from .continuation import continue_like_common, continue_like_planck
from .fiducial_checks import check_conventions, check_possible, refuse_impossible_sky
from .spectra import load_spectra
from .tracer_spectra import load_tracer_spectra

_MAX_CAMB_LMAX = 6200  # where the table of Planck's best fit ends too. Above it, spectra are continued.
_COMPARED_LMAX = 299  # a user's spectrum is compared with Planck's up to here, to find a wrong form or unit


def _read_setting(spec: schema.Fiducial | None, kinds: list[str], lmax: int, signal_lmax: int, folder: Path) -> Spectra:
    """The spectra that a setting gives. `kinds` are those that the analysis needs."""
    if spec is None:
        return Spectra("the default", default_fiducial(signal_lmax))
    if spec.camb is not None:
        camb_lmax = max(lmax, min(signal_lmax, _MAX_CAMB_LMAX))
        return Spectra("CAMB's spectrum", camb_spectra(spec.camb, camb_lmax))

    spectra = load_spectra(spec, folder, kinds)
    source = getattr(spec, kinds[0]) if spec.file is None else spec.file
    if isinstance(source, np.ndarray) and source.ndim == 1:
        refuse_late_start(kinds[0], source.astype(float), default_fiducial(_COMPARED_LMAX)[kinds[0]])
    return spectra


def _spectra_of_fields(
    spec: schema.Fiducial | None, stokes: Stokes, lmax: int, signal_lmax: int, folder: Path
) -> Spectra:
    """A setting's spectra between some fields, checked to be complete up to `lmax`.

    TB and EB are included only if they are not zero, and ET, BT and BE only if the setting gives them.
    """
    kinds = [kind for kind in SPECTRA if kind in stokes.spectra]
    spectra = _read_setting(spec, kinds, lmax, signal_lmax, folder)
    kinds += [kind for kind in PARITY_ODD if kind in stokes.spectra and np.any(spectra.cl.get(kind, 0))]
    kinds += [kind[::-1] for kind in kinds if kind[0] != kind[1] and kind[::-1] in spectra.cl]
    for kind in kinds:
        if kind not in spectra.cl:
            raise InputError(f"{spectra.name} has no {kind.upper()}, which the fields {stokes.name} need. Add it.")
        require_lmax(spectra.name, spectra.cl[kind], lmax)
    check_conventions(spectra, kinds[0], default_fiducial(_COMPARED_LMAX)[kinds[0]])
    return replace(spectra, cl={kind: spectra.cl[kind] for kind in kinds})


def load_fiducial(
    spec: schema.Fiducial | None, stokes: Stokes, lmax: int, signal_lmax: int, folder: Path
) -> dict[str, Array]:
    """Read and check the CMB's fiducial spectra.

    Parameters
    ----------
    spec : schema.Fiducial or None
        The setting. None gives Planck's best fit.
    stokes : Stokes
        The fields whose spectra are needed.
    lmax : int
        The multipole that the setting's spectra must reach.
    signal_lmax : int
        The multipole to which they are cut or continued.
    folder : Path
        What the setting's paths are relative to.

    Returns
    -------
    dict of (signal_lmax + 1,) arrays
        C_l in uK^2 from l = 0, under keys such as "te".
    """
    spectra = _spectra_of_fields(spec, stokes, lmax, signal_lmax, folder)
    cls = {kind: cl for kind, cl in spectra.cl.items() if kind in stokes.spectra}
    with np.errstate(invalid="ignore"):  # negative power is reported next
        cls = continue_like_planck(cls, signal_lmax)
    check_possible(cls, stokes, spectra.name, lmax)
    levels = [f"{kind.upper()} {cl[lmax] * dl_factor(lmax):.4g}" for kind, cl in cls.items()]
    record_reading(f"{spectra.name}: D_l at l = {lmax} is {', '.join(levels)} uK^2")
    return cls


def _pair_spectra(
    spec: schema.PairFiducial, pair: tuple[str, str], common: SkyModel, lmax: int, signal_lmax: int, folder: Path
) -> dict[Spectrum, Array]:
    """The C_l that a setting gives to a pair of channels, which it may name in either order.

    The keys name the two channels in the sky's order.
    """
    first, second = (common.channels.index(name) for name in pair)
    fields = StokesPair(common.stokes_of(first), common.stokes_of(second))
    stokes = union([fields.first, fields.second])
    spectra = _spectra_of_fields(spec, stokes, lmax, signal_lmax, folder)
    if first == second:
        cls = {kind: cl for kind, cl in spectra.cl.items() if kind in stokes.spectra}
        cls = continue_like_common(cls, common.theory)
        check_possible(cls, stokes, spectra.name, lmax)
    else:
        cls = continue_like_common(spectra.cl, common.theory)
        cls = {kind[::-1]: cl for kind, cl in cls.items()} | cls  # without an ET of its own, TE serves

    by_spectrum = {Spectrum(*pair, kind): cl for kind, cl in cls.items() if kind in fields.cross_spectra}
    if first > second:
        return {spectrum.reversed: cl for spectrum, cl in by_spectrum.items()}
    return by_spectrum


def with_pair_fiducials(
    common: SkyModel, specs: Mapping[str, schema.PairFiducial], lmax: int, folder: Path, record: Record
) -> SkyModel:
    """The sky in which the pairs of channels that `specs` names have their own spectra. The others keep `common`'s."""
    if not specs:
        return common
    if len(common.channels) == 1:
        raise InputError("pair_fiducials is for several channels, and the maps have one. Use 'fiducial'.")

    theory = dict(common.theory)
    signal_lmax = len(next(iter(theory.values()))) - 1
    for key, spec in specs.items():
        with under(f"pair_fiducials: {key}"):
            cls = _pair_spectra(spec, find_pair(key, common.channels), common, lmax, signal_lmax, folder)
            if any(spectrum.label in theory for spectrum in cls):
                raise InputError("this pair is named twice. Keep one.")
        for spectrum in sorted(cls, key=lambda spectrum: spectrum.kind):
            theory[spectrum.label] = cls[spectrum]
            record.add(f"pair_fiducials: {' x '.join(spectrum.pair)}", as_json(spec) if spec.camb else cls[spectrum])

    sky = replace(common, theory=theory)
    refuse_impossible_sky(
        sky,
        signal_lmax,
        "pair_fiducials",
        "A pair that is not named has the top-level fiducial, so give each named pair that plus its foregrounds, with "
        f"no cross-spectrum above the geometric mean of its auto-spectra, to l = {signal_lmax}.",
    )
    return sky


def read_theory(path: Path | None, sky: SkyModel, lmax: int) -> dict[str, Array] | None:
    """The C_l of a table that reaches `lmax`, checked as a fiducial of `sky` would be. No path gives None."""
    if path is None:
        return None
    spec = schema.Fiducial(file=path)
    if sky.tracers:
        kinds = [spectrum.kind for spectrum in sky.spectra.values()]
        return load_tracer_spectra(spec, Path(), kinds, lmax)
    _, last_column = read_spectra(path, sky.stokes.spectra).popitem()
    return load_fiducial(spec, sky.stokes, lmax, len(last_column) - 1, Path())
