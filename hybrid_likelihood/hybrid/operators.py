"""The precomputed operators, which turn maps into an estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import store
from ..model.bands import Bands
from ..qml.filter import e_matrix
from ..quadratic.statistic import Statistic, View
from .estimate import Estimate, estimate_from_tree, estimate_to_tree
from .sky import checked_maps, warn_if_far

if TYPE_CHECKING:
    from ..config.experiment import Experiment

Sky = Array | Sequence[Array]


@dataclass(frozen=True, eq=False)
class LinearEstimator:
    """Band powers as sum_a weights[a] (q_a - bias_a), and the estimate that the fiducial gives."""

    weights: dict[int, Array]
    expected: Estimate

    def __call__(self, values: Sequence[Array]) -> Estimate:
        return self.expected.with_vector(np.asarray(sum(w @ values[a] for a, w in self.weights.items())))


@dataclass(frozen=True, eq=False, repr=False)
class Operators:
    """What `precompute` makes. One set serves the data and every simulation of it."""

    _statistics: tuple[Statistic, ...]
    _biases: tuple[Array, ...]
    _hybrid: LinearEstimator
    _components: dict[str, LinearEstimator]
    _convolved: dict[str, LinearEstimator]
    _fisher: Array | None
    _scratch: list[dict[Any, Array]] = field(default_factory=list)  # spare maps; each thread takes its own

    def __repr__(self) -> str:
        return f"Operators(nside {self.metadata['nside']}; {', '.join(self._components)})"

    @property
    def metadata(self) -> dict[str, Any]:
        """The settings, the fingerprints of the inputs, and notes on the limits of validity."""
        return self._hybrid.expected.metadata

    @cached_property
    def expected(self) -> Estimate:
        """The estimate of the fiducial, with no scatter."""
        return replace(self._hybrid.expected, components={k: c.expected for k, c in self._components.items()})

    @property
    def weight_maps(self) -> dict[str, tuple[Array, ...]]:
        """Each component's pixel weights: one map for T, and one for Q and U."""
        return {s.name: s.views[0].weights for s in self._statistics}

    def _values(self, sky: Sky) -> list[Array]:
        """Each statistic less its noise bias."""
        maps = checked_maps(sky, self._statistics)
        try:
            work = self._scratch.pop()
        except IndexError:
            work = {own[0].shape: np.empty(own[0].shape) for own in maps}
        values = [
            s.evaluate(s.harmonics(own, work[own[0].shape])) - bias
            for s, own, bias in zip(self._statistics, maps, self._biases, strict=True)
        ]
        self._scratch.append(work)
        return values

    def estimate(self, sky: Sky, *, check: bool = True) -> Estimate:
        """The hybrid spectrum of maps in uK, with each component beside it.

        `sky` is (npix,) for T, (2, npix) for QU or (3, npix) for TQU, or a list of those for several
        maps, with any low-resolution maps last. `check` warns if it is far from the fiducial.
        """
        values = self._values(sky)
        estimate = replace(self._hybrid(values), components={k: c(values) for k, c in self._components.items()})
        if check:
            warn_if_far(estimate, self.expected)
        return estimate

    def convolved(self, sky: Sky) -> dict[str, Estimate]:
        """Each component before deconvolution, less its noise bias, with its covariance and windows.

        For a PCL weight that is the pseudo-C_l of the weighted map, beam included (equation PCL6).
        For the QML it is y_l over the sum of its Fisher matrix's row (equation ML3).
        """
        values = self._values(sky)
        return {name: estimator(values) for name, estimator in self._convolved.items()}

    def _require_qml(self) -> Array:
        if self._fisher is None:
            raise InputError("These operators have no QML. Precompute them again without 'qml: false'.")
        return self._fisher

    @property
    def fisher_matrix(self) -> Array:
        """F of equation ML2, the response of the QML's y to its bands, over spectra and then bands."""
        return self._require_qml()

    def e_matrix(self, ell: int, spectrum: str = "tt") -> Array:
        """E^l of equation ML1b, such that y_l = x^T E^l x, where x is all the QML's maps end to end."""
        self._require_qml()
        return e_matrix(self._statistics[-1], ell, spectrum)

    def check(self, experiment: "Experiment") -> None:
        """Refuse an experiment with another mask, noise, beam, fiducial or setting."""
        ours, theirs = self.metadata["fingerprints"], experiment.fingerprints
        changed = [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]
        if changed:
            details = "; ".join(f"{k} ({ours.get(k, 'absent')} there, {theirs.get(k, 'absent')} here)" for k in changed)
            raise InputError(
                f"The operators were made for another experiment. It differs in: {details}. "
                "Run 'hybrid-likelihood precompute' again, or use the experiment file that made them."
            )

    def save(self, path: store.PathLike) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        statistics = [{**_statistic_to_tree(s), "bias": b} for s, b in zip(self._statistics, self._biases, strict=True)]
        tree = {
            "metadata": store.Json(self.metadata),
            "statistics": _numbered(statistics),
            "hybrid": _estimator_to_tree(self._hybrid),
            "fisher": self._fisher,
        }
        for key, named in (("components", self._components), ("convolved", self._convolved)):
            tree[key] = _numbered([{"name": name, **_estimator_to_tree(e)} for name, e in named.items()])
        store.write(path, "operators", tree)

    @classmethod
    def load(cls, path: store.PathLike) -> "Operators":
        """Read a file written by `save`."""
        with store.read(path, "operators") as tree:
            statistics = tree["statistics"].values()
            components, convolved = (
                {e["name"]: _estimator_from_tree(e) for e in tree[k].values()} for k in ("components", "convolved")
            )
            return cls(
                tuple(_statistic_from_tree(s) for s in statistics),
                tuple(s["bias"] for s in statistics),
                _estimator_from_tree(tree["hybrid"]),
                components,
                convolved,
                tree["fisher"],
            )


_PLAIN = ("name", "stokes", "nside", "lmax", "pairs", "band_weights", "low_resolution")


def _numbered(items: Sequence[Any]) -> store.Tree:
    return {str(k): item for k, item in enumerate(items)}


def _statistic_to_tree(statistic: Statistic) -> store.Tree:
    views = [{**vars(view), "weights": _numbered(view.weights)} for view in statistic.views]
    return {
        **{key: getattr(statistic, key) for key in _PLAIN},
        "edges": statistic.bands.edges,
        "views": _numbered(views),
    }


def _statistic_from_tree(tree: Mapping[str, Any]) -> Statistic:
    views = tuple(View(**{**view, "weights": tuple(view["weights"].values())}) for view in tree["views"].values())
    return Statistic(**{key: tree[key] for key in _PLAIN}, bands=Bands(tree["edges"]), views=views)


def _estimator_to_tree(estimator: LinearEstimator) -> store.Tree:
    expected = estimator.expected
    return {
        "weights": {str(a): w for a, w in estimator.weights.items()},
        "expected": estimate_to_tree(expected),
        "shares": _numbered([{"name": name, "share": share} for name, share in expected.shares.items()]),
    }


def _estimator_from_tree(tree: Mapping[str, Any]) -> LinearEstimator:
    shares = {entry["name"]: entry["share"] for entry in tree["shares"].values()}
    expected = replace(estimate_from_tree(tree["expected"]), shares=shares)
    return LinearEstimator({int(a): w for a, w in tree["weights"].items()}, expected)
