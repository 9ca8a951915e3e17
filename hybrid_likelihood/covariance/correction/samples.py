"""Noisy samples of a covariance's error Delta, which is defined by V_true = L (1 + Delta) L^T for V = L L^T."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..whitening import Whitening
from .constants import INDEPENDENT_SHARE


class Probe(NamedTuple):
    """One probe in terms of band powers, so that it holds for any model of their covariance. Each is (n_rows,)."""

    coefficients: Array  # a, drawn at random
    dual: Array  # b, with <b a^T> = 1
    product: Array  # a noisy value of V_true a


@dataclass(frozen=True, eq=False)
class Samples:
    """Probes in whitened coordinates. The arrays are (count, n_rows).

    Attributes
    ----------
    inputs, duals
        Random vectors s and z with <s z^T> = 1 in the probed rows. They are drawn as zero in the others.
    outputs
        Noisy values of (1 + Delta) s.
    is_probed : (n_rows,) boolean array
        The other rows have an exact covariance among themselves.
    """

    inputs: Array
    duals: Array
    outputs: Array
    is_probed: Array

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, which: slice) -> "Samples":
        return Samples(self.inputs[which], self.duals[which], self.outputs[which], self.is_probed)

    @property
    def residuals(self) -> Array:
        """Noisy values of Delta s."""
        return self.outputs - self.inputs

    @property
    def sides(self) -> Array:
        """The factor on each row's residuals in a symmetric estimate. An exact row is measured from one side alone."""
        return np.where(self.is_probed, 1, 2)


def orthonormal(vectors: Array) -> Array:
    """A basis (n_modes, n_rows) that is made from each of some vectors in turn."""
    basis = np.zeros((0, vectors.shape[1]))
    for vector in vectors:
        rest = vector - basis @ vector @ basis
        if np.linalg.norm(rest) > INDEPENDENT_SHARE * np.linalg.norm(vector):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return basis


def probe_vectors(fits: Array, is_probed: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the inputs and the duals of some probes. They are random signs, with half of their power along `fits`.

    `fits` is an orthonormal basis of the directions that parameters feel. Many small elements of Delta add up there.
    The duals are lowered along it as much as the inputs are raised, which keeps <s z^T> = 1.
    """
    signs = rng.choice([-1.0, 1.0], (count, len(is_probed))) * is_probed
    outside = signs - signs @ fits.T @ fits
    inside = rng.choice([-1.0, 1.0], (count, len(fits))) @ fits
    boost = np.sqrt(is_probed.sum() / max(len(fits), 1))
    return outside + inside * boost, outside + inside / boost


def whitened_probes(whitening: Whitening, probes: Sequence[Probe], is_probed: Array) -> Samples:
    coefficients, duals, products = map(np.array, zip(*probes, strict=True))
    inputs = whitening.directions(coefficients)
    return Samples(inputs, whitening.whiten(duals) * is_probed, whitening.whiten(products), is_probed)
