"""The multipoles that a user wants of each spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from ..errors import InputError, under
from .bands import Bands
from .channels import Selector, Spectrum

# The monopole and the dipole are never estimated.
_LOWEST_MULTIPOLE = 2


def multipole(key: str, value: object) -> int | None:
    """Check a user's limit on l, which the message calls `key`, and return it as an integer. None is no limit."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer() or value < 0:
        raise InputError(f"{key} is {value!r}. Give a whole multipole, such as 30, or leave it out.")
    return int(float(value))


class Limit(NamedTuple):
    """The lowest and highest multipole of the spectra that a selector picks. None is no limit."""

    selector: Selector
    lmin: int | None
    lmax: int | None


def _read_range(value: object) -> tuple[int | None, int | None]:
    """Read lmin and lmax from {lmin: 30, lmax: 500}, either half of that, or [30, 500]. "none" keeps no multipole."""
    if value is False or (isinstance(value, str) and value.strip().lower() == "none"):
        return None, 0
    bounds = {}
    if isinstance(value, list | tuple) and len(value) == 2:
        bounds = {"lmin": value[0], "lmax": value[1]}
    elif isinstance(value, Mapping):
        bounds = {str(key).lower(): bound for key, bound in value.items()}
    if not bounds or not bounds.keys() <= {"lmin", "lmax"}:
        raise InputError(f"{value!r:.60} is not a range. Give {{lmin: 30, lmax: 500}}, one of the two, or none.")

    lmin = multipole("lmin", bounds.get("lmin"))
    lmax = multipole("lmax", bounds.get("lmax"))
    if lmin is not None and lmax is not None and lmin > lmax:
        raise InputError(f"lmin is {lmin}, above lmax = {lmax}. Swap them.")
    return lmin, lmax


@dataclass(frozen=True)
class Ranges:
    """Limits on the multipoles of spectra. A spectrum obeys all the limits that pick it."""

    limits: tuple[Limit, ...] = ()

    @classmethod
    def parse(cls, setting: object, channels: Sequence[str], kinds: Sequence[str]) -> "Ranges":
        """Read a setting such as {"ee": {"lmax": 500}, "100 x 143": "none"}, for these channels and kinds."""
        if setting is None:
            return cls()
        if not isinstance(setting, Mapping):
            raise InputError(f"ranges is {setting!r:.60}. Give a range for each name, as in {{ee: {{lmax: 500}}}}.")
        limits = []
        for key, value in setting.items():
            with under(f"ranges: {key}"):
                selector = Selector.parse(key, channels, kinds)
                lmin, lmax = _read_range(value)
            limits.append(Limit(selector, lmin, lmax))
        return cls(tuple(limits))

    def within(self, lmin: int | None, lmax: int | None) -> "Ranges":
        """Return these ranges with a further limit on every spectrum."""
        return Ranges((*self.limits, Limit(Selector(), lmin, lmax)))

    def of(self, spectrum: Spectrum, lmax: int) -> tuple[int, int]:
        """Return a spectrum's first and last multipole, up to `lmax`. If none is wanted, first exceeds last."""
        first = _LOWEST_MULTIPOLE
        last = lmax
        for limit in self.limits:
            if not limit.selector.matches(spectrum):
                continue
            if limit.lmin is not None:
                first = max(first, limit.lmin)
            if limit.lmax is not None:
                last = min(last, limit.lmax)
        return first, last

    def span(self, spectrum: Spectrum, bands: Bands) -> range:
        """Return the indices of the bands that lie wholly in a spectrum's range."""
        lmin, lmax = self.of(spectrum, bands.lmax)
        indices = bands.within(lmin, lmax)
        if indices.size == 0:
            return range(0)
        return range(indices[0], indices[-1] + 1)
