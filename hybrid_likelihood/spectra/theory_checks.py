"""Checks that a user's theory is C_l from l = 0, with the CMB in uK^2, by comparing it with the fiducial.

A theory may be as far from the fiducial as it likes. It is refused only if reading it in another convention brings it
close to the fiducial: as D_l, in another unit, or from l = 2. Toy spectra, which are power laws, are let through.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .bandpass import T_CMB
from .channels import UNNAMED, Spectrum
from .power_laws import power_law_misfit
from .theory import Theory, dl_factor, key_of, keys_of, without_units


class _Unit(NamedTuple):
    """A unit in which the CMB's spectra are often given by mistake."""

    name: str
    in_uk2: float
    tolerance: float  # read in this unit, a theory must be within this factor of the fiducial to be refused


# No sky is 1e-10 of the fiducial, whereas a scan in amplitude may pass through 1e-6. So mK^2 has the least tolerance.
_MILLIKELVIN = _Unit("mK^2", 1e6, 3.0)
_UNITS = (_MILLIKELVIN, _Unit("K^2", 1e12, 100.0), _Unit("units of T_CMB^2 (dimensionless)", (1e6 * T_CMB) ** 2, 100.0))
# No other unit fits a theory whose ratio to the fiducial is above this.
_OTHER_UNIT_BELOW_RATIO = 1e-4

# The tolerance for D_l in the right unit. A galaxy bias that is twice the fiducial's gives a factor of 4.
_DL_TOLERANCE = 5.0
# A theory is never examined for being D_l if its ratio to the fiducial is below this.
_DL_ABOVE_RATIO = 1.5
# A reading fits only if ln(theory / fiducial) scatters by less than this about its mean. l^2 itself gives 0.8.
_MAX_SCATTER = 0.7
# To be taken for D_l, a theory must scatter this many times less as D_l than as C_l.
_DL_PREFERENCE = 2.0
# Above this ratio to the fiducial, any gain in scatter will do. For BB the ratio takes an r of about 10.
_IMPLAUSIBLE_RATIO = 300.0
# The form and the unit are judged at least up to this multipole, above reionisation's bump, if the spectra go so far.
_ABOVE_REIONISATION = 100
# A judgement needs this many multipoles. A long spectrum is sampled at about the second number.
_MIN_MULTIPOLES = 8
_SAMPLED_MULTIPOLES = 48

# An array that is shifted by 2 in l shows it below this multipole.
_LOW_LMAX = 30
# How many times better the low multipoles must follow the fiducial if the array starts at l = 2. Codes for the CMB give
# zero at l = 0 and 1, so little more evidence is needed. Codes for other tracers do not.
_CMB_SHIFT_PREFERENCE = 1.5
_TRACER_SHIFT_PREFERENCE = 8.0
# C_2 / C_3 of the CMB is at most 2.1. A power law that is made finite at l = 0 falls faster there, or not at all.
_MIN_QUADRUPOLE_FALL = 1.02
_MAX_QUADRUPOLE_FALL = 2.2
# Two shapes are not alike if their ratio is steeper than l^0.7. A tilt of 1 would turn one toy spectrum into another.
_MAX_TILT = 0.7
# The most by which a toy spectrum departs from a power law, as a damped one does.
_TOY_MISFIT = 0.05
# The rounding error of a misfit.
_MISFIT_ROUNDING = 1e-6


class _Convention(NamedTuple):
    """A wrong convention: D_l, another unit, or both."""

    is_dl: bool
    unit: _Unit | None


def _shifted_misfit(cl: Array, shape: Array) -> float:
    """Measure how far an array is from a shape that starts at l = 2, if the array is read as starting there too."""
    ratio = cl[: len(shape)] / shape
    last_ell = len(ratio) + 1
    tilt = np.log(ratio[-1] / ratio[0]) / np.log(last_ell / 2)
    return power_law_misfit(ratio) if abs(tilt) < _MAX_TILT else np.inf


class _Reference:
    """The fiducial of one spectrum, as C_l from l = 0, against which arrays are judged up to `lmax`.

    `judges_fiducial` says that the arrays are themselves fiducials, which may be toys of any shape.
    """

    def __init__(self, spectrum: Spectrum, fiducial: Array, lmax: int, *, judges_fiducial: bool = False) -> None:
        self._spectrum = spectrum
        self._fiducial = fiducial
        self._judges_fiducial = judges_fiducial
        self._lmax = min(lmax, len(fiducial) - 1)
        # An array is first compared at one multipole, the pivot: the peak of |D_l| in the upper half of the range.
        upper_half = np.arange(self._lmax // 2 + 1, self._lmax + 1)
        self._pivot = int(upper_half[np.abs(fiducial[upper_half] * upper_half**2).argmax()])
        self._fiducial_at_pivot = float(fiducial[self._pivot])
        # A theory that is D_l has a ratio above this at the pivot, with a factor of 2 to spare.
        self._least_dl_ratio = max(float(dl_factor(self._pivot)) / (2 * _DL_TOLERANCE), _DL_ABOVE_RATIO)

    def check(self, key: str, cl: Array) -> None:
        """Refuse the array of a theory's `key` if it is this spectrum in another convention."""
        if len(cl) <= self._lmax or self._fiducial_at_pivot == 0:
            return
        ratio = float(cl[self._pivot]) / self._fiducial_at_pivot
        if ratio > self._least_dl_ratio or 0 < ratio < _OTHER_UNIT_BELOW_RATIO:
            self._check_form_and_unit(key, cl)
        self.check_start(f"The theory's '{key}'", cl)

    def check_start(self, name: str, cl: Array) -> None:
        """Refuse an array that starts at l = 2. The message calls it `name`."""
        if cl[0] == 0:
            return
        with np.errstate(all="ignore"):
            starts_at_two = self._starts_at_two(cl)
        if starts_at_two:
            raise InputError(
                f"{name} seems to start at l = 2: its first entry is {cl[0]:.3g}, and it has the shape of a sky "
                "if that entry is C_2. Give C_l from l = 0, as in np.r_[0, 0, cl]. If it does start at l = 0, set "
                "its first two entries, which are never used, to zero."
            )

    def _check_form_and_unit(self, key: str, cl: Array) -> None:
        with np.errstate(all="ignore"):
            convention = self._fitting_convention(cl)
            if convention is None:
                return
            # Without the second case, any flat spectrum would be the Sachs-Wolfe plateau's D_l in some unit.
            may_be_toy = cl[0] != 0 or (convention.is_dl and convention.unit is not None)
            if may_be_toy and self._is_toy(cl, convention.is_dl):
                return
        raise InputError(self._describe_mistake(key, cl, convention))

    def _fitting_convention(self, cl: Array) -> _Convention | None:
        """Find a wrong convention in which the array is close to the fiducial, if there is one."""
        ell = self._high_multipoles(cl)
        if len(ell) < _MIN_MULTIPOLES:
            return None
        log_ratios_as_cl = np.log(cl[ell] / self._fiducial[ell])
        log_ratios_as_dl = log_ratios_as_cl - np.log(dl_factor(ell))
        is_implausible = log_ratios_as_cl.mean() > np.log(_IMPLAUSIBLE_RATIO)
        preference = 1 if is_implausible else _DL_PREFERENCE
        is_dl = bool(preference * log_ratios_as_dl.std() < log_ratios_as_cl.std())
        log_ratios = log_ratios_as_dl if is_dl else log_ratios_as_cl
        if not log_ratios.std() < _MAX_SCATTER:  # written so that NaN fits nothing
            return None

        log_amplitude = log_ratios.mean()
        # The upper limit takes in l (l + 1) C_l too, which is D_l without its 2 pi.
        if is_dl and 1 / _DL_TOLERANCE < np.exp(log_amplitude) < 2 * np.pi * _DL_TOLERANCE:
            return _Convention(is_dl=True, unit=None)
        unit = self._fitting_unit(log_amplitude)
        return None if unit is None else _Convention(is_dl, unit)

    def _fitting_unit(self, log_amplitude: float) -> _Unit | None:
        """Find the unit, if any, that explains a theory whose mean ln(theory / fiducial) is `log_amplitude`."""
        if not self._spectrum.is_cmb:
            return None

        def log_mismatch(unit: _Unit) -> float:
            return float(abs(log_amplitude + np.log(unit.in_uk2)))

        unit = min(_UNITS, key=log_mismatch)
        may_be_faint = "b" in self._spectrum.kind  # as BB is, for a small r
        if unit == _MILLIKELVIN and may_be_faint:
            return None
        return unit if log_mismatch(unit) < np.log(unit.tolerance) else None

    def _high_multipoles(self, cl: Array) -> Array:
        """Choose evenly spaced multipoles, as far above reionisation's bump as can be, to judge the form and unit.

        Only those at which the array has the fiducial's sign are kept, and none if that is not most of them.
        """
        last = min(max(self._lmax, _ABOVE_REIONISATION), len(cl) - 1, len(self._fiducial) - 1)
        first = max(last // 4, 2)
        ell = np.arange(first, last + 1, 1 + last // _SAMPLED_MULTIPOLES)
        same_sign_ell = ell[cl[ell] * self._fiducial[ell] > 0]
        if 2 * len(same_sign_ell) > len(ell):
            return same_sign_ell
        return np.zeros(0, int)

    def _low_multipoles(self, cl: Array) -> slice:
        return slice(2, min(_LOW_LMAX + 1, len(cl), len(self._fiducial)))

    def _starts_at_two(self, cl: Array) -> bool:
        """Tell whether an array has a sky's shape if it is read from l = 2, and not if it is read from l = 0."""
        low = self._low_multipoles(cl)
        fiducial = self._fiducial[low]
        if len(fiducial) < _MIN_MULTIPOLES or cl[0] == cl[1] or not cl[0] / fiducial[0] > 0:
            return False
        misfit_from_two = _shifted_misfit(cl, fiducial)
        misfit_from_zero = power_law_misfit(cl[low] / fiducial)
        misfit_as_toy = power_law_misfit(cl[low], any_offset=True)
        preference = _CMB_SHIFT_PREFERENCE if self._spectrum.is_cmb else _TRACER_SHIFT_PREFERENCE
        fits_better_from_two = preference * misfit_from_two + _MISFIT_ROUNDING < misfit_from_zero
        fits_better_than_toy = misfit_from_two < misfit_as_toy + _MISFIT_ROUNDING
        if fits_better_from_two and fits_better_than_toy:
            return True

        # Another r or tau changes the shape of EE and BB at low l, so the fiducial is no guide to that shape.
        is_cmb_polarisation = self._spectrum.is_cmb and self._spectrum.kind in ("ee", "bb")
        if self._judges_fiducial or not is_cmb_polarisation:
            return False
        falls_as_a_sky = _MIN_QUADRUPOLE_FALL < cl[0] / cl[1] < _MAX_QUADRUPOLE_FALL and cl[1] > cl[2] > 0
        return bool(falls_as_a_sky and min(misfit_as_toy, misfit_from_zero) > _TOY_MISFIT)

    def _is_toy(self, cl: Array, is_dl: bool) -> bool:
        """Tell whether an array is a power law at least as nearly as it has the fiducial's shape, from l = 0 or 2."""
        low = self._low_multipoles(cl)
        shape = self._fiducial[low]
        if is_dl:
            shape = shape * dl_factor(np.arange(low.start, low.stop))
        misfit_to_beat = np.nanmin([_TOY_MISFIT, power_law_misfit(cl[low] / shape), _shifted_misfit(cl, shape)])
        return bool(power_law_misfit(cl[low], any_offset=True) < misfit_to_beat + _MISFIT_ROUNDING)

    def _describe_mistake(self, key: str, cl: Array, convention: _Convention) -> str:
        form = "C_l"
        remedies = []
        if convention.is_dl:
            form = "D_l = l (l + 1) C_l / 2 pi"
            remedies.append("divide it by l (l + 1) / 2 pi")
        if convention.unit is not None:
            form += f" in {convention.unit.name}"
            remedies.append(f"multiply it by {convention.unit.in_uk2:.5g}")
        wanted = "C_l in uK^2" if self._spectrum.is_cmb else "C_l"
        return (
            f"The theory's '{key}' seems to be {form}: it is {cl[self._pivot]:.3g} at l = {self._pivot}, where the "
            f"fiducial's C_l is {self._fiducial_at_pivot:.3g}. Give {wanted} from l = 0: {', and '.join(remedies)}."
        )


def refuse_late_start(kind: str, cl: Array, sky: Array) -> None:
    """Refuse a user's fiducial `cl` for the CMB's spectrum `kind` if it starts at l = 2.

    It is judged against `sky`, the real sky's C_l of that kind from l = 0.
    """
    reference = _Reference(Spectrum(UNNAMED, UNNAMED, kind), sky, _LOW_LMAX, judges_fiducial=True)
    reference.check_start(f"'{kind}'", cl)


class ConventionCheck:
    """Call this with a theory, to refuse it if it is the fiducial's kind of sky in another convention.

    An ordinary theory costs two look-ups for each spectrum, so the check can run at every step of a chain.

    Parameters
    ----------
    fiducial : mapping of (n_ell,) arrays
        C_l from l = 0, in our units.
    spectra : collection of Spectrum
        The spectra to check.
    lmax : int
        Arrays are judged up to this multipole. Shorter ones are let through, for `theory.completed` to refuse.
    """

    def __init__(self, fiducial: Theory, spectra: Collection[Spectrum], lmax: int) -> None:
        self._fiducial = fiducial
        self._spectra = list(spectra)
        self._lmax = lmax
        # A dict, and not `functools.cache`, so that the likelihood that holds this check can be pickled.
        self._references_by_keys: dict[tuple[str, ...], dict[str, _Reference]] = {}

    def _make_references(self, keys: tuple[str, ...]) -> dict[str, _Reference]:
        """Make a reference for each of a theory's keys that gives one of the spectra, if the fiducial has it too."""
        references = {}
        for spectrum, key in zip(self._spectra, keys_of(keys, self._spectra), strict=True):
            if key is None or key in references:
                continue
            fiducial_key = key if key in self._fiducial else key_of(self._fiducial, spectrum)
            if fiducial_key is not None:
                references[key] = _Reference(spectrum, self._fiducial[fiducial_key], self._lmax)
        return references

    def __call__(self, theory: Theory) -> None:
        """Check a theory. Faults of type and shape are left to `theory.completed`."""
        if not isinstance(theory, Mapping):
            return
        theory = without_units(theory, self._spectra)
        keys = tuple(theory)
        if keys not in self._references_by_keys:
            self._references_by_keys[keys] = self._make_references(keys)
        for key, reference in self._references_by_keys[keys].items():
            cl = np.asarray(theory[key], float)
            if cl.ndim == 1:
                reference.check(key, cl)
