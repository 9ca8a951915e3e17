"""Galaxy counts and shear: the CatWISE quasars, Poisson samples beside NaMaster, lognormal fields and a chain."""

import time

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.camb_theory import camb_results
from validation.surveys.galaxy_namaster import NaMaster, overdensity
from validation.surveys.lognormal_fields import lognormal
from validation.surveys.poisson_samples import poisson
from validation.tools.cases import EXAMPLES, OUTPUT, data_folder, example, monopole_and_dipoles, operators_for
from validation.tools.cosmology import LIKELIHOOD, example_chain, run_chain
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import rms

#: The CatWISE dipole of Secrest et al. (2021), as a vector in Galactic coordinates.
PUBLISHED_DIPOLE = 0.0155 * healpy.ang2vec(238.0, 29.0, lonlat=True)


def compare_catwise_with_namaster(card: Scorecard, experiment: hl.Experiment, counts: np.ndarray) -> None:
    """Compare the two codes' spectra above l = 30, with the same modes projected out."""
    edges = np.array([2, *range(11, 130, 10)])
    (observed,) = experiment.analysis.survey
    mask = observed.masks[0].astype(float)
    delta, mean_count = overdensity(counts, mask)
    templates = np.vstack([monopole_and_dipoles(experiment.nside), observed.templates[0, 0]])
    shot_noise = mask.mean() * healpy.nside2pixarea(experiment.nside) / mean_count
    (theirs,) = NaMaster([mask], [0], edges, templates[:, None]).band_powers([delta], [shot_noise])

    without_folding = {"signal_lmax": 3 * experiment.nside - 1}
    for label, changes in (("with folding", {}), ("with none, as NaMaster", without_folding)):
        ours = hl.precompute(experiment.replace(bins=edges.tolist(), **changes)).estimate(counts)
        shifts = ((ours.cl["00"] - theirs) / ours.errors["00"])[edges[:-1] > 30]
        card.note(f"Ours less NaMaster's above l = 30, in sigma, {label}: {shifts.round(2).tolist()}")
        card.check("  rms", rms(shifts), high=0.3)


def catwise(card: Scorecard) -> None:
    """Check the real quasars' dipole against the published one, and their spectrum against NaMaster's."""
    experiment = example("catwise", data_folder())
    start = time.process_time()
    operators = hl.precompute(experiment)
    counts = np.asarray(experiment.read_maps())
    estimate = operators.estimate(counts)
    card.note(f"{operators}, in {time.process_time() - start:.0f} s; notes: {estimate.metadata['notes']}")
    estimate.save(OUTPUT / "catwise.h5")

    dipole = estimate.dipoles["counts"]
    card.note(f"The dipole is {dipole}")
    offset = dipole.vector - PUBLISHED_DIPOLE
    distance = np.sqrt(offset @ np.linalg.solve(dipole.covariance, offset))
    card.check("  its distance from the published one, in sigma", distance, high=1)

    compare_catwise_with_namaster(card, experiment, counts)


def chain(card: Scorecard) -> None:
    """Run the example's chain on maps whose biases and sigma_8 are not the fiducial's."""
    amplitude_factor = 0.95
    fiducial_sigma8 = camb_results({"WantTransfer": True}, 400).get_sigma8_0()
    truth = {"sigma8": amplitude_factor * fiducial_sigma8, "b_near": 1.55, "b_far": 1.9}
    experiment = hl.Experiment.from_yaml(EXAMPLES / "galaxies_experiment.yaml")
    near, far, shear = experiment.settings["maps"]
    true_maps = [near | {"bias": truth["b_near"]}, far | {"bias": truth["b_far"]}, shear]
    true_cosmology = {"logA": 3.0448 + 2 * np.log(amplitude_factor), "lens_potential_accuracy": 0}
    theory = experiment.replace(maps=true_maps, fiducial={"camb": true_cosmology}).fiducial

    path = OUTPUT / "galaxies.h5"
    operators = operators_for("galaxies_example", experiment)
    operators.estimate(hl.simulate(experiment, seed=1, theory=theory)).save(path)
    info = example_chain("galaxies")
    info["likelihood"][LIKELIHOOD]["data_file"] = str(path)
    info["sampler"]["mcmc"]["seed"] = 1
    start = time.process_time()
    samples, r_minus_1 = run_chain(info, burn_in=0.2)
    card.check(f"{time.process_time() - start:.0f} s of processor time; R - 1", r_minus_1, high=0.05)

    for name, true_value in truth.items():
        mean = samples.mean(name)
        error = samples.std(name)
        label = f"{name} = {mean:.4f} +- {error:.4f}, for {true_value:.4f}; in sigma"
        card.check(label, (mean - true_value) / error, -3, 3)


if __name__ == "__main__":
    run_parts("galaxies", catwise, poisson, lognormal, chain)
