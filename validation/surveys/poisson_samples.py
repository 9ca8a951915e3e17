"""Two Poisson-sampled bins of counts and one of shear, analysed by us and by NaMaster. A part of `galaxies`."""

import time

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.io.text import read_yaml
from hybrid_likelihood.validation.checks import assess, ranges
from validation.surveys.galaxy_namaster import NaMaster, overdensity
from validation.tools.cases import (
    EXAMPLES,
    OUTPUT,
    data_folder,
    example,
    monopole_and_dipoles,
    operators_for,
    pixel_directions,
)
from validation.tools.galaxy_simulations import gaussian_fields
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import rms, standard_deviations

NSIDE = 64
N_SIMULATIONS = 2000
#: The rms of one component of a galaxy's ellipticity.
SIGMA_E = 0.26
SPINS = [0, 0, 2]


def uneven_survey() -> tuple[hl.Experiment, list[np.ndarray]]:
    """Return the example's tracers under the CatWISE mask, and each one's expected number of galaxies in a pixel."""
    mask = example("catwise", data_folder()).analysis.survey[0].masks[0]
    x, y, z = pixel_directions(NSIDE)
    near_depth = 150 * (0.75 + 0.25 * np.sin(3 * x + z))
    far_depth = 60 * (0.7 + 0.3 * np.cos(4 * y))
    shear_depth = 6000 * (1 + 0.6 * np.sin(5 * z + x))

    settings = read_yaml(EXAMPLES / "galaxies_experiment.yaml")
    near, far, shear = settings["maps"]
    maps = [
        near | {"file": None, "selection": near_depth, "noise": {"mean_count": 1}},
        far | {"file": None, "selection": far_depth, "noise": {"mean_count": 1}},
        shear | {"file": None, "weight": shear_depth, "noise": {"sigma_e": SIGMA_E}},
    ]
    experiment = hl.Experiment.from_dict(settings | {"mask": mask, "maps": maps}, folder=EXAMPLES)
    return experiment, [mask * depth for depth in (near_depth, far_depth, shear_depth)]


def observe(experiment: hl.Experiment, depths: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """Draw the counts of the two bins, and the shear with its shape noise."""
    near_depth, far_depth, shear_depth = depths
    near_delta, far_delta, shear = gaussian_fields(experiment, rng)
    near_counts = rng.poisson(near_depth * np.maximum(1 + near_delta, 0))
    far_counts = rng.poisson(far_depth * np.maximum(1 + far_delta, 0))
    shape_noise = SIGMA_E * rng.standard_normal(shear.shape) / np.sqrt(np.maximum(shear_depth, 1))
    return [near_counts, far_counts, shear + shape_noise]


def fields_and_variances(maps: list[np.ndarray], depths: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return what NaMaster takes: the two overdensities and the shear, and their noise variances in each pixel."""
    near_counts, far_counts, shear = maps
    near_delta, near_mean = overdensity(near_counts, depths[0])
    far_delta, far_mean = overdensity(far_counts, depths[1])
    variances_per_galaxy = (1 / near_mean, 1 / far_mean, SIGMA_E**2)
    variances = [variance / np.maximum(depth, 1) for variance, depth in zip(variances_per_galaxy, depths, strict=True)]
    return [near_delta, far_delta, shear], variances


def noise_levels(weights: list[np.ndarray], variances: list[np.ndarray]) -> list[float]:
    """Return the flat pseudo-spectrum of each weighted map's noise."""
    area = healpy.nside2pixarea(NSIDE)
    return [area * np.mean(weight**2 * variance) for weight, variance in zip(weights, variances, strict=True)]


def check_calibration(card: Scorecard, expected: hl.Estimate, vectors: np.ndarray) -> None:
    rows = assess(expected, vectors)
    n_checks = sum(row.passed is not None for row in rows)
    failed_rows = [row for row in rows if row.passed is False]
    card.require(f"All of {n_checks} checks of `validate`", not failed_rows)
    for row in failed_rows:
        card.note(f"  {row}")

    pulls = (vectors - expected.vector) / standard_deviations(expected.covariance)
    biases = np.abs(pulls.mean(axis=0))
    card.note(f"The biases of {len(biases)} bands reach {biases.max():.3f} sigma, with an rms of {rms(biases):.3f}")
    chi2 = rows[-1]
    card.note(f"chi^2 / dof is {chi2.value:.4f} +- {chi2.error:.4f}")
    for name, scatters in expected.layout.split(pulls.std(axis=0, ddof=1)).items():
        label = f"{name}: scatter over the claim ({scatters.min():.3f} to {scatters.max():.3f} by band)"
        card.check(label, rms(scatters), 0.97, 1.03)


def scatter_ratios(expected: hl.Estimate, ours: np.ndarray, theirs: np.ndarray) -> dict[str, np.ndarray]:
    """Return our scatter over that of NaMaster's better weight, for each spectrum without B, in ranges of l.

    `ours` has the shape (n_simulations, n_rows), and `theirs` (n_simulations, n_weights, n_pairs, n_bands).
    """
    names = [name for name in expected.cl if "b" not in name[-2:]]
    our_scatters = expected.layout.split(ours.std(axis=0))
    their_scatters = theirs.std(axis=0)
    ratios = {}
    for pair, name in enumerate(names):
        by_weight = our_scatters[name] / their_scatters[:, pair]
        by_range = [max(rms(ratio[bands]) for ratio in by_weight) for bands in ranges(expected.layout.bands)]
        ratios[name] = np.round(by_range, 3)
    return ratios


def compare_with_namaster(
    card: Scorecard, expected: hl.Estimate, ours: np.ndarray, theirs: np.ndarray, mixing: np.ndarray
) -> None:
    """NaMaster's coupling leaves out the removed modes, so its bands measure what ours do only once unmixed."""
    starts = [int(expected.edges[bands[0]]) for bands in ranges(expected.layout.bands)]
    unmixed = np.einsum("wpab,swpb->swpa", np.linalg.inv(mixing), theirs)
    card.note(f"Our scatter over that of NaMaster's better weight, unmixed, from l = {starts}:")
    for name, ratios in scatter_ratios(expected, ours, unmixed).items():
        card.check(f"  {name}: {ratios.tolist()}; at most", ratios.max(), high=1)

    card.note(f"Our scatter over that of NaMaster's better weight, as it comes, from l = {starts}:")
    for name, ratios in scatter_ratios(expected, ours, theirs).items():
        card.note(f"  {name}: {ratios.tolist()}")


def poisson(card: Scorecard) -> None:
    """Check our band powers, and their scatter against NaMaster's with an even and an inverse-variance weight."""
    rng = np.random.default_rng(1)
    experiment, depths = uneven_survey()
    start = time.process_time()
    operators = operators_for("galaxies", experiment)
    expected = operators.expected
    card.note(f"{operators}, in {time.process_time() - start:.0f} s; QML to l = {expected.metadata['qml_lmax']}")
    card.note(f"  {expected.metadata.get('sampling')}; notes: {expected.metadata['notes']}")

    even_weights = [(depths[0] > 0).astype(float)] * 3
    inverse_variance_weights = [depth / depth.max() for depth in depths]
    weightings = (even_weights, inverse_variance_weights)
    templates = monopole_and_dipoles(NSIDE)[:, None]
    peers = [NaMaster(weights, SPINS, expected.edges, templates) for weights in weightings]

    ours = []
    theirs = []
    for _ in range(N_SIMULATIONS):
        maps = observe(experiment, depths, rng)
        ours.append(operators.estimate(maps, check=False).vector)
        fields, variances = fields_and_variances(maps, depths)
        noises = [noise_levels(weights, variances) for weights in weightings]
        theirs.append([peer.band_powers(fields, noise) for peer, noise in zip(peers, noises, strict=True)])

    mixing = np.array([peer.mixing(fields) for peer in peers])
    lowest_responses = mixing[0, 0].diagonal()[:4]
    card.note(f"NaMaster's response to the first channel's lowest bands: {lowest_responses.round(2).tolist()}")
    np.savez(OUTPUT / "galaxies.npz", ours=ours, theirs=theirs, mixing=mixing)
    check_calibration(card, expected, np.array(ours))
    compare_with_namaster(card, expected, np.array(ours), np.array(theirs), mixing)
