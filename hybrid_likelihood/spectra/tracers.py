"""What a channel traces: the CMB, or large-scale structure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..sphere.stokes import STOKES, Stokes

CMB = "cmb"
KEY = "tracers"  # in the metadata
# In a stored tracer: its points keep the edges of any histogram. Without it, they may be the middles of bins.
KEEPS_EDGES = "keeps_edges"


@dataclass(frozen=True)
class Tracer:
    """All but `kind` is for the theory alone."""

    kind: str = CMB  # or counts, density, convergence or shear
    z: tuple[float, ...] = ()
    n: tuple[float, ...] = ()  # dN / dz, which is interpolated between the points and is zero outside them
    lenses_cmb: bool = False  # whether a convergence's source is the CMB
    bias: float | None = None
    magnification: float | None = None  # s = d log10 N / dm, which has no effect at 0.4

    @property
    def is_cmb(self) -> bool:
        return self.kind == CMB

    @property
    def is_clustering(self) -> bool:
        return self.kind in ("counts", "density")

    def stokes(self, cmb: Stokes) -> Stokes:
        """The rows of its maps, given those of the CMB's. The shear's two components take the place of Q and U."""
        return cmb if self.is_cmb else STOKES["QU" if self.kind == "shear" else "T"]

    def row_names(self, stokes: Stokes) -> tuple[str, ...]:
        """As messages and plots give them."""
        return tuple(stokes.name) if self.is_cmb else ("shear 1", "shear 2") if self.kind == "shear" else (self.kind,)

    def field_name(self, stokes: Stokes, rows: slice) -> str:
        return stokes.name[rows] if self.is_cmb else self.kind

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"z": list(self.z), "n": list(self.n), KEEPS_EDGES: True}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Tracer":
        fields = {key: value for key, value in stored.items() if key != KEEPS_EDGES}
        return cls(**{**fields, "z": tuple(stored["z"]), "n": tuple(stored["n"])})

    @property
    def mean_redshift(self) -> float:
        return float(np.trapezoid(np.multiply(self.z, self.n), self.z) / np.trapezoid(self.n, self.z))
