"""Looking up spectra in a theory, which is a dict of C_l arrays that are indexed by l from 0.

A plain key such as "te" holds for every pair of channels, and a label such as "100 x 143 te" for that pair alone.
Where the CMB is analysed with other tracers, the plain keys are the CMB's. The CMB's spectra are in uK^2.
"""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from .channels import Spectrum

Theory: TypeAlias = Mapping[str, Array]


def dl_factor(ell: Array | float) -> Array:
    """Return D_l / C_l = l (l + 1) / 2 pi."""
    return np.asarray(ell * (ell + 1.0) / (2 * np.pi))


def field_variance(cl: Array) -> float:
    """Return sum_l (2l + 1) C_l / 4 pi, the variance at a point of a field whose spectrum from l = 0 is `cl`."""
    mode_counts = 2 * np.arange(len(cl)) + 1
    return float(cl @ mode_counts / (4 * np.pi))


def _is_label(key: object) -> bool:
    return " " in str(key)


def has_labels(theory: Collection[str]) -> bool:
    """Tell whether any key of a theory is the label of one pair's spectrum."""
    return any(_is_label(key) for key in theory)


def _first_present(theory: Collection[str], keys: Collection[str]) -> str | None:
    return next((key for key in keys if key in theory), None)


def pair_key(theory: Collection[str], spectrum: Spectrum) -> str | None:
    """Return the label under which a theory gives a spectrum for its pair of channels, or None if there is none.

    The channels may be named in either order. If the pair has no ET, its TE serves, and likewise for BT and BE.
    """
    if not has_labels(theory):
        return None
    mirror_image = Spectrum(spectrum.first, spectrum.second, spectrum.kind[::-1])
    namings = (spectrum, spectrum.reversed, mirror_image, mirror_image.reversed)
    return _first_present(theory, [naming.label for naming in namings])


def key_of(theory: Collection[str], spectrum: Spectrum) -> str | None:
    """Return the key that gives a spectrum: the pair's label if the theory has it, or else the plain key, or None."""
    return pair_key(theory, spectrum) or _first_present(theory, [spectrum.kind, spectrum.kind[::-1]])


def keys_of(theory: Collection[str], spectra: Collection[Spectrum]) -> list[str | None]:
    """Return the key of a user's theory that gives each spectrum, or None where there is none.

    If any of the spectra is the CMB's, the others need labels. Otherwise the CMB's "ee" would pass for the shear's.
    """
    has_cmb = any(spectrum.is_cmb for spectrum in spectra)
    keys = []
    for spectrum in spectra:
        needs_label = has_cmb and not spectrum.is_cmb
        keys.append(pair_key(theory, spectrum) if needs_label else key_of(theory, spectrum))
    return keys


def _unit_factor(key: str, unit: Any, spectrum: Spectrum, has_cmb: bool) -> float:
    """Return the factor that takes the theory's `key` from an astropy unit to ours, or refuse the unit."""
    import astropy.units

    if spectrum.is_cmb:
        targets = ["uK2"]
    elif has_cmb and spectrum.first != spectrum.second:
        targets = ["", "uK"]
    else:
        targets = [""]
    unit = astropy.units.Unit(unit)
    angles = astropy.units.dimensionless_angles()  # some write C_l in uK^2 sr
    for target in targets:
        if unit.is_equivalent(target, angles):
            return float(unit.to(target, equivalencies=angles))
    wanted = "in uK^2 or K^2" if spectrum.is_cmb else "with no unit, or in uK if it is crossed with the CMB"
    raise InputError(f"The theory's '{key}' has the unit '{str(unit) or 'dimensionless'}'. Give C_l {wanted}.")


def unit_factors(theory: Theory, spectra: Collection[Spectrum]) -> dict[str, float]:
    """For each astropy Quantity that a theory gives for these spectra, find the factor that takes it to our unit.

    Our unit is uK^2 for the CMB, uK for the CMB crossed with another tracer, and none for other tracers.
    """
    units = {key: getattr(cl, "unit", None) for key, cl in theory.items()}
    if all(unit is None for unit in units.values()):
        return {}
    has_cmb = any(spectrum.is_cmb for spectrum in spectra)
    factors = {}
    for spectrum, key in zip(spectra, keys_of(theory, spectra), strict=True):
        if key is not None and units[key] is not None:
            factors[key] = _unit_factor(key, units[key], spectrum, has_cmb)
    return factors


def without_units(theory: Theory, spectra: Collection[Spectrum]) -> Theory:
    """Return the theory with its astropy Quantities as plain arrays, in the units of `unit_factors`."""
    factors = unit_factors(theory, spectra)
    if not factors:
        return theory
    plain_arrays = {key: np.asarray(theory[key], float) * factor for key, factor in factors.items()}
    return {**theory, **plain_arrays}


def _spectrum_or_zeros(theory: Theory, spectrum: Spectrum, length: int) -> Array:
    key = key_of(theory, spectrum)
    if key is None:
        return np.zeros(length)
    return resized(theory[key], length)


def resized_theory(theory: Theory, length: int) -> dict[str, Array]:
    """Cut every spectrum of a theory, or pad it with zeros, to one length."""
    return {name: resized(cl, length) for name, cl in theory.items()}


def stack_kinds(spectra: Theory, kinds: Collection[str], length: int) -> Array:
    """Look up kinds in the spectra of one pair, as (n_kinds, length). TE serves for an absent ET, and else 0 does."""
    keys = [_first_present(spectra, [kind, kind[::-1]]) for kind in kinds]
    return np.array([np.zeros(length) if key is None else resized(spectra[key], length) for key in keys])


def stack_spectra(theory: Theory, spectra: Collection[Spectrum], length: int) -> Array:
    """Look up spectra in a theory that needs no checks, as (n_spectra, length). Whatever the theory lacks is zero."""
    return np.array([_spectrum_or_zeros(theory, spectrum, length) for spectrum in spectra])


def _is_valid_label(key: str, channels: Collection[str]) -> bool:
    words = key.split(" ")
    if len(words) != 4:
        return False
    first, cross, second, kind = words
    return first in channels and cross == "x" and second in channels and kind == kind.lower()


def _check_labels(theory: Theory, channels: Collection[str]) -> None:
    """Refuse a mistyped label, which would silently leave its pair with the plain spectrum."""
    for key in theory:
        if isinstance(key, str) and _is_label(key) and not _is_valid_label(key, channels):
            raise InputError(
                f"The theory's key '{key}' is not the label of a spectrum. Write it as '143 x 217 te', with two "
                f"of the channels {', '.join(channels)}."
            )


def _checked_array(theory: Theory, key: str, lmax: int) -> Array:
    """Return one array of a user's theory, or refuse it if it is not a vector that reaches `lmax`."""
    cl = np.asarray(theory[key], float)
    if cl.ndim != 1 or len(cl) <= lmax:
        raise InputError(f"The theory's '{key}' has the shape {cl.shape}. Give C_l from l = 0 to {lmax} or more.")
    return cl


def complete_theory(
    theory: Theory,
    fiducial: Theory,
    spectra: Mapping[str, Spectrum],
    *,
    lmax: int,
    length: int,
    needed: Collection[str] | None = None,
    channels: Collection[str] | None = None,
) -> dict[str, Array]:
    """Check a user's theory, and fill in from the fiducial whatever the theory does not give.

    The fiducial gives l = 0 and 1, the multipoles past the theory's end, and absent spectra that are not needed. The
    null spectra are different: an absent TB or EB of the CMB is zero, but for what the fiducial adds to that pair
    alone, such as a foreground. An absent null spectrum of another tracer is zero.

    Parameters
    ----------
    theory : mapping of (n_ell,) arrays
        The user's C_l, which may be astropy Quantities.
    fiducial : mapping of (n_ell,) arrays
        The C_l with which the analysis was made.
    spectra : mapping of Spectrum
        The spectra that are wanted, under the names that the result is to have.
    lmax : int
        The multipole that each of the theory's arrays must reach.
    length : int
        The length of the arrays that are returned.
    needed : collection of str, optional
        The names of the spectra that the theory must give, unless they are null. By default, all.
    channels : collection of str, optional
        If these are given, the theory's labels may name no other channel.

    Returns
    -------
    dict of (length,) arrays
        C_l from l = 0 for each of `spectra`.
    """
    if not isinstance(theory, Mapping):
        raise InputError(f"The theory is a {type(theory).__name__}. Give a dict such as {{'tt': C_l}}, from l = 0.")
    if channels is not None:
        _check_labels(theory, channels)
    theory = without_units(theory, spectra.values())
    keys = keys_of(theory, spectra.values())
    fiducial_spectra = stack_spectra(fiducial, spectra.values(), length)

    full_spectra = dict(zip(spectra, fiducial_spectra, strict=True))
    for (name, spectrum), key in zip(spectra.items(), keys, strict=True):
        if key is not None:
            cl = _checked_array(theory, key, lmax)
            full_spectra[name][2 : len(cl)] = cl[2:length]
        elif spectrum.is_null and spectrum.is_cmb:
            common_sky = {kind: cl for kind, cl in fiducial.items() if not _is_label(kind)}
            full_spectra[name] -= _spectrum_or_zeros(common_sky, spectrum, length)
        elif spectrum.is_null:
            full_spectra[name][:] = 0
        elif needed is None or name in needed:
            missing_key = spectrum.kind if spectrum.is_cmb else name
            unit = " in uK^2" if spectrum.is_cmb else ""
            raise InputError(f"The theory has {list(theory)} but no '{missing_key}'. Add it, as C_l{unit} from l = 0.")
    return full_spectra


def require_finite(spectra: Theory) -> None:
    """Refuse a theory that holds NaN or infinite values."""
    for name, cl in spectra.items():
        if not np.isfinite(cl).all():
            raise InputError(f"The theory's '{name}' holds NaN or infinite values. Give finite C_l.")
