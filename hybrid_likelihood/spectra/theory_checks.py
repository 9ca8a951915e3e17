"""Whether a user's theory is C_l from l = 0, with the CMB in uK^2, judged by the fiducial.

A theory may be as far from the fiducial as it likes. It is refused only if reading it in another convention brings it
close to the fiducial: as D_l, in another unit, or from l = 2.
"""

from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .channels import UNNAMED, Spectrum
from .theory import Theory, dl_factor, key_of, keys_of, without_units

# Each other unit of the CMB's spectra: its size in uK^2, and the factor within which the theory must then be of the
# fiducial. No sky is 1e-10 of the fiducial, whereas a scan in amplitude may pass through 1e-6.
_UNITS = {"mK^2": (1e6, 3.0), "K^2": (1e12, 100.0), "units of T_CMB^2 (dimensionless)": (2.7255e6**2, 100.0)}
_FORM_FACTOR = 5.0  # the same for D_l in uK^2: a galaxy bias that is twice the fiducial's gives 4
_LEAST_RATIO = 1e-4  # to the fiducial, above which no other unit fits
_MOST_SCATTER = 0.7  # of ln(theory / fiducial) about its mean; l^2 itself gives 0.8
_FORM_PREFERENCE = 2.0  # how many times less that scatter must be as D_l than as C_l
_IMPLAUSIBLE_RATIO = (
    300.0  # to the fiducial, above which any gain in scatter will do. For BB it takes an r of about 10.
)

# How many times better the low multipoles must follow the fiducial if the array starts at l = 2. Codes for the CMB give
# zero at l = 0 and 1, so little more evidence is needed. Codes for other tracers do not.
_CMB_PREFERENCE, _TRACER_PREFERENCE = 1.5, 8.0
# C_2 / C_3 of the CMB is at most 2.1. A power law that is made finite at l = 0 falls faster there, or not at all.
_QUADRUPOLE_FALL = (1.02, 2.2)
_ABOVE_REIONISATION = 100  # the form and the unit are judged at least this far, if the spectra go so far
_LOW_LMAX = 30  # a shift by 2 shows below this
_MOST_TILT = 0.7  # n of the ratio l^n to the fiducial; 1 would turn one toy spectrum into another
_LEAST_MULTIPOLES, _MOST_MULTIPOLES = 8, 48  # that are compared
_OFFSETS = np.r_[0, 0.5, 1, 2, np.geomspace(0.1, 100, 100)]  # l_0, of the toy spectra (l + l_0)^n
_TOY_MISFIT = 0.05  # the most by which a toy spectrum departs from such a power law, as a damped one does
_ROUNDING = 1e-6  # of an rms of logarithms


@cache
def _power_laws(count: int) -> tuple[Array, Array]:
    """For l = 2 to count + 1: weights with a norm of 1, and the weighted ln(l + l_0) for each offset, (offsets, l).

    The weights favour the lowest multipoles. Each row has a norm of 1, and is orthogonal to the weights.
    """
    ell = np.arange(2, count + 2)
    weights = 1 / ell / np.linalg.norm(1 / ell)
    slopes = np.log(ell + _OFFSETS[:, None]) * weights
    slopes -= np.outer(slopes @ weights, weights)
    return weights, slopes / np.linalg.norm(slopes, axis=1, keepdims=True)


def _misfit(values: Array, *, any_offset: bool = False) -> float:
    """The weighted rms of ln|values|, which start at l = 2, about the best power law A l^n or A (l + l_0)^n."""
    weights, slopes = _power_laws(len(values))
    logs = np.log(np.abs(values)) * weights
    logs -= (logs @ weights) * weights
    explained = np.abs(slopes @ logs).max() if any_offset else slopes[0] @ logs
    return float(abs(logs @ logs - explained**2) ** 0.5)


def _misfit_from_two(cl: Array, shape: Array) -> float:
    """`_misfit` between an array, read from l = 2, and a shape that starts there. A steep tilt is no likeness."""
    ratio = cl[: len(shape)] / shape
    tilt = np.log(ratio[-1] / ratio[0]) / np.log((len(ratio) + 1) / 2)
    return _misfit(ratio) if abs(tilt) < _MOST_TILT else np.inf


class _Reference:
    """One spectrum's fiducial, C_l from l = 0, to hold theories against up to `lmax`."""

    def __init__(self, spectrum: Spectrum, fiducial: Array, lmax: int, *, is_for_theories: bool = True) -> None:
        self._spectrum, self._fiducial = spectrum, fiducial
        self._is_for_theories = is_for_theories  # or else for a fiducial, which may be any toy
        self._lmax = min(lmax, len(fiducial) - 1)
        upper_half = np.arange(self._lmax // 2 + 1, self._lmax + 1)
        self._pivot = int(upper_half[np.abs(fiducial[upper_half] * upper_half**2).argmax()])
        self._at_pivot = float(fiducial[self._pivot])
        # A theory that is D_l has a ratio above this at the pivot, with a factor of 2 to spare.
        self._most_ratio = max(float(dl_factor(self._pivot)) / (2 * _FORM_FACTOR), 1.5)

    def _high_multipoles(self, cl: Array) -> Array:
        """Evenly spaced ones, as far above reionisation's bump as they can be, with the fiducial's sign."""
        last = min(max(self._lmax, _ABOVE_REIONISATION), len(cl) - 1, len(self._fiducial) - 1)
        ell = np.arange(max(last // 4, 2), last + 1, 1 + last // _MOST_MULTIPOLES)
        same_sign = ell[cl[ell] * self._fiducial[ell] > 0]
        return same_sign if 2 * len(same_sign) > len(ell) else ell[:0]

    def _low_multipoles(self, cl: Array) -> slice:
        return slice(2, min(_LOW_LMAX + 1, len(cl), len(self._fiducial)))

    def _starts_at_two(self, cl: Array) -> bool:
        """Whether the array's shape is the fiducial's from l = 2, better than it is from l = 0 or is a toy's."""
        low = self._low_multipoles(cl)
        fiducial = self._fiducial[low]
        if len(fiducial) < _LEAST_MULTIPOLES or cl[0] == cl[1] or not cl[0] / fiducial[0] > 0:
            return False
        from_two = _misfit_from_two(cl, fiducial)
        preference = _CMB_PREFERENCE if self._spectrum.is_cmb else _TRACER_PREFERENCE
        from_zero = _misfit(cl[low] / fiducial)
        as_toy = _misfit(cl[low], any_offset=True)
        if preference * from_two + _ROUNDING < from_zero and from_two < as_toy + _ROUNDING:
            return True
        # Another r or tau changes the shape at low l, so the fiducial is no guide to it.
        is_polarised = self._spectrum.is_cmb and self._spectrum.kind in ("ee", "bb") and self._is_for_theories
        falls_as_a_sky = _QUADRUPOLE_FALL[0] < cl[0] / cl[1] < _QUADRUPOLE_FALL[1] and cl[1] > cl[2] > 0
        return bool(is_polarised and falls_as_a_sky and min(as_toy, from_zero) > _TOY_MISFIT)

    def _is_toy(self, cl: Array, is_dl: bool) -> bool:
        """Whether the array is a power law at least as nearly as it has the fiducial's shape from l = 0 or from 2."""
        low = self._low_multipoles(cl)
        shape = self._fiducial[low] * (dl_factor(np.arange(low.start, low.stop)) if is_dl else 1)
        misfit = np.nanmin([_TOY_MISFIT, _misfit(cl[low] / shape), _misfit_from_two(cl, shape)])
        return bool(_misfit(cl[low], any_offset=True) < misfit + _ROUNDING)

    def _other_convention(self, cl: Array) -> tuple[bool, str | None] | None:
        """Whether the array is D_l, and its unit if that is not the right one; or None if no such reading fits."""
        ell = self._high_multipoles(cl)
        if len(ell) < _LEAST_MULTIPOLES:
            return None
        as_cl = np.log(cl[ell] / self._fiducial[ell])
        as_dl = as_cl - np.log(dl_factor(ell))
        preference = 1 if as_cl.mean() > np.log(_IMPLAUSIBLE_RATIO) else _FORM_PREFERENCE
        is_dl = bool(preference * as_dl.std() < as_cl.std())
        logs = as_dl if is_dl else as_cl
        if not logs.std() < _MOST_SCATTER:
            return None
        level = logs.mean()
        # The upper limit takes in l (l + 1) C_l too.
        if is_dl and 1 / _FORM_FACTOR < np.exp(level) < 2 * np.pi * _FORM_FACTOR:
            return True, None
        unit = min(_UNITS, key=lambda name: abs(level + np.log(_UNITS[name][0])))
        size, factor = _UNITS[unit]
        may_be_faint = unit == "mK^2" and self._spectrum.kind not in ("tt", "te", "et", "ee")  # as BB is, for a small r
        if self._spectrum.is_cmb and not may_be_faint and abs(level + np.log(size)) < np.log(factor):
            return is_dl, unit
        return None

    def check(self, key: str, cl: Array) -> None:
        """Refuse the array of a theory's key if it is this spectrum in another convention."""
        if len(cl) <= self._lmax or not self._at_pivot:
            return
        ratio = float(cl[self._pivot]) / self._at_pivot
        has_monopole = cl[0] != 0
        is_far = ratio > self._most_ratio or 0 < ratio < _LEAST_RATIO
        if not (is_far or has_monopole):
            return
        with np.errstate(all="ignore"):
            convention = self._other_convention(cl) if is_far else None
            if convention is not None:
                is_dl, unit = convention
                # Otherwise any flat spectrum would be the Sachs-Wolfe plateau's D_l in some unit.
                may_be_toy = has_monopole or (is_dl and unit is not None)
                if not (may_be_toy and self._is_toy(cl, is_dl)):
                    raise self._misread(key, cl, is_dl, unit)
        self.check_start(f"The theory's '{key}'", cl)

    def check_start(self, name: str, cl: Array) -> None:
        """Refuse an array that starts at l = 2."""
        with np.errstate(all="ignore"):
            if cl[0] != 0 and self._starts_at_two(cl):
                raise InputError(
                    f"{name} seems to start at l = 2: its first entry is {cl[0]:.3g}, and it has the shape of a sky "
                    "if that entry is C_2. Give C_l from l = 0, as in np.r_[0, 0, cl]. If it does start at l = 0, set "
                    "its first two entries, which are never used, to zero."
                )

    def _misread(self, key: str, cl: Array, is_dl: bool, unit: str | None) -> InputError:
        form = "D_l = l (l + 1) C_l / 2 pi" if is_dl else "C_l"
        steps = ["divide it by l (l + 1) / 2 pi"] if is_dl else []
        if unit is not None:
            form += f" in {unit}"
            steps.append(f"multiply it by {_UNITS[unit][0]:.5g}")
        wanted = "C_l in uK^2" if self._spectrum.is_cmb else "C_l"
        return InputError(
            f"The theory's '{key}' seems to be {form}: it is {cl[self._pivot]:.3g} at l = {self._pivot}, where the "
            f"fiducial's C_l is {self._at_pivot:.3g}. Give {wanted} from l = 0: {', and '.join(steps)}."
        )


def refuse_late_start(kind: str, cl: Array, sky: Array) -> None:
    """Refuse an array of one of the CMB's spectra that starts at l = 2, as judged by the real `sky`'s C_l."""
    _Reference(Spectrum(UNNAMED, UNNAMED, kind), sky, _LOW_LMAX, is_for_theories=False).check_start(f"'{kind}'", cl)


class ConventionCheck:
    """Refuses theories of some `spectra` that are the `fiducial`'s kind of sky in another convention.

    Theories are judged up to `lmax`, which they must reach. An ordinary one costs two look-ups for each spectrum.
    """

    def __init__(self, fiducial: Theory, spectra: Collection[Spectrum], lmax: int) -> None:
        self._fiducial, self._lmax = fiducial, lmax
        self._spectra = list(spectra)
        self._by_keys: dict[tuple[str, ...], dict[str, _Reference]] = {}

    def _references(self, keys: tuple[str, ...]) -> dict[str, _Reference]:
        """For each key of a theory that is used, and that the fiducial has."""
        if keys not in self._by_keys:
            references = {}
            for spectrum, key in zip(self._spectra, keys_of(keys, self._spectra), strict=True):
                fiducial_key = key if key in self._fiducial else key_of(self._fiducial, spectrum)
                if key is not None and key not in references and fiducial_key is not None:
                    references[key] = _Reference(spectrum, self._fiducial[fiducial_key], self._lmax)
            self._by_keys[keys] = references
        return self._by_keys[keys]

    def __call__(self, theory: Theory) -> None:
        """Faults of type and shape are left to `completed`."""
        if not isinstance(theory, Mapping):
            return
        theory = without_units(theory, self._spectra)
        for key, reference in self._references(tuple(theory)).items():
            cl = np.asarray(theory[key], float)
            if cl.ndim == 1:
                reference.check(key, cl)
