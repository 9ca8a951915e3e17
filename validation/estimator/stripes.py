"""How much 1/f noise along the scan biases the hybrid, and whether a correction or a full noise matrix removes that."""

from itertools import pairwise

import numpy as np
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.simulation.batch import estimate_simulations
from hybrid_likelihood.simulation.skies import simulator_of
from hybrid_likelihood.simulation.stripes import pointing, ring_spectrum
from validation.tools.cases import NOISY, experiment, operators_for
from validation.tools.scorecard import Scorecard

KNEE, SKIES, TRAINING = 3.0, 1000, 300
WHITE = {"uK_arcmin": 50, "hits": "planck_like"}


def describe(
    card: Scorecard, label: str, claimed: hl.Estimate, vectors: np.ndarray, name: str, edges: list[int]
) -> None:
    """The mean bias of a multipole and its scatter, over the claimed error, in each range; and chi^2."""
    residuals = vectors - claimed.mean(claimed.fiducial)
    z = claimed.layout.split(residuals)[name] / claimed.errors[name]
    parts = [z[:, a - 2 : b - 2] for a, b in pairwise(edges)]
    chi2 = np.mean(residuals * np.linalg.solve(claimed.covariance, residuals.T).T)
    card.note(
        f"{label}, {name} from l = {edges}: bias {np.round([p.mean() for p in parts], 3)}, "
        f"scatter {np.round([np.sqrt(p.var(axis=0).mean()) for p in parts], 3)}, chi^2 / dof {chi2:.3f}"
    )


def uncorrected_and_corrected(card: Scorecard, key: str, made: hl.Experiment, name: str, edges: list[int]) -> None:
    operators = operators_for(key, made)
    expected = operators.expected

    def powers(seed, count, **options):
        return estimate_simulations(simulator_of(made, seed, stripes=KNEE, **options), operators, count)

    vectors = powers(1, SKIES).vectors
    describe(card, "white-noise model", expected, vectors, name, edges)
    corrected = hl.correct(expected, skies=powers(2, TRAINING), noise=powers(3, TRAINING, signal=False))
    describe(card, "corrected", corrected, vectors + corrected.vector - expected.vector, name, edges)


def stripe_covariance(made: hl.Experiment) -> np.ndarray:
    """Of one Stokes map: each ring's circulant covariance, binned into pixels."""
    pixels, norm = pointing(made.nside)
    ring = scipy.linalg.circulant(np.fft.irfft(ring_spectrum(KNEE, pixels.shape[1])))
    out = np.zeros((len(norm), len(norm)))
    for seen in pixels:
        np.add.at(out, np.ix_(seen, seen), ring)
    scale = norm * np.sqrt(made.analysis.survey[0].fields[0].noise.variance)
    return out * np.outer(scale, scale)


def with_full_matrix(card: Scorecard, made: hl.Experiment, name: str, edges: list[int]) -> None:
    """The QML alone, on the same skies, with the stripes' exact covariance."""
    noise = {"polarisation": {**WHITE, "covariance": np.kron(np.eye(2), stripe_covariance(made))}}
    operators = hl.precompute(made.replace(maps=[{"beam": made.settings["maps"][0]["beam"], "noise": noise}]))
    skies = (hl.simulate(made, seed=1, index=k, stripes=KNEE) for k in range(SKIES))
    vectors = np.array([operators.estimate(sky, check=False).vector for sky in skies])
    describe(card, "full noise matrix", operators.expected, vectors, name, edges)


if __name__ == "__main__":
    scorecard = Scorecard("stripes")
    uncorrected_and_corrected(scorecard, "a", experiment(10, NOISY), "tt", [2, 11, 41, 101, 201])
    polarised = experiment(10, {"polarisation": WHITE}, nside=16, lmax=30, fwhm_arcmin=300, fields="QU")
    uncorrected_and_corrected(scorecard, "stripes", polarised, "ee", [2, 6, 11, 31])
    with_full_matrix(scorecard, polarised, "ee", [2, 6, 11, 31])
