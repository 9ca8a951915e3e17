"""Whether a fiducial is in the form and the unit that it is read in, and whether any sky could have it."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...io.tables.spectra import Spectra
from ...io.units import IN_UK, T_CMB_UK
from ...remarks import warn
from ...spectra.theory import dl_factor
from ...sphere.stokes import Stokes

_OTHER_FORM = 1.2  # the slope of ln(ratio) in ln l, which is 2 for D_l read as C_l
_OTHER_UNIT = 1e3
_ALIKE_IN_LEVEL, _ALIKE_IN_SHAPE = np.log(3), 0.3  # the mean and the rms of ln(ratio), between plausible skies


def _is_the_sky_misread(ratio: Array, ell: Array) -> bool:
    """Whether some other form or unit would make a spectrum, with this ratio to the sky's, like the sky's."""
    for form, unit in product((1, 1 / dl_factor(ell), dl_factor(ell)), (*IN_UK.values(), T_CMB_UK)):
        logs = np.log(ratio * form * unit**2)
        if abs(logs.mean()) < _ALIKE_IN_LEVEL and logs.std() < _ALIKE_IN_SHAPE:
            return True
    return False


def _doubt(spectra: Spectra, name: str, ratio: Array, ell: Array) -> str | None:
    slope = np.polyfit(np.log(ell), np.log(ratio), 1, w=ell**-0.5)[0]
    if spectra.assumed_form and slope * (1 if spectra.assumed_form == "cl" else -1) > _OTHER_FORM:
        words = ("D_l = l (l + 1) C_l / 2 pi", "C_l") if spectra.assumed_form == "dl" else ("C_l", "D_l")
        return (
            f"{spectra.name} should hold {words[0]}, but its {name.upper()} has the shape of {words[1]}. "
            f"Say which by adding 'holds: cl' or 'holds: dl' beside its {'file' if spectra.is_file else 'spectra'}."
        )
    if spectra.assumed_unit and not 1 / _OTHER_UNIT < np.median(ratio) < _OTHER_UNIT:
        return (
            f"{spectra.name} has D_l = {spectra.cl[name][9] * dl_factor(9):.3g} at l = 9, which is "
            f"{np.median(ratio):.1g} times the sky's in uK^2. Add its unit: 'unit: K', mK, uK or dimensionless."
        )
    return None


def check_conventions(spectra: Spectra, name: str, sky: Array) -> None:
    """Hold a spectrum that does not state its form or its unit against the real sky's.

    Arrays may well hold a toy model, so they are refused only if they are the real sky in another convention.
    """
    cl = spectra.cl[name][: len(sky)]
    ratio, ell = safe_ratio(cl, sky[: len(cl)])[2:], np.arange(2, len(cl))
    if len(ratio) < 8 or not (ratio > 0).all() or not (doubt := _doubt(spectra, name, ratio, ell)):
        return
    if spectra.is_file or _is_the_sky_misread(ratio, ell):
        raise InputError(doubt)
    warn(f"fiducial: {doubt}")


def check_possible(cl: Mapping[str, Array], stokes: Stokes, name: str, lmax: int) -> None:
    """Refuse spectra that are not positive."""
    for key, values in cl.items():
        bad = np.flatnonzero(values[2 : lmax + 1] <= 0 if key in ("tt", "ee") else values[2:] < 0)
        if key[0] == key[1] and (bad.size or (bad := np.flatnonzero(values[2:] < 0)).size):
            raise InputError(
                f"{name} has {key.upper()} = {values[bad[0] + 2]:g} at l = {bad[0] + 2}. Give a smooth, positive "
                "theory."
            )
    for x, y in ((key[0], key[1]) for key in cl if key[0] != key[1]):
        if (bad := np.flatnonzero(cl[x + y] ** 2 > 1.000001 * cl[x + x] * cl[y + y])).size:
            cross, first, second = ((a + b).upper() for a, b in ((x, y), (x, x), (y, y)))
            raise InputError(
                f"{name} has {cross}^2 above {first} {second} at l = {bad[0]}, as no sky can. Check the order of its "
                "columns."
            )
    matrices = stokes.matrix(cl, max(map(len, cl.values())))
    volumes = matrices.diagonal(0, 1, 2).prod(axis=1)
    if (bad := np.flatnonzero(safe_ratio(np.linalg.det(matrices), volumes) < -1e-5)).size:
        raise InputError(
            f"{name} has a TE, TB and EB at l = {bad[0]} that no sky can have together. Check their signs."
        )
