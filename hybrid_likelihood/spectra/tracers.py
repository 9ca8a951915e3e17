"""What a channel traces: the CMB, or large-scale structure."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..sphere.stokes import STOKES, Stokes

CMB = "cmb"
#: The key of the tracers in an estimate's metadata.
TRACERS_KEY = "tracers"
#: A flag in a stored tracer, which says that its redshifts keep the edges of any histogram. Without the flag, they may
#: be the middles of the histogram's bins.
KEEPS_EDGES = "keeps_edges"


@dataclass(frozen=True)
class Tracer:
    """What a channel's maps measure. The estimators need only `kind`, and the other attributes are for the theory.

    Attributes
    ----------
    kind
        "cmb", "counts", "density", "convergence" or "shear".
    z, n
        Redshifts, and dN/dz at each. The distribution is interpolated between them, and is zero outside them.
    lenses_cmb
        Whether the source of a convergence is the CMB.
    bias
        The linear galaxy bias.
    magnification
        The slope s = d log10 N / dm of the number counts. Magnification has no effect at s = 0.4.
    """

    kind: str = CMB
    z: tuple[float, ...] = ()
    n: tuple[float, ...] = ()
    lenses_cmb: bool = False
    bias: float | None = None
    magnification: float | None = None

    @property
    def is_cmb(self) -> bool:
        return self.kind == CMB

    @property
    def is_clustering(self) -> bool:
        """Whether the maps measure the galaxies' overdensity."""
        return self.kind in ("counts", "density")

    @property
    def mean_redshift(self) -> float:
        return float(np.trapezoid(np.multiply(self.z, self.n), self.z) / np.trapezoid(self.n, self.z))

    def stokes(self, cmb: Stokes) -> Stokes:
        """Return the rows of the tracer's maps, given those of the CMB's. The shear takes the place of Q and U."""
        if self.is_cmb:
            return cmb
        return STOKES["QU"] if self.kind == "shear" else STOKES["T"]

    def row_names(self, stokes: Stokes) -> tuple[str, ...]:
        """Name each row of a map with the rows `stokes`, for messages and plots."""
        if self.is_cmb:
            return tuple(stokes.name)
        if self.kind == "shear":
            return ("shear 1", "shear 2")
        return (self.kind,)

    def field_name(self, stokes: Stokes, rows: slice) -> str:
        """Name the field that fills some rows of a map, for messages and plots: "T", "QU" or the tracer's kind."""
        return stokes.name[rows] if self.is_cmb else self.kind

    def as_json(self) -> dict[str, Any]:
        """Return the tracer in the plain types in which it is stored."""
        return asdict(self) | {"z": list(self.z), "n": list(self.n), KEEPS_EDGES: True}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Tracer":
        """Rebuild a tracer from the result of `as_json`."""
        attributes = {key: value for key, value in stored.items() if key != KEEPS_EDGES}
        attributes["z"] = tuple(stored["z"])
        attributes["n"] = tuple(stored["n"])
        return cls(**attributes)
