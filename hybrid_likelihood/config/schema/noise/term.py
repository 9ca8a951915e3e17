"""The interface of a noise term: one additive part of a map's noise.

To add a term, write a subclass of `NoiseTerm` in a file of its own, and name it among the bases of `NoiseSettings`.
The estimators, the simulations and the stored operators' check then all know of it. Maps of counts have Poisson noise
alone, and refuse every term.
"""

from typing import Protocol

from ....arrays import Array
from ....noise.forms import Noise
from ....sphere.pixels.grids import PixelGrid
from ...sections import Section
from ..files import MapFile
from ..spectra import SpectrumFile


class NoisyField(Protocol):
    """What a term can ask about the field whose noise it describes: T or another scalar, or Q and U together."""

    @property
    def spin(self) -> int:
        """0 or 2."""

    @property
    def nrows(self) -> int:
        """The rows of the field's spectra: 1 for spin 0, and 2 (E and B) for spin 2."""

    @property
    def is_cmb(self) -> bool:
        """Whether the field is in uK. Other tracers have no unit."""

    @property
    def grid(self) -> PixelGrid:
        """The pixels that are analysed, in the map's own coordinates."""

    @property
    def file_nside(self) -> int:
        """The nside of the map's file. It is above `grid.nside` if the map is averaged down."""

    @property
    def mask(self) -> Array:
        """The field's mask, (npix,)."""

    @property
    def hits(self) -> Array | None:
        """The `hits` of each pixel over their mean, (npix,), if the settings give any."""

    @property
    def lmax(self) -> int:
        """The last multipole of a noise spectrum."""

    def variance_factor(self) -> float:
        """The factor on a stated variance: 2 for Q and U where the setting is that of T, and else 1."""

    def averaging_window(self) -> Array:
        """What averaging the file's pixels into the grid's multiplies a_lm by, (lmax + 1,)."""

    def read_map(self, file: MapFile) -> Array:
        """A map of one column, averaged or copied into the grid's pixels, (npix,)."""

    def read_variances(self) -> Noise:
        """The white noise that the `variance` or `inverse_variance` file gives."""

    def read_spectrum(self, file: SpectrumFile) -> Array:
        """A table's N_l, (nrows, lmax + 1), in uK^2 sr for the CMB."""

    def record(self, name: str, value: object) -> None:
        """Note a further value that the noise depends on, so that operators made with another are refused."""


class NoisyMap(Protocol):
    """What a term can ask about a whole map."""

    def read_covariance(self, file: MapFile) -> Array:
        """A file's covariance between all the map's values, (nrows npix, nrows npix)."""


class NoiseTerm(Section):
    """One additive part of the noise. Its attributes are its keys under `noise`, and each needs a default.

    A term overrides one of the two methods, and gives no noise when its keys are absent. Its keys are recorded for it,
    and so are the maps and tables that it reads through the field.

    A term with an amplitude of its own multiplies its variance by `field.variance_factor()`, since Q and U have twice
    the variance of T. If the map is averaged down, a spectrum is also multiplied by `field.averaging_window() ** 2`.
    """

    def field_noise(self, field: NoisyField, earlier: Noise) -> Noise:
        """The term's own noise in one field. `earlier` is the sum of the terms that come before it."""
        return Noise()

    def dense_noise(self, observed: NoisyMap) -> Array | None:
        """The term's covariance between all the values of a map, (nrows npix, nrows npix), one row after another."""
        return None
