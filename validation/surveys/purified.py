"""NaMaster's purified BB, at the best of many apodisations. It needs `pymaster`."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.theory import dl_factor
from validation.tools.statistics import band_centres

#: The number of simulations on which every weight is tried, before the best are chosen.
N_TRIALS = 50
#: The row of BB among NaMaster's EE, EB, BE and BB.
BB_ROW = 3


class PurifiedEstimator:
    """NaMaster's estimator of BB with one weight.

    It has the bands with these edges, and further bands up to l = 3 nside - 1 that are not returned.
    """

    def __init__(self, weight: np.ndarray, experiment: hl.Experiment, edges: np.ndarray) -> None:
        import pymaster

        lmax = 3 * experiment.nside - 1
        (observed,) = experiment.analysis.survey
        self._weight = weight
        self._beam = observed.transfer(lmax)[:, -1]
        self._dl_factors = dl_factor(band_centres(edges))

        all_edges = np.concatenate([edges, np.arange(edges[-1] + 20, lmax - 10, 20), [lmax + 1]])
        bins = pymaster.NmtBin.from_edges(all_edges[:-1], all_edges[1:], is_Dell=True)
        field = self._field(np.zeros((2, weight.size)))
        self._workspace = pymaster.NmtWorkspace.from_fields(field, field, bins)

    def band_powers(self, sky: np.ndarray) -> np.ndarray:
        """Return C_b of BB from a map of Q and U, with the noise bias left in."""
        import pymaster

        field = self._field(sky)
        return self._decouple(pymaster.compute_coupled_cell(field, field))

    def response(self, bb: np.ndarray) -> np.ndarray:
        """Return the mean C_b of BB for a sky that has only this spectrum of BB."""
        theory = np.zeros((4, len(bb)))
        theory[BB_ROW] = bb
        return self._decouple(self._workspace.couple_cell(theory))

    def _field(self, sky: np.ndarray) -> Any:
        import pymaster

        return pymaster.NmtField(self._weight, sky.copy(), beam=self._beam, purify_b=True, n_iter=0)

    def _decouple(self, coupled: np.ndarray) -> np.ndarray:
        return self._workspace.decouple_cell(coupled)[BB_ROW, : len(self._dl_factors)] / self._dl_factors


class PurifiedResult(NamedTuple):
    estimator: PurifiedEstimator
    band_powers: np.ndarray  # C_b, with shape (n_simulations, n_bands)


def candidate_weights(experiment: hl.Experiment, radii_deg: Sequence[float]) -> dict[str, np.ndarray]:
    """Return two tapers of each radius, by name, and the survey's own mask if that is tapered.

    Where the depth is uneven, the tapers are multiplied by the smoothed inverse of lensing plus noise.
    """
    import pymaster

    (observed,) = experiment.analysis.survey
    mask = observed.masks[-1].astype(float)
    sharp_mask = (mask > 0).astype(float)
    noise_variance = observed.fields[-1].noise.variance
    depth = 1.0
    if np.ndim(noise_variance) > 0:
        lensing_cl = experiment.analysis.fiducial.signal_level(observed, 80)[-1, -1]  # BB at l = 80
        inverse_variance = sharp_mask / (noise_variance + lensing_cl / observed.grid.area)
        depth = healpy.smoothing(inverse_variance, np.radians(4), iter=0).clip(0)

    weights = {}
    for taper, radius in product(("C1", "C2"), radii_deg):
        weights[f"{taper} over {radius:g} degrees"] = depth * pymaster.mask_apodization(sharp_mask, radius, taper)
    if np.any((mask > 0) & (mask < 1)):
        weights["the survey's own mask"] = mask
    return weights


def best_results(
    experiment: hl.Experiment, edges: np.ndarray, radii_deg: Sequence[float], maps: Iterator[np.ndarray]
) -> dict[str, PurifiedResult]:
    """Return the results on all maps of the weights that do best in the lowest, the middle and the highest bands."""
    weights = candidate_weights(experiment, radii_deg)
    estimators = {name: PurifiedEstimator(weight, experiment, edges) for name, weight in weights.items()}
    names = list(estimators)

    trial_maps = list(islice(maps, N_TRIALS))
    band_powers = {name: [estimators[name].band_powers(sky) for sky in trial_maps] for name in names}
    log_scatters = np.log([np.std(band_powers[name], axis=0) for name in names])
    ranges = np.split(log_scatters, [len(edges) // 6, len(edges) // 2], axis=1)
    best_indices = {np.argmin(log_scatter.mean(axis=1)) for log_scatter in ranges}
    best_names = [names[index] for index in sorted(best_indices)]

    for sky in maps:
        for name in best_names:
            band_powers[name].append(estimators[name].band_powers(sky))
    return {name: PurifiedResult(estimators[name], np.array(band_powers[name])) for name in best_names}
