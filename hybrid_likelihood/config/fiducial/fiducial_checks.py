"""Whether a fiducial is in the form and the unit that it is read in, and whether any sky could have it."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...io.tables.spectra import Spectra
from ...io.units import IN_UK, T_CMB_UK
from ...model.sky import SkyModel
from ...remarks import warn
from ...spectra.theory import dl_factor
from ...sphere.stokes import Stokes

# The limits below apply to the ratio of a user's spectrum to the real sky's.
_MIN_COMPARED_MULTIPOLES = 8
_WRONG_FORM_SLOPE = 1.2  # of ln(ratio) in ln l, which is 2 for D_l that is read as C_l
_WRONG_UNIT_RATIO = 1e3  # a wrong unit gives 1e6 or more
_MAX_LOG_RATIO_MEAN = np.log(3)  # between two plausible skies
_MAX_LOG_RATIO_SCATTER = 0.3

# How far the rounding of a table's numbers may take its spectra past what is possible.
_MAX_SQUARED_CORRELATION = 1.000001
_MIN_CORRELATION_DETERMINANT = -1e-5


def _is_real_sky_misread(ratio: Array, ell: Array) -> bool:
    """Whether another form or unit would bring a spectrum close to the real sky's, given its ratio to that."""
    form_factors = (1, 1 / dl_factor(ell), dl_factor(ell))
    units = (*IN_UK.values(), T_CMB_UK)
    for form_factor, unit in product(form_factors, units):
        log_ratio = np.log(ratio * form_factor * unit**2)
        if abs(log_ratio.mean()) < _MAX_LOG_RATIO_MEAN and log_ratio.std() < _MAX_LOG_RATIO_SCATTER:
            return True
    return False


def _wrong_form_message(spectra: Spectra, kind: str, ratio: Array, ell: Array) -> str | None:
    """A message if a spectrum that was assumed to be D_l has the shape of C_l, or the reverse."""
    slope = np.polyfit(np.log(ell), np.log(ratio), 1, w=ell**-0.5)[0]
    if spectra.assumed_form == "cl" and slope > _WRONG_FORM_SLOPE:
        expected_form, apparent_form = "C_l", "D_l"
    elif spectra.assumed_form == "dl" and slope < -_WRONG_FORM_SLOPE:
        expected_form, apparent_form = "D_l = l (l + 1) C_l / 2 pi", "C_l"
    else:
        return None
    return (
        f"{spectra.name} should hold {expected_form}, but its {kind.upper()} has the shape of {apparent_form}. "
        f"Say which by adding 'holds: cl' or 'holds: dl' beside its {'file' if spectra.is_file else 'spectra'}."
    )


def _wrong_unit_message(spectra: Spectra, kind: str, ratio: Array) -> str | None:
    """A message if a spectrum that was assumed to be in uK^2 is far from the real sky's level."""
    typical_ratio = np.median(ratio)
    if not spectra.assumed_unit or 1 / _WRONG_UNIT_RATIO < typical_ratio < _WRONG_UNIT_RATIO:
        return None
    return (
        f"{spectra.name} has D_l = {spectra.cl[kind][9] * dl_factor(9):.3g} at l = 9, which is "
        f"{typical_ratio:.1g} times the sky's in uK^2. Add its unit: 'unit: K', mK, uK or dimensionless."
    )


def check_conventions(spectra: Spectra, kind: str, real_cl: Array) -> None:
    """Compare a spectrum that does not state its form or its unit with the real sky's, `real_cl`.

    A file that seems to be in another convention is refused. Arrays may well hold a toy model, so they are refused
    only if they are the real sky in another convention, and otherwise get a warning.
    """
    cl = spectra.cl[kind][: len(real_cl)]
    ell = np.arange(2, len(cl))
    ratio = safe_ratio(cl[ell], real_cl[ell])
    if len(ell) < _MIN_COMPARED_MULTIPOLES or not (ratio > 0).all():
        return
    message = _wrong_form_message(spectra, kind, ratio, ell) or _wrong_unit_message(spectra, kind, ratio)
    if message is None:
        return
    if spectra.is_file or _is_real_sky_misread(ratio, ell):
        raise InputError(message)
    warn(f"fiducial: {message}")


def first_bad_power(cl: Array, positive_to: int) -> int | None:
    """The first multipole from 2 at which an auto-spectrum is negative, or is zero at or below `positive_to`."""
    ell = np.arange(2, len(cl))
    is_bad = (cl[ell] < 0) | ((cl[ell] == 0) & (ell <= positive_to))
    return int(ell[is_bad][0]) if is_bad.any() else None


def _check_auto_spectrum(cl: Array, kind: str, name: str, lmax: int) -> None:
    ell = first_bad_power(cl, positive_to=0 if kind == "bb" else lmax)
    if ell is not None:
        raise InputError(f"{name} has {kind.upper()} = {cl[ell]:g} at l = {ell}. Give a smooth, positive theory.")


def _check_cross_spectrum(cls: Mapping[str, Array], kind: str, name: str) -> None:
    first_auto, second_auto = 2 * kind[0], 2 * kind[1]
    is_too_large = cls[kind] ** 2 > _MAX_SQUARED_CORRELATION * cls[first_auto] * cls[second_auto]
    if is_too_large.any():
        raise InputError(
            f"{name} has {kind.upper()}^2 above {first_auto.upper()} {second_auto.upper()} at "
            f"l = {np.argmax(is_too_large)}, as no sky can. Check the order of its columns."
        )


def check_possible(cls: Mapping[str, Array], stokes: Stokes, name: str, lmax: int) -> None:
    """Refuse one channel's spectra unless they are positive semi-definite, with TT and EE above zero up to `lmax`.

    `name` is what messages call the spectra.
    """
    for kind, cl in cls.items():
        if kind[0] == kind[1]:
            _check_auto_spectrum(cl, kind, name, lmax)
    for kind in cls:
        if kind[0] != kind[1]:
            _check_cross_spectrum(cls, kind, name)

    matrices = stokes.matrix(cls, max(len(cl) for cl in cls.values()))
    diagonal_products = matrices.diagonal(0, 1, 2).prod(axis=1)
    correlation_determinants = safe_ratio(np.linalg.det(matrices), diagonal_products)
    is_impossible = correlation_determinants < _MIN_CORRELATION_DETERMINANT
    if is_impossible.any():
        raise InputError(
            f"{name} has a TE, TB and EB at l = {np.argmax(is_impossible)} that no sky can have together. "
            "Check their signs."
        )


def refuse_impossible_sky(sky: SkyModel, lmax: int, key: str, remedy: str) -> None:
    """Refuse the setting `key` if the spectra of all the channels together are not positive semi-definite."""
    clash = sky.impossibility(lmax)
    if clash is not None:
        ell, pairs = clash
        raise InputError(
            f"{key}: no sky has these spectra. At l = {ell}, those of {', '.join(pairs)} are not positive "
            f"semi-definite. {remedy}"
        )
