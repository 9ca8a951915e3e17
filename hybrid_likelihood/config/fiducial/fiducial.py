"""The fiducial spectrum: Planck's best fit, CAMB's for other parameters, or the user's own."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, resized, safe_ratio
from ...errors import InputError, under
from ...io.tables.planck_2018 import default_fiducial
from ...io.tables.spectra import PARITY_ODD, SPECTRA, Spectra, read_spectra, require_lmax
from ...model.sky import SkyModel
from ...remarks import understood
from ...spectra.channels import Spectrum, find_pair
from ...spectra.theory import dl_factor
from ...spectra.theory_checks import refuse_late_start
from ...sphere.stokes import STOKES, Stokes
from ...theory.sharp_windows import LEAST_KMAX
from ...theory.sources import FLAT_ONLY, SourceModel
from .. import schema
from ..fingerprints import Record
from ..sections import as_json
from .fiducial_checks import check_conventions, check_possible
from .spectra import load_spectra
from .tracer_spectra import load_tracer_spectra

# The best fit to TT,TE,EE+lowE+lensing of Planck Collaboration (2020), A&A 641, A6, table 1.
PLANCK_2018 = {
    "H0": 67.32,
    "ombh2": 0.022383,
    "omch2": 0.12011,
    "tau": 0.0543,
    "logA": 3.0448,
    "ns": 0.96605,
    "mnu": 0.06,
}
# Other measures of the same quantities. Each takes the place of Planck's parameter.
_ALTERNATIVES = {
    "H0": ("cosmomc_theta", "thetastar"),
    "tau": ("zrei", "Reion.redshift", "Reion.optical_depth"),
    "logA": ("As", "sigma8", "InitPower.As"),
    "mnu": ("omnuh2_active", "omnuh2"),
}
_CAMB_LMAX = 6200
_COMPARED_LMAX = 299


def camb_parameters(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Planck's parameters with these changes. Another measure of a quantity, as zrei is of tau, replaces Planck's."""
    parameters = {**PLANCK_2018, **changes}
    if changes.get("num_massive_neutrinos") == 0 and "mnu" not in changes:
        parameters["mnu"] = 0.0
    for default, alternatives in _ALTERNATIVES.items():
        stated = [name for name in (default, *alternatives) if changes.get(name) is not None]
        if len(stated) > 1:
            raise InputError(f"{' and '.join(stated)} are both given, and set the same quantity. Keep one.")
        if stated and stated != [default]:
            del parameters[default]
    return parameters


def _camb_settings(parameters: Mapping[str, Any]) -> Any:
    """A CAMBparams. The parameters may have logA or sigma8, which camb.set_params does not take."""
    import camb

    arguments = dict(parameters)
    log_amplitude = arguments.pop("logA", None)
    sigma8 = arguments.pop("sigma8", None)
    if log_amplitude is not None:
        arguments["As"] = 1e-10 * np.exp(log_amplitude)
    if "r" in arguments:
        arguments.setdefault("WantTensors", True)
    if arguments.get("omnuh2_active") is not None:
        arguments["mnu"] = None
    if "omnuh2" in arguments and "H0" not in arguments:
        raise ValueError("it would find H0 from theta before it sets omnuh2, so give omnuh2_active or mnu")
    settings = camb.set_params(**arguments)
    if sigma8 is not None:
        if not sigma8 > 0:
            raise ValueError("sigma8 must be positive")
        trial = settings.copy()
        trial.WantCls = False
        trial.set_matter_power(nonlinear=False, silent=True)
        settings.InitPower.As *= (sigma8 / camb.get_results(trial).get_sigma8_0()) ** 2
    return settings


def camb_results(changes: Mapping[str, Any], lmax: int, sources: SourceModel | None = None) -> Any:
    """For Planck's parameters with these changes, and with all that the spectra of any `sources` need."""
    import camb
    from camb.sources import SplinedSourceWindow

    parameters = {"lens_potential_accuracy": 1, "lmax": lmax, **camb_parameters(changes)}
    windows = list(sources.windows.values()) if sources else []
    if windows and parameters.get("omk"):
        raise InputError(f"omk is {parameters['omk']}, and {FLAT_ONLY}. Remove omk, or give the spectra as a table.")
    try:
        settings = _camb_settings(parameters)
        for window in windows:
            del window["function"]  # which only Cobaya reads
        settings.SourceWindows = [SplinedSourceWindow(**window) for window in windows]
        if sources and sources.power_redshifts:
            kmax = max(LEAST_KMAX, settings.Transfer.kmax)
            settings.set_matter_power(sources.power_redshifts[::-1], kmax, silent=True)
        return camb.get_results(settings)
    except (camb.CAMBError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"CAMB cannot use {dict(changes)}: {error}. Use the names of camb.set_params.") from None


def camb_spectra(changes: Mapping[str, Any], lmax: int) -> dict[str, Array]:
    """CAMB's lensed C_l in uK^2, to `lmax` at least, for Planck's parameters with these changes."""
    top = changes.get("lmax", max(lmax + 500, 2000))
    values = camb_results(changes, top).get_total_cls(CMB_unit="muK", raw_cl=True)
    return {name: values[: top + 1, ("tt", "ee", "bb", "te").index(name)].copy() for name in SPECTRA}


def extended(spectra: Mapping[str, Array], lmax: int) -> dict[str, Array]:
    """Spectra cut to `lmax`, or continued to it with the shape of Planck's best fit, which has no TB or EB."""
    default = default_fiducial(lmax)
    out = {name: resized(cl, lmax + 1) for name, cl in spectra.items() if name not in SPECTRA}
    for name in sorted(spectra.keys() - out.keys(), key=lambda name: name == "te"):
        values, end = spectra[name][: lmax + 1], len(spectra[name])
        if name == "te":
            scale = np.sqrt(safe_ratio(out["tt"] * out["ee"], default["tt"] * default["ee"]))[end:]
        else:
            scale = values[-1] / default[name][len(values) - 1]
        out[name] = np.r_[values, scale * default[name][end:]]
    return {name: out[name] for name in spectra}


def _given(spec: schema.Fiducial | None, stokes: Stokes, lmax: int, top: int, folder: Path) -> Spectra:
    """The spectra that a setting gives, once they are known to cover the fields up to `lmax`."""
    names = [name for name in SPECTRA if name in stokes.spectra]
    if spec is None:
        spectra = Spectra("the default", default_fiducial(top))
    elif spec.camb is not None:
        spectra = Spectra("CAMB's spectrum", camb_spectra(spec.camb, max(lmax, min(top, _CAMB_LMAX))))
    else:
        spectra = load_spectra(spec, folder, names)
        first_array = getattr(spec, names[0]) if spec.file is None else spec.file
        if isinstance(first_array, np.ndarray) and first_array.ndim == 1:
            refuse_late_start(names[0], first_array.astype(float), default_fiducial(_COMPARED_LMAX)[names[0]])
    names += [name for name in PARITY_ODD if name in stokes.spectra and np.any(spectra.cl.get(name, 0))]
    names += [name[::-1] for name in names if name[0] != name[1] and name[::-1] in spectra.cl]
    for name in names:
        if name not in spectra.cl:
            raise InputError(f"{spectra.name} has no {name.upper()}, which the fields {stokes.name} need. Add it.")
        require_lmax(spectra.name, spectra.cl[name], lmax)
    check_conventions(spectra, names[0], default_fiducial(_COMPARED_LMAX)[names[0]])
    return replace(spectra, cl={name: spectra.cl[name] for name in names})


def load_fiducial(spec: schema.Fiducial | None, stokes: Stokes, lmax: int, top: int, folder: Path) -> dict[str, Array]:
    """The C_l of the fields' spectra from l = 0 to `top`. What is given must reach `lmax`."""
    spectra = _given(spec, stokes, lmax, top, folder)
    with np.errstate(invalid="ignore"):  # negative power is reported next
        out = extended({name: cl for name, cl in spectra.cl.items() if name in stokes.spectra}, top)
    check_possible(out, stokes, spectra.name, lmax)
    levels = (f"{name.upper()} {cl[lmax] * dl_factor(lmax):.4g}" for name, cl in out.items())
    understood(f"{spectra.name}: D_l at l = {lmax} is {', '.join(levels)} uK^2")
    return out


def _continued(own: Mapping[str, Array], common: Mapping[str, Array]) -> dict[str, Array]:
    """A pair's spectra as long as the common ones, whose shape they follow past their own end."""
    length, end = len(next(iter(common.values()))), min(map(len, own.values())) - 1
    if end + 1 >= length:
        return {name: cl[:length] for name, cl in own.items()}
    ratios = {name: float(safe_ratio(own[name][end], common[name][end], 1.0)) for name in own if name[0] == name[1]}
    tails = {name: ratio * common[name] for name, ratio in ratios.items()}
    tails |= {name: np.zeros(length) for name in own if "b" in name and name != "bb"}
    for name in own.keys() - tails.keys():  # TE passes through zero, so its ratio is of no use
        shared, size = (
            np.clip(min(ratios["tt"], ratios["ee"]), 0, 1) * common["te"],
            np.sqrt(common["tt"] * common["ee"]),
        )
        tails[name] = shared + (own[name][end] - shared[end]) * safe_ratio(size, size[end])
    return {name: np.r_[cl[: end + 1], tails[name][end + 1 :]] for name, cl in own.items()}


def with_pair_fiducials(
    common: SkyModel, specs: Mapping[str, schema.PairFiducial], lmax: int, folder: Path, record: Record
) -> SkyModel:
    """The sky in which the named pairs have their own spectra."""
    theory, top = dict(common.theory), len(next(iter(common.theory.values()))) - 1
    if specs and len(common.channels) == 1:
        raise InputError("pair_fiducials is for several channels, and the maps have one. Use 'fiducial'.")
    for key, spec in specs.items():
        with under(f"pair_fiducials: {key}"):
            first, second = find_pair(key, common.channels)
            given = _given(spec, common.stokes, lmax, top, folder)
            own = _continued(
                {n: cl for n, cl in given.cl.items() if n in common.stokes.spectra or first != second}, common.theory
            )
            if first == second:
                check_possible(own, common.stokes, given.name, lmax)
            else:
                own |= {kind[::-1]: cl for kind, cl in own.items() if kind[::-1] not in own}
            spectra = {kind: Spectrum(first, second, kind) for kind in own}
            if common.channels.index(first) > common.channels.index(second):
                spectra = {kind: spectrum.reversed for kind, spectrum in spectra.items()}
            if any(spectrum.label in theory for spectrum in spectra.values()):
                raise InputError("this pair is named twice. Keep one.")
        for kind, spectrum in sorted(spectra.items(), key=lambda item: item[1].kind):
            theory[spectrum.label] = own[kind]
            record.add(f"pair_fiducials: {' x '.join(spectrum.pair)}", as_json(spec) if spec.camb else own[kind])
    sky = replace(common, theory=theory)
    if specs and (clash := sky.impossibility(top)):
        raise InputError(
            f"pair_fiducials: no sky has these spectra. At l = {clash[0]}, those of {', '.join(clash[1])} are not "
            "positive semi-definite. A pair that is not named has the top-level fiducial, so give each named pair "
            "that plus its foregrounds, with no cross-spectrum above the geometric mean of its auto-spectra, "
            f"to l = {top}."
        )
    return sky


def read_theory(path: Path | None, sky: SkyModel, lmax: int) -> dict[str, Array] | None:
    """The C_l of a table that reaches `lmax`, checked as a fiducial is. No path gives None."""
    if path is None:
        return None
    if sky.tracers:
        kinds = [spectrum.kind for spectrum in sky.spectra.values()]
        return load_tracer_spectra(schema.Fiducial(file=path), Path(), kinds, lmax)
    stokes = sky.stokes.name
    top = len(read_spectra(path, STOKES[stokes].spectra).popitem()[1]) - 1
    return load_fiducial(schema.Fiducial(file=path), STOKES[stokes], lmax, top, Path())
