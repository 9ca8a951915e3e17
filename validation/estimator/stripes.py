"""How much 1/f noise along the scan biases the hybrid, and whether a correction or a full noise matrix removes that."""

from itertools import pairwise

import numpy as np
import scipy.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.simulation.batch import estimate_simulations
from hybrid_likelihood.simulation.simulator import simulator_of
from hybrid_likelihood.simulation.stripes import pointing, ring_spectrum
from validation.tools import cases
from validation.tools.cases import NOISY, operators_for
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import band_power_vectors, chi2_per_dof, simulations

#: The knee of the 1/f noise, as the option `stripes` of a simulation takes it.
KNEE = 3.0
N_SIMULATIONS = 1000
#: The number of further simulations from which the correction is found.
N_TRAINING = 300
WHITE_NOISE = {"uK_arcmin": 50, "hits": "planck_like"}
#: The edges of the ranges of multipoles that are reported for each spectrum.
EDGES = {"tt": [2, 11, 41, 101, 201], "ee": [2, 6, 11, 31]}


def describe(card: Scorecard, label: str, model: hl.Estimate, vectors: np.ndarray, spectrum: str) -> None:
    """Note the mean bias and the scatter of a multipole in each range, over the model's error; and the chi^2."""
    residuals = vectors - model.mean(model.fiducial)
    pulls = model.layout.split(residuals)[spectrum] / model.errors[spectrum]
    edges = EDGES[spectrum]
    pulls_by_range = [pulls[:, first - 2 : stop - 2] for first, stop in pairwise(edges)]
    biases = [part.mean() for part in pulls_by_range]
    scatters = [np.sqrt(part.var(axis=0).mean()) for part in pulls_by_range]
    card.note(
        f"{label}, {spectrum} from l = {edges}: bias {np.round(biases, 3)}, "
        f"scatter {np.round(scatters, 3)}, chi^2 / dof {chi2_per_dof(residuals, model.covariance):.3f}"
    )


def with_white_noise_model(card: Scorecard, name: str, experiment: hl.Experiment, spectrum: str) -> None:
    """Analyse striped simulations as if their noise were white, without and with `hl.correct`."""
    operators = operators_for(name, experiment)
    expected = operators.expected

    def striped_band_powers(seed: int, count: int, signal: bool = True) -> hl.BandPowers:
        simulator = simulator_of(experiment, seed, stripes=KNEE, signal=signal)
        return estimate_simulations(simulator, operators, count)

    vectors = striped_band_powers(seed=1, count=N_SIMULATIONS).vectors
    describe(card, "white-noise model", expected, vectors, spectrum)

    signal_and_noise = striped_band_powers(seed=2, count=N_TRAINING)
    noise_only = striped_band_powers(seed=3, count=N_TRAINING, signal=False)
    corrected = hl.correct(expected, skies=signal_and_noise, noise=noise_only)
    describe(card, "corrected", corrected, vectors + corrected.vector - expected.vector, spectrum)


def stripe_covariance(experiment: hl.Experiment) -> np.ndarray:
    """Return the stripes' covariance in one Stokes map, (npix, npix): each ring's circulant one, binned into pixels."""
    ring_pixels, normalisation = pointing(experiment.nside)
    ring_correlation = np.fft.irfft(ring_spectrum(KNEE, ring_pixels.shape[1]))
    ring_covariance = scipy.linalg.circulant(ring_correlation)
    npix = len(normalisation)
    covariance = np.zeros((npix, npix))
    for pixels in ring_pixels:
        np.add.at(covariance, np.ix_(pixels, pixels), ring_covariance)

    (observed,) = experiment.analysis.survey
    scale = normalisation * np.sqrt(observed.fields[0].noise.variance)
    return covariance * np.outer(scale, scale)


def with_full_matrix(card: Scorecard, experiment: hl.Experiment, spectrum: str) -> None:
    """Analyse the same simulations of Q and U by the QML alone, with the stripes' exact covariance."""
    qu_covariance = np.kron(np.eye(2), stripe_covariance(experiment))
    entry = {
        "beam": experiment.settings["maps"][0]["beam"],
        "noise": {"polarisation": {**WHITE_NOISE, "covariance": qu_covariance}},
    }
    operators = hl.precompute(experiment.replace(maps=[entry]))
    vectors = band_power_vectors(operators, simulations(experiment, N_SIMULATIONS, seed=1, stripes=KNEE))
    describe(card, "full noise matrix", operators.expected, vectors, spectrum)


def main() -> None:
    card = Scorecard("stripes")
    with_white_noise_model(card, "a", cases.experiment(10, NOISY), "tt")
    polarised = cases.experiment(10, {"polarisation": WHITE_NOISE}, nside=16, lmax=30, fwhm_arcmin=300, fields="QU")
    with_white_noise_model(card, "stripes", polarised, "ee")
    with_full_matrix(card, polarised, "ee")
    card.finish()


if __name__ == "__main__":
    main()
