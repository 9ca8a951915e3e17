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
)
from .modes import add_columns, add_elements, outstanding_modes, smooth_modes
from .neighbours import add_neighbours
from .samples import Probe, Samples, orthonormal, probe_vectors, whitened_probes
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

    def _draw(self, whitening: Whitening, count: int, rng: np.random.Generator) -> list[Probe]:
        inputs, duals = probe_vectors(self._fit_modes(whitening), self.is_probed, count, rng)
        coefficients = whitening.coefficients(inputs)
        return list(map(Probe, coefficients, whitening.colour(duals), self.prober(coefficients, rng)))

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
            add_columns(residuals(), samples, outstanding_modes(residuals(), self.is_probed), delta)
            add_elements(residuals(), samples.duals, smooth, delta)
            add_elements(residuals(), samples.duals, self._fit_modes(whitening), delta)
        return whitening.corrected(delta, LEAST_KEPT)

    def _check(self, samples: Samples, nfresh: int, whitening: Whitening) -> SelfCheck:
        """The check by all the samples, unless the last `nfresh`, which have corrected nothing, show a clear miss.

        A figure that the samples have corrected comes out near 1. Its error is then that of the correction.
        """
        fresh_check = self_check(samples[-nfresh:], whitening, self.fits, self.tolerance)
        if fresh_check.beyond(self.tolerance):
            return fresh_check
        return self_check(samples, whitening, self.fits, self.tolerance)

    def run(self, whitening: Whitening, budget: int, stops_early: bool) -> tuple[Whitening, int, SelfCheck]:
        """Probe in rounds. Each round first checks the covariance, and then all the probes so far correct it.

        About `budget` probes correct it, and a quarter as many check the result. If that seems far off, the check is
        doubled until it is sure. With `stops_early`, the first check that passes is the last.

        Returns the whitening of the corrected covariance, the number of probes that corrected it, and its check.
        """
        rng = np.random.default_rng(SEED)
        probes: list[Probe] = []
        ndrawn = 0
        nused = 0
        while True:
            may_correct = ndrawn < budget
            count = min(int(GROWTH * ndrawn), budget - ndrawn) if may_correct else max(budget // 4, ndrawn - budget)
            new_probes = self._draw(whitening, max(count, LEAST_PROBES), rng)
            probes += new_probes
            ndrawn += len(new_probes)

            samples = whitened_probes(whitening, probes, self.is_probed)
            check = self._check(samples, ndrawn - nused, whitening)
            is_far_off = check.suggests(FAR_OFF * self.tolerance)
            is_undecided = is_far_off and not check.beyond(self.tolerance) and ndrawn < budget + PATIENCE
            if (stops_early and check.is_within(self.tolerance)) or not (may_correct or is_undecided):
                return whitening, nused, check
            if may_correct and len(samples) > LEAST_PROBES:
                whitening = on_first_rank(partial(self._corrected, samples, whitening))
                nused = ndrawn
                if is_far_off:
                    probes = new_probes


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
