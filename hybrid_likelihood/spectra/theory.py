"""A theory: a dict of C_l, each indexed by l from 0. The CMB's are in uK^2.

A plain key such as "te" holds for every pair of channels, and a label such as "100 x 143 te" for that pair alone.
Where the CMB is crossed with other tracers, the plain keys are the CMB's own.
"""

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from .channels import Spectrum

Theory: TypeAlias = Mapping[str, Array]


def dl_factor(ell: Array | float) -> Array:
    """D_l / C_l = l (l + 1) / 2 pi."""
    return np.asarray(ell * (ell + 1.0) / (2 * np.pi))


def has_labels(theory: Collection[str]) -> bool:
    return any(" " in str(key) for key in theory)


def own_key(theory: Collection[str], spectrum: Spectrum) -> str | None:
    """The label under which a theory gives this pair's own spectrum. Without an ET of its own, TE serves."""
    if not has_labels(theory):
        return None
    turned = Spectrum(*spectrum.pair, spectrum.kind[::-1])
    return next((s.label for s in (spectrum, spectrum.reversed, turned, turned.reversed) if s.label in theory), None)


def key_of(theory: Collection[str], spectrum: Spectrum) -> str | None:
    """The key that gives a spectrum: the pair's own, or else the plain one."""
    return own_key(theory, spectrum) or next((k for k in (spectrum.kind, spectrum.kind[::-1]) if k in theory), None)


def keys_of(theory: Collection[str], spectra: Collection[Spectrum]) -> list[str | None]:
    """The key of a user's theory that gives each spectrum."""
    has_cmb = any(spectrum.is_cmb for spectrum in spectra)
    return [(key_of if spectrum.is_cmb or not has_cmb else own_key)(theory, spectrum) for spectrum in spectra]


def unit_factors(theory: Theory, spectra: Collection[Spectrum]) -> dict[str, float]:
    """For each astropy Quantity that a theory gives for these spectra, the factor that takes it to our unit.

    That is uK^2 for the CMB, uK for the CMB crossed with another tracer, and no unit for other tracers.
    """
    units = {key: getattr(cl, "unit", None) for key, cl in theory.items()}
    if all(unit is None for unit in units.values()):
        return {}
    import astropy.units

    factors = {}
    angles = astropy.units.dimensionless_angles()  # some write C_l in uK^2 sr
    has_cmb = any(spectrum.is_cmb for spectrum in spectra)
    for spectrum, key in zip(spectra, keys_of(theory, spectra), strict=True):
        if key is None or units[key] is None:
            continue
        unit = astropy.units.Unit(units[key])
        allowed = ["uK2"] if spectrum.is_cmb else [""]
        if not spectrum.is_cmb and has_cmb and spectrum.first != spectrum.second:
            allowed.append("uK")
        targets = [target for target in allowed if unit.is_equivalent(target, angles)]
        if not targets:
            wanted = "in uK^2 or K^2" if spectrum.is_cmb else "with no unit, or in uK if it is crossed with the CMB"
            raise InputError(f"The theory's '{key}' has the unit '{str(unit) or 'dimensionless'}'. Give C_l {wanted}.")
        factors[key] = float(unit.to(targets[0], equivalencies=angles))
    return factors


def without_units(theory: Theory, spectra: Collection[Spectrum]) -> Theory:
    """The theory with its astropy Quantities as plain numbers, in the units of `unit_factors`."""
    factors = unit_factors(theory, spectra)
    if not factors:
        return theory
    return {**theory, **{key: np.asarray(theory[key], float) * factor for key, factor in factors.items()}}


def stacked(theory: Theory, spectra: Collection[Spectrum], length: int) -> Array:
    """A trusted theory as (nspectra, length). What it lacks is zero."""
    keys = [key_of(theory, spectrum) for spectrum in spectra]
    return np.array([np.zeros(length) if key is None else resized(theory[key], length) for key in keys])


def _check_labels(theory: Theory, channels: Collection[str]) -> None:
    """A mistyped label would silently give its pair the plain spectrum."""
    for key in theory:
        if isinstance(key, str) and " " in key:
            words = key.split(" ")
            if len(words) != 4 or words[1] != "x" or words[3] != words[3].lower() or not {*words[:3:2]} <= {*channels}:
                raise InputError(
                    f"The theory's key '{key}' is not the label of a spectrum. Write it as '143 x 217 te', with two "
                    f"of the channels {', '.join(channels)}."
                )


def completed(
    theory: Theory,
    fiducial: Theory,
    spectra: Mapping[str, Spectrum],
    *,
    lmax: int,
    length: int,
    needed: Collection[str] | None = None,
    channels: Collection[str] | None = None,
) -> dict[str, Array]:
    """The named spectra of a user's theory, to `length`. The fiducial stands in where it ends or has none.

    The theory must reach `lmax`, and hold the `needed` spectra: by default all but TB and EB, which the common
    sky has only if the theory says so. Its labels must be of these `channels`, if they are given.
    """
    if not isinstance(theory, Mapping):
        raise InputError(f"The theory is a {type(theory).__name__}. Give a dict such as {{'tt': C_l}}, from l = 0.")
    if channels is not None:
        _check_labels(theory, channels)
    theory = without_units(theory, spectra.values())
    out = dict(zip(spectra, stacked(fiducial, spectra.values(), length), strict=True))
    for (name, spectrum), key in zip(spectra.items(), keys_of(theory, spectra.values()), strict=True):
        if key is not None:
            values = np.asarray(theory[key], float)
            if values.ndim != 1 or len(values) <= lmax:
                raise InputError(
                    f"The theory's '{key}' has the shape {values.shape}. Give C_l from l = 0 to {lmax} or more."
                )
            out[name][2 : len(values)] = values[2:length]
        elif spectrum.is_null:
            plain = {k: cl for k, cl in fiducial.items() if " " not in k}
            out[name] -= stacked(plain, [spectrum], length)[0] if spectrum.is_cmb else out[name]
        elif needed is None or name in needed:
            wanted, unit = (spectrum.kind, " in uK^2") if spectrum.is_cmb else (name, "")
            raise InputError(f"The theory has {list(theory)} but no '{wanted}'. Add it, as C_l{unit} from l = 0.")
    return out


def require_finite(spectra: Theory) -> None:
    """Refuse NaN and infinite values."""
    for name, values in spectra.items():
        if not np.isfinite(values).all():
            raise InputError(f"The theory's '{name}' holds NaN or infinite values. Give finite C_l.")


def field_variance(cl: Array) -> float:
    """sum_l (2l + 1) C_l / 4 pi."""
    return float(cl @ (2 * np.arange(len(cl)) + 1) / (4 * np.pi))
