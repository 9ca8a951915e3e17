"""NaMaster's purified BB, at the best of many apodisations. It needs `pymaster`."""

from itertools import product

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.theory import dl_factor

TRIAL_SKIES = 50


class Purified:
    """One weight. Its bands are the experiment's, as D_l, and go on to the maps' last multipole."""

    def __init__(self, weight: np.ndarray, experiment: hl.Experiment, edges: np.ndarray) -> None:
        import pymaster

        one, top = experiment.analysis.survey[0], 3 * experiment.nside - 1
        self._count, self._weight, self._beam = len(edges) - 1, weight, one.transfer(top)[:, -1]
        edges = np.r_[edges, np.arange(edges[-1] + 20, top - 10, 20), top + 1]
        self._bins = pymaster.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True)
        field = self._field(np.zeros((2, weight.size)))
        self._space = pymaster.NmtWorkspace.from_fields(field, field, self._bins)

    def _field(self, sky: np.ndarray):
        import pymaster

        return pymaster.NmtField(self._weight, sky.copy(), beam=self._beam, purify_b=True, n_iter=0)

    def __call__(self, sky: np.ndarray) -> np.ndarray:
        import pymaster

        field = self._field(sky)
        return self._space.decouple_cell(pymaster.compute_coupled_cell(field, field))[3, : self._count]

    def response(self, bb: np.ndarray) -> np.ndarray:
        return self._space.decouple_cell(self._space.couple_cell([0 * bb, 0 * bb, 0 * bb, bb]))[3, : self._count]


def candidates(experiment: hl.Experiment, radii: tuple[float, ...]) -> dict[str, np.ndarray]:
    """Two tapers at each radius; where the depth is uneven, times the smoothed inverse of lensing plus noise."""
    import pymaster

    one = experiment.analysis.survey[0]
    mask, variance, depth = one.masks[-1].astype(float), one.fields[-1].noise.variance, 1.0
    if np.ndim(variance):
        lensing = experiment.analysis.fiducial.signal_level(one, 80)[-1, -1] / one.grid.area
        depth = healpy.smoothing((mask > 0) / (variance + lensing), np.radians(4), iter=0).clip(0)
    out = {
        f"{kind} over {radius:g} degrees": depth * pymaster.mask_apodization(1.0 * (mask > 0), radius, kind)
        for kind, radius in product(("C1", "C2"), radii)
    }
    return out | ({"the survey's own mask": mask} if ((mask > 0) & (mask < 1)).any() else {})


def best_estimates(
    experiment: hl.Experiment, edges: np.ndarray, radii: tuple[float, ...], sky, count: int
) -> dict[str, tuple[Purified, np.ndarray]]:
    """C_b of every sky, for the weights that do best on the first few in the lowest, middle and highest bands."""
    made = {name: Purified(w, experiment, edges) for name, w in candidates(experiment, radii).items()}
    skies = [sky(k) for k in range(TRIAL_SKIES)]
    values = {name: [one(own) for own in skies] for name, one in made.items()}
    logs = np.log([np.std(own, axis=0) for own in values.values()])
    parts = np.split(logs, [len(edges) // 6, len(edges) // 2], axis=1)
    kept = {list(made)[np.argmin(part.mean(axis=1))] for part in parts}
    for own in map(sky, range(TRIAL_SKIES, count)):
        for name in kept:
            values[name].append(made[name](own))
    return {name: (made[name], np.array(values[name]) / dl_factor((edges[:-1] + edges[1:] - 1) / 2)) for name in kept}
