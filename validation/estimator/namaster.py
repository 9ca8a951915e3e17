"""With one PCL weight, each pair's spectrum and covariance against NaMaster's, for two different masks.

It needs `pymaster`, which is not among the package's dependencies.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.pixels.apodise import apodise
from validation.tools.cases import holes, monopole_and_dipoles, pixel_directions
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import correlation_matrix, rms, standard_deviations

NSIDE = 128
LMAX = 241
BAND_WIDTH = 8
N_BANDS = (LMAX - 1) // BAND_WIDTH
SIGNAL_LMAX = 2 * NSIDE + 1 + 4 * BAND_WIDTH
PAIRS = list(combinations_with_replacement(range(2), 2))
#: Below this multipole the two codes differ, because only ours removes the monopole and the dipole.
LOWEST_COMPARED = 20


class BandPowers(NamedTuple):
    """One code's band powers of all pairs, their mean at the fiducial, and their covariance."""

    vector: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    def relative(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some rows and their covariance in units of the mean, so that the codes' conventions cancel."""
        covariance = self.covariance / np.outer(self.mean, self.mean)
        return (self.vector / self.mean)[rows], covariance[np.ix_(rows, rows)]


def channel(name: str, min_z: float, seed: int, fwhm_arcmin: float, noise_rms: float) -> dict:
    """Return the settings of a map with an apodised Galactic cut and 20 holes."""
    _, _, z = pixel_directions(NSIDE)
    sharp_mask = (np.abs(z) > min_z) * holes(NSIDE, 20, seed)
    return {
        "channel": name,
        "mask": apodise(sharp_mask, 4),
        "beam": {"fwhm_arcmin": fwhm_arcmin},
        "noise": {"rms": noise_rms},
        "pixel_window": False,
    }


def two_channels() -> hl.Experiment:
    maps = [
        channel("a", min_z=0.17, seed=0, fwhm_arcmin=40, noise_rms=60),
        channel("b", min_z=0.35, seed=1, fwhm_arcmin=30, noise_rms=90),
    ]
    settings = {"lmax": LMAX, "signal_lmax": SIGNAL_LMAX, "mask": "none", "maps": maps, "bins": BAND_WIDTH}
    return hl.Experiment.from_dict({**settings, "probes": 0, "qml": False, "weights": ["equal"]})


def masks_of(experiment: hl.Experiment) -> list[np.ndarray]:
    return [observed.masks[0].astype(float) for observed in experiment.analysis.survey]


def namaster_band_powers(experiment: hl.Experiment, maps: list[np.ndarray]) -> BandPowers:
    """Return NaMaster's results in our bands."""
    import pymaster

    survey = experiment.analysis.survey
    masks = masks_of(experiment)
    fields = []
    for observed, mask, values in zip(survey, masks, maps, strict=True):
        beam = observed.transfer(SIGNAL_LMAX)[:, 0]
        fields.append(pymaster.NmtField(mask, [values], beam=beam, n_iter=0, n_iter_mask=0, lmax=SIGNAL_LMAX))
    bins = pymaster.NmtBin.from_lmax_linear(SIGNAL_LMAX, BAND_WIDTH, is_Dell=True)
    workspaces = {(a, b): pymaster.NmtWorkspace.from_fields(fields[a], fields[b], bins) for a, b in PAIRS}

    vectors = []
    means = []
    total_cl = {}
    for (a, b), workspace in workspaces.items():
        overlap = np.mean(masks[a] * masks[b])
        coupled_signal = workspace.couple_cell([experiment.fiducial["tt"]])
        coupled_noise = survey[a].noise.level(SIGNAL_LMAX).T * overlap if a == b else 0
        pseudo_cl = pymaster.compute_coupled_cell(fields[a], fields[b])
        vectors.append(workspace.decouple_cell(pseudo_cl - coupled_noise)[0, :N_BANDS])
        means.append(workspace.decouple_cell(coupled_signal)[0, :N_BANDS])
        total_cl[a, b] = total_cl[b, a] = (coupled_signal + coupled_noise) / overlap

    def covariance_block(first_pair: tuple[int, int], second_pair: tuple[int, int]) -> np.ndarray:
        a, b = first_pair
        c, d = second_pair
        couplings = pymaster.NmtCovarianceWorkspace.from_fields(fields[a], fields[b], fields[c], fields[d])
        spectra = (total_cl[a, c], total_cl[a, d], total_cl[b, c], total_cl[b, d])
        block = couplings.gaussian_covariance(*spectra, workspaces[a, b], wb=workspaces[c, d])
        return block[:N_BANDS, :N_BANDS]

    covariance = np.block([[covariance_block(first, second) for second in PAIRS] for first in PAIRS])
    return BandPowers(np.concatenate(vectors), np.concatenate(means), covariance)


def compare_band_powers(card: Scorecard, experiment: hl.Experiment, maps: list[np.ndarray]) -> None:
    """Compare the two codes' band powers, errors and correlations."""
    operators = hl.precompute(experiment)
    estimate = operators.estimate(maps)
    ell = np.tile(estimate.ell, len(PAIRS))
    rows = np.flatnonzero(ell > LOWEST_COMPARED)
    ours = BandPowers(estimate.vector, operators.expected.vector, estimate.covariance)
    our_vector, our_covariance = ours.relative(rows)
    their_vector, their_covariance = namaster_band_powers(experiment, maps).relative(rows)

    our_errors = standard_deviations(our_covariance)
    their_errors = standard_deviations(their_covariance)
    card.check("spectra differ, rms in sigma", rms((our_vector - their_vector) / our_errors), high=0.1)
    card.check("errors differ, at most", np.abs(their_errors / our_errors - 1).max(), high=0.03)

    difference = np.abs(correlation_matrix(our_covariance) - correlation_matrix(their_covariance))
    card.note(f"correlations within and between pairs differ by at most {difference.max():.4f}")
    # NaMaster's covariance is analytic at every l, and ours is exact at the lowest.
    is_analytic = ell[rows] > operators.metadata["exact_lmax"] + BAND_WIDTH
    card.check("  where both are analytic", difference[np.ix_(is_analytic, is_analytic)].max(), high=0.02)


def compare_pseudo_spectra(card: Scorecard, experiment: hl.Experiment, maps: list[np.ndarray]) -> None:
    """Pseudo-spectra need no convention, so they must agree to rounding once the same modes are removed."""
    import pymaster

    modes = monopole_and_dipoles(NSIDE)
    fields = []
    for values, mask in zip(maps, masks_of(experiment), strict=True):
        amplitudes = np.linalg.solve((modes * mask) @ modes.T, modes @ (mask * values))
        fields.append(pymaster.NmtField(mask, [values - amplitudes @ modes], n_iter=0, lmax=LMAX))
    theirs = pymaster.compute_coupled_cell(*fields)[0, 2:]

    unbinned = hl.precompute(experiment.replace(bins=1))
    ours = unbinned.convolved(maps, pair="a x b")["equal"].vector
    card.check("pseudo-spectra differ, at most", np.abs(ours / theirs - 1).max(), high=1e-6)


def main() -> None:
    card = Scorecard("namaster")
    experiment = two_channels()
    maps = list(hl.simulate(experiment, seed=1))
    compare_band_powers(card, experiment, maps)
    compare_pseudo_spectra(card, experiment, maps)
    card.finish()


if __name__ == "__main__":
    main()
