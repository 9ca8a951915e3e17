"""A power spectrum estimate with all that a likelihood needs."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import store
from ..model.bands import Bands
from ..model.survey import Theory
from ..model.theory import completed
from .windows import Windows


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Band powers C_b in uK^2. Vectors and matrices run over the spectra of `cl`, and within each over bands.

    The covariance at the fiducial is the sum of a signal, a noise and a signal-noise term. Without
    noise, `noise_covariance` and `signal_covariance` are None.
    """

    fields: str  # T, QU or TQU
    edges: Array  # band b holds edges[b] <= l < edges[b + 1]
    cl: dict[str, Array]
    covariance: Array
    signal_covariance: Array | None
    noise_covariance: Array | None
    windows: Windows
    fiducial: dict[str, Array]  # C_l by l, up to windows.lmax
    offset: dict[str, Array]  # for tt, ee and bb: each band's variance scales as (C_b + offset_b)^2
    components: dict[str, "Estimate"] = field(default_factory=dict)
    shares: dict[str, Array] = field(default_factory=dict)  # each component's part of each row; they sum to 1
    metadata: dict[str, Any] = field(default_factory=dict)  # JSON: settings, fingerprints, notes

    def __repr__(self) -> str:
        return f"Estimate({', '.join(self.cl)}; {len(self.ell)} bands over l = {self.edges[0]}-{self.edges[-1] - 1})"

    @property
    def ell(self) -> Array:
        """The multipole, or the centre, of each band."""
        return Bands(self.edges).centres

    @property
    def vector(self) -> Array:
        """The spectra end to end, in the order of `covariance`."""
        return np.concatenate(list(self.cl.values()))

    @property
    def errors(self) -> dict[str, Array]:
        """The standard deviation of each band at the fiducial."""
        return self._split(np.sqrt(self.covariance.diagonal()))

    def _split(self, vector: Array) -> dict[str, Array]:
        return dict(zip(self.cl, vector.reshape(len(self.cl), -1), strict=True))

    def with_vector(self, vector: Array) -> "Estimate":
        """The same estimate with other band powers, given in the order of `vector`."""
        return replace(self, cl=self._split(vector))

    def predict(self, theory: Theory) -> dict[str, Array]:
        """The expected value of `cl` under a theory, through the exact windows.

        The theory reaches at least the last band. Where it ends below the windows do, the fiducial
        stands in for the rest. TB and EB are zero unless it has them.
        """
        spectra = completed(theory, self.fiducial, self.cl, lmax=self.edges[-1] - 1, length=self.windows.lmax + 1)
        return self._split(self.windows.apply(np.array(list(spectra.values()))))

    def regularised(self, width: float | None = None) -> "Estimate":
        """R C of equation PCL11: D_l smoothed by exp(-|l - l'| / width), with its covariance and windows.

        It removes the band-to-band scatter of a large cut. R is invertible, so no information is
        lost. The default width is that of one band.
        """
        ell = self.ell.astype(float)
        width = float(np.median(np.diff(self.edges))) if width is None else width
        if not 0 < width < np.inf:
            raise InputError(f"width is {width}. Give a positive number of multipoles.")
        kernel = np.exp(-np.abs(ell[:, None] - ell) / width)
        kernel *= ell * (ell + 1) / (ell * (ell + 1) * kernel.sum(axis=1))[:, None]

        def smooth(rows: Array) -> Array:
            return np.asarray(kernel @ rows.reshape(len(self.cl), len(ell), -1)).reshape(rows.shape)

        def both_sides(matrix: Array | None) -> Any:
            return None if matrix is None else smooth(smooth(matrix).T)

        return replace(
            self.with_vector(smooth(self.vector)),
            covariance=both_sides(self.covariance),
            signal_covariance=both_sides(self.signal_covariance),
            noise_covariance=both_sides(self.noise_covariance),
            windows=Windows.from_matrix(smooth(self.windows.matrix())),
            offset={name: kernel @ values for name, values in self.offset.items()},
            components={},
            shares={},
        )

    def fingerprint(self) -> str:
        """A short digest that changes whenever the numbers that a likelihood uses do."""
        digest = hashlib.sha256()
        sums = [self.covariance.sum(axis=0), self.covariance.diagonal(), self.windows.dense.sum(axis=1)]
        for values in (self.edges, self.vector, *sums, *self.offset.values(), *self.fiducial.values()):
            digest.update(np.asarray(values, "<f4").tobytes())
        return digest.hexdigest()[:16]

    def save(self, path: store.PathLike) -> None:
        """Write an HDF5 file. A failed write leaves any earlier file whole."""
        store.write(path, "estimate", estimate_to_tree(self))

    @classmethod
    def load(cls, path: store.PathLike) -> "Estimate":
        """Read a file written by `save`."""
        with store.read(path, "estimate") as tree:
            return estimate_from_tree(tree)


_PLAIN = ("fields", "edges", "cl", "covariance", "signal_covariance", "noise_covariance", "fiducial", "offset")


def estimate_to_tree(estimate: Estimate) -> store.Tree:
    """The stored form. Components are numbered, because a user's name may not suit an HDF5 group."""
    components = {
        str(k): {"name": name, "share": estimate.shares.get(name), **estimate_to_tree(component)}
        for k, (name, component) in enumerate(estimate.components.items())
    }
    return {
        **{key: getattr(estimate, key) for key in _PLAIN},
        "windows": vars(estimate.windows),
        "components": components,
        "metadata": store.Json(estimate.metadata),
    }


def estimate_from_tree(tree: Mapping[str, Any]) -> Estimate:
    """The inverse of `estimate_to_tree`."""
    components = tree["components"].values()
    return Estimate(
        **{key: tree[key] for key in _PLAIN},
        windows=Windows(**tree["windows"]),
        components={c["name"]: estimate_from_tree(c) for c in components},
        shares={c["name"]: c["share"] for c in components if c["share"] is not None},
        metadata=tree["metadata"],
    )
