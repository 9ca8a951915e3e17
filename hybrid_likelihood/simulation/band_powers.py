"""The band powers of many simulations that went through one set of operators."""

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
    """The components of every pair of channels, each under its `component_key`."""
    return {
        component_key(estimate, channels, name): component
        for channels, pair in estimate.pairs.items()
        for name, component in pair.components.items()
    }


@dataclass(frozen=True, eq=False, repr=False)
class BandPowers:
    """The band powers C_b of many simulations, with the CMB in uK.

    Attributes
    ----------
    spectra : tuple of str
        The keys of `Estimate.cl`.
    edges : (n_bands + 1,) array
        Band b holds edges[b] <= l < edges[b + 1].
    names : tuple of str
        The files of each simulation, or its index.
    vectors : (n_simulations, n_rows) array
        The hybrid's band powers, each row in the order of `Estimate.vector`.
    components : dict of arrays
        The same for the QML and for each PCL weight, over their own bands. With several channels, the keys are such
        as "100 x 143 qml".
    noise_bias : (n_rows,) array
        What the estimator has subtracted from every simulation.
    theory : dict of arrays
        The simulations' true C_l. It is empty if they came from files.
    metadata : dict
        The metadata of the operators, and under "simulation" the options of `simulate`.
    channels : tuple of str
        The channels' names.
    spans : dict of ranges
        The bands of each spectrum that lacks some.
    """

    spectra: tuple[str, ...]
    edges: Array
    names: tuple[str, ...]
    vectors: Array
    components: dict[str, Array]
    noise_bias: Array
    theory: dict[str, Array]
    metadata: dict[str, Any]
    channels: tuple[str, ...] = (UNNAMED,)
    spans: dict[str, range] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.vectors)

    def __repr__(self) -> str:
        contents = f"channels {', '.join(self.channels)}" if len(self.channels) > 1 else ", ".join(self.spectra)
        return f"BandPowers({len(self)} skies; {contents}; l = {self.edges[0]}-{self.edges[-1] - 1})"

    @property
    def layout(self) -> Layout:
        """Where each band of each spectrum lies in a row of `vectors`."""
        all_bands = range(len(self.edges) - 1)
        return Layout(Bands(self.edges), {name: self.spans.get(name, all_bands) for name in self.spectra})

    @property
    def cl(self) -> dict[str, Array]:
        """Each spectrum as (n_simulations, n_bands), with NaN outside its range."""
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
        with store.read(path, KIND) as tree:
            return cls(
                spectra=tuple(tree["spectra"]),
                edges=tree["edges"],
                names=tuple(tree["names"]),
                vectors=tree["vectors"],
                components=store.by_name(tree["components"]),
                noise_bias=tree["noise_bias"],
                theory=store.by_name(tree["theory"]),
                metadata=tree["metadata"],
                channels=tuple(tree["channels"]),
                spans={name: range(*ends) for name, ends in tree["spans"].items()},
            )
