"""The band powers of many skies that went through one set of operators."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..io import store

KIND = "band_powers"


@dataclass(frozen=True, eq=False, repr=False)
class BandPowers:
    """One row a sky, each in the order of `Estimate.vector`."""

    spectra: tuple[str, ...]
    edges: Array
    names: tuple[str, ...]  # each sky's files, or its index
    vectors: Array  # the hybrid, (nskies, nspectra nbands)
    components: dict[str, Array]  # the same for the QML and each weight, over their own bands
    noise_bias: Array  # what the estimator has subtracted from every row
    theory: dict[str, Array]  # the skies' true C_l; empty if they came from files
    metadata: dict[str, Any]  # the operators', and under "simulation" the options of `simulate`

    def __len__(self) -> int:
        return len(self.vectors)

    def __repr__(self) -> str:
        return f"BandPowers({len(self)} skies; {', '.join(self.spectra)}; l = {self.edges[0]}-{self.edges[-1] - 1})"

    @property
    def cl(self) -> dict[str, Array]:
        """Each spectrum as (nskies, nbands)."""
        return dict(zip(self.spectra, np.split(self.vectors, len(self.spectra), axis=1), strict=True))

    def save(self, path: store.PathLike) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        components = {str(k): {"name": n, "vectors": v} for k, (n, v) in enumerate(self.components.items())}
        store.write(path, KIND, {**vars(self), "components": components, "metadata": store.Json(self.metadata)})

    @classmethod
    def load(cls, path: store.PathLike) -> "BandPowers":
        """Read a file written by `save`."""
        with store.read(path, KIND) as tree:
            return cls(
                spectra=tuple(tree["spectra"]),
                names=tuple(tree["names"]),
                components={c["name"]: c["vectors"] for c in tree["components"].values()},
                **{key: tree[key] for key in ("edges", "vectors", "noise_bias", "theory", "metadata")},
            )


def describe(powers: BandPowers) -> dict[str, str]:
    """What a set of band powers holds, as labelled lines."""
    lines = {
        "Skies": f"{len(powers)}, from {powers.names[0]} to {powers.names[-1]}",
        "Spectra": ", ".join(name.upper() for name in powers.spectra),
        "Bands": f"{len(powers.edges) - 1} over l = {powers.edges[0]}-{powers.edges[-1] - 1}",
        "Components": ", ".join(powers.components),
    }
    if "simulation" in powers.metadata:
        lines["Simulation"] = ", ".join(f"{key} {value}" for key, value in powers.metadata["simulation"].items())
    return lines
