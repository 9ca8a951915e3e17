"""The multipoles that are wanted of each spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from ..errors import InputError, under
from .bands import Bands
from .channels import Selector, Spectrum


def multipole(key: str, value: object) -> int | None:
    """A user's limit on l, which may be absent."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer() or value < 0:
        raise InputError(f"{key} is {value!r}. Give a whole multipole, such as 30, or leave it out.")
    return int(float(value))


def _limits(value: object) -> tuple[int | None, int | None]:
    if value is False or (isinstance(value, str) and value.strip().lower() == "none"):
        return None, 0
    if isinstance(value, list | tuple) and len(value) == 2:
        value = {"lmin": value[0], "lmax": value[1]}
    given = {str(key).lower(): item for key, item in value.items()} if isinstance(value, Mapping) else {}
    if not given or not given.keys() <= {"lmin", "lmax"}:
        raise InputError(f"{value!r:.60} is not a range. Give {{lmin: 30, lmax: 500}}, one of the two, or none.")
    lmin, lmax = (multipole(key, given.get(key)) for key in ("lmin", "lmax"))
    if lmin is not None and lmax is not None and lmin > lmax:
        raise InputError(f"lmin is {lmin}, above lmax = {lmax}. Swap them.")
    return lmin, lmax


@dataclass(frozen=True)
class Ranges:
    """Limits on l, each for the spectra that its selector picks. All that apply to a spectrum hold at once."""

    limits: tuple[tuple[Selector, int | None, int | None], ...] = ()

    @classmethod
    def parse(cls, given: object, channels: Sequence[str], kinds: Sequence[str]) -> "Ranges":
        """From a mapping such as {"ee": {"lmax": 500}, "100 x 143": "none"}."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"ranges is {given!r:.60}. Give a range for each name, as in {{ee: {{lmax: 500}}}}.")
        limits = []
        for key, value in (given or {}).items():
            with under(f"ranges: {key}"):
                limits.append((Selector.parse(key, channels, kinds), *_limits(value)))
        return cls(tuple(limits))

    def within(self, lmin: int | None, lmax: int | None) -> "Ranges":
        """With a further limit on every spectrum."""
        return Ranges((*self.limits, (Selector(), lmin, lmax)))

    def of(self, spectrum: Spectrum, lmax: int) -> tuple[int, int]:
        """A spectrum's first and last multipole, up to `lmax`. The last is below the first if none is wanted."""
        own = [(low, high) for selector, low, high in self.limits if selector.matches(spectrum)]
        lows, highs = [low for low, _ in own if low is not None], [high for _, high in own if high is not None]
        return max([2, *lows]), min([lmax, *highs])

    def span(self, spectrum: Spectrum, bands: Bands) -> range:
        """The numbers of the bands that lie wholly in a spectrum's range."""
        numbers = bands.within(*self.of(spectrum, bands.lmax))
        return range(numbers[0], numbers[-1] + 1) if numbers.size else range(0)
