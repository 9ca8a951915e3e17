"""Measure the error of a covariance, correct it, and check again, until it is within the tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Array
from ...bandpowers.directions import Direction, rows_of_kinds
from ...parallel.sharing import on_first_rank
from ...spectra.layout import Layout
from ..whitening import Whitening
from .constants import (
    FAR_OFF,
    GROWTH,
    LEAST_KEPT,
    LEAST_PROBES,
    PASSES,
    PATIENCE,
    PROBES_PER_MODE,
    SEED,
    SIMULATED_MODES,
    STANDS_OUT,
)
from .modes import add_columns, add_elements, smooth_modes
from .neighbours import add_neighbours
from .samples import Samples, orthonormal, probe_vectors, whitened_probes
from .self_check import SelfCheck, self_check


@dataclass(frozen=True, eq=False)
class Corrector:
    """Probes and corrects the covariance of some band powers.

    Attributes
    ----------
    prober
        Gives noisy values of V_true a, for coefficients a of the shape (count, n_rows).
    fits
        The directions that parameters feel.
    is_probed : (n_rows,) boolean array
        The whitened rows whose covariance is not exact.
    """

    prober: Callable[[Array, np.random.Generator], Array]
    fits: Sequence[Direction]
    is_probed: Array
    tolerance: float

    def _fit_modes(self, whitening: Whitening, kind: str | None = None) -> Array:
        templates = [fit.template for fit in self.fits if kind in (None, fit.kind)]
        return orthonormal(whitening.whiten(np.reshape(templates, (-1, len(self.is_probed)))) * self.is_probed)

    def _draw(self, whitening: Whitening, count: int, rng: np.random.Generator) -> Array:
        inputs, duals = probe_vectors(self._fit_modes(whitening), self.is_probed, count, rng)
        coefficients = whitening.coefficients(inputs)
        return np.array([coefficients, whitening.colour(duals), self.prober(coefficients, rng)])

    def _corrected(self, samples: Samples, whitening: Whitening) -> Whitening:
        """Estimate Delta part by part, and apply it. What one part has explained is no noise to the others."""
        layout = whitening.layout
        delta = np.zeros((len(layout), len(layout)))
        smooth = smooth_modes(layout, self.is_probed, len(samples) // PROBES_PER_MODE)

        def residuals() -> Array:
            return samples.residuals - samples.inputs @ delta

        for _ in range(PASSES):
            for kind in dict.fromkeys(fit.kind for fit in self.fits):
                add_columns(residuals(), samples, self._fit_modes(whitening, kind), delta)
            add_neighbours(residuals() * samples.sides, samples.duals, layout, delta)
            _, sizes, modes = np.linalg.svd(residuals() * self.is_probed, full_matrices=False)
            add_columns(residuals(), samples, modes[sizes > STANDS_OUT * np.median(sizes)], delta)
            add_elements(residuals(), samples.duals, smooth, delta)
            add_elements(residuals(), samples.duals, self._fit_modes(whitening), delta)
        return whitening.corrected(delta, LEAST_KEPT)

    def run(self, whitening: Whitening, budget: int, stops_early: bool) -> tuple[Whitening, int, SelfCheck]:
        """Probe in rounds. Each round first checks the covariance, and then all the probes so far correct it.

        It stops after `budget` probes and a last check, or with `stops_early` as soon as a check passes. The results
        are the corrected covariance, the number of probes that corrected it, and its check.
        """
        rng = np.random.default_rng(SEED)
        probes = np.zeros((3, 0, len(self.is_probed)))
        ndrawn = 0
        nused = 0
        while True:
            is_spent = ndrawn >= budget
            count = max(budget // 4, ndrawn - budget) if is_spent else min(int(GROWTH * ndrawn), budget - ndrawn)
            count = max(count, LEAST_PROBES)
            probes = np.concatenate([probes, self._draw(whitening, count, rng)], axis=1)
            ndrawn += count

            # All the probes give the most precise check. Those that had no part in a correction can overrule it.
            samples = whitened_probes(whitening, probes, self.is_probed)
            check = self_check(samples[nused - ndrawn :], whitening, self.fits, self.tolerance)
            if not check.beyond(self.tolerance):
                check = self_check(samples, whitening, self.fits, self.tolerance)
            is_far_off = any(
                abs(figure.ratio - 1) - figure.error > FAR_OFF * self.tolerance for figure in check.figures
            )
            is_undecided = is_far_off and not check.beyond(self.tolerance) and ndrawn < budget + PATIENCE
            if (is_spent and not is_undecided) or (stops_early and check.is_within(self.tolerance)):
                return whitening, nused, check
            if not is_spent and len(samples) > LEAST_PROBES:
                whitening = on_first_rank(partial(self._corrected, samples, whitening))
                nused = ndrawn
                if is_far_off:
                    probes = probes[:, -count:]


def corrected_by_simulations(covariance: Array, layout: Layout, vectors: Array, mean: Array) -> Array:
    """Find T such that T V T^T is the covariance of simulations (count, n_rows), where they depart clearly from V.

    A gain that varies between skies, and most non-Gaussian terms, scale the spectra's `mean` as a whole. So its
    amplitudes and its tilt are taken out while the nearby bands are measured, and are then corrected by themselves.
    """
    count = len(vectors)
    deviations = (vectors - vectors.mean(axis=0)) * np.sqrt(count / (count - 1))
    shapes = [1, np.log(layout.bands.centres[layout.band]), *rows_of_kinds(layout).values()]
    templates = np.array([mean * shape for shape in shapes])
    least_kept = np.sqrt(2 / count)  # the error of a sample's variance

    def along(whitening: Whitening, modes: Array) -> Whitening:
        whitened = whitening.whiten(deviations)
        delta = np.zeros(covariance.shape)
        add_elements(whitened, whitened, modes, delta, expected=1)
        return whitening.corrected(delta, least_kept)

    start = Whitening.of(covariance, layout)
    without_fits = along(start, orthonormal(start.whiten(templates))).whiten(deviations)
    delta = np.zeros(covariance.shape)
    add_neighbours(without_fits, without_fits, layout, delta, expected=1)
    whitening = start.corrected(delta, least_kept)
    whitening = along(whitening, orthonormal(whitening.whiten(templates)))
    return start.towards(along(whitening, smooth_modes(layout, np.ones(len(layout), bool), SIMULATED_MODES)))
