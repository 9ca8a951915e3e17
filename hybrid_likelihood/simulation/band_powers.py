"""The band powers of many skies that went through one set of operators."""

from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..spectra.bands import Bands
from ..spectra.channels import UNNAMED
from ..spectra.layout import Layout
from ..store import hdf5 as store

KIND = "band_powers"


def component_key(estimate: Estimate, pair: tuple[str, str], name: str) -> str:
    """A pair's component among those of a whole estimate: "qml", or with several pairs "100 x 143 qml"."""
    return f"{pair[0]} x {pair[1]} {name}" if estimate.is_joint else name


def components_of(estimate: Estimate) -> dict[str, Estimate]:
    """The components of every pair, under their keys."""
    return {
        component_key(estimate, channels, name): component
        for channels, pair in estimate.pairs.items()
        for name, component in pair.components.items()
    }


@dataclass(frozen=True, eq=False, repr=False)
class BandPowers:
    """One row a sky, each in the order of `Estimate.vector`."""

    spectra: tuple[str, ...]  # the keys of `Estimate.cl`
    edges: Array
    names: tuple[str, ...]  # each sky's files, or its index
    vectors: Array  # the hybrid, (nskies, rows)
    components: dict[str, Array]  # the same for the QML and each weight, over their own bands; see `component_key`
    noise_bias: Array  # what the estimator has subtracted from every row
    theory: dict[str, Array]  # the skies' true C_l; empty if they came from files
    metadata: dict[str, Any]  # the operators', and under "simulation" the options of `simulate`
    channels: tuple[str, ...] = (UNNAMED,)
    spans: dict[str, range] = field(default_factory=dict)  # the bands of each spectrum that lacks some

    def __len__(self) -> int:
        return len(self.vectors)

    def __repr__(self) -> str:
        held = f"channels {', '.join(self.channels)}" if len(self.channels) > 1 else ", ".join(self.spectra)
        return f"BandPowers({len(self)} skies; {held}; l = {self.edges[0]}-{self.edges[-1] - 1})"

    @property
    def layout(self) -> Layout:
        every = range(len(self.edges) - 1)
        return Layout(Bands(self.edges), {name: self.spans.get(name, every) for name in self.spectra})

    @property
    def cl(self) -> dict[str, Array]:
        """Each spectrum as (nskies, nbands), with NaN outside its range."""
        return self.layout.split(self.vectors)

    def save(self, path: store.PathLike) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        encoded = {
            "components": store.named(self.components),
            "theory": store.named(self.theory),
            "spans": store.Json({name: [span.start, span.stop] for name, span in self.spans.items()}),
            "metadata": store.Json(self.metadata),
        }
        store.write(path, KIND, vars(self) | encoded)

    @classmethod
    def load(cls, path: store.PathLike) -> "BandPowers":
        """Read a file written by `save`."""
        with store.read(path, KIND) as stored:
            tree = _from_format_1(stored) if stored["format_version"] == 1 else stored
            return cls(
                **{key: tree[key] for key in ("edges", "vectors", "noise_bias", "metadata")},
                spectra=tuple(tree["spectra"]),
                names=tuple(tree["names"]),
                components=store.by_name(tree["components"]),
                theory=store.by_name(tree["theory"]),
                channels=tuple(tree["channels"]),
                spans={name: range(*ends) for name, ends in tree["spans"].items()},
            )


def _from_format_1(tree: store.Tree) -> store.Tree:
    """Format 1 had one unnamed channel, and every spectrum in every band."""
    components = store.named({c["name"]: c["vectors"] for c in tree["components"].values()})
    return tree | {"components": components, "theory": store.named(tree["theory"]), "channels": [UNNAMED], "spans": {}}
