"""The manual's recipe for Planck's maps, run from files at nside 2048, on simulations that healpy makes.

The noise is measured from the maps. The stored covariance is then held against a fresh stochastic check that knows
the true noise, and the mean against further simulations. Give T or TQU to run only that.
"""

import re
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.directions import Direction, directions, shapes_of
from hybrid_likelihood.bandpowers.estimate import sky_of
from hybrid_likelihood.covariance.correction.corrector import Corrector
from hybrid_likelihood.covariance.correction.prober import Prober
from hybrid_likelihood.covariance.whitening import Whitening
from hybrid_likelihood.sphere.pixels.window import pixel_window
from validation.tools.cases import OUTPUT, holed_planck_mask, real_hits, seed_healpy
from validation.tools.cosmology import LCDM, lcdm_slopes
from validation.tools.scorecard import Scorecard, run_cases
from validation.tools.statistics import check_whitened_chi2

NSIDE = 2048
SIGNAL_LMAX = 4096
FWHM_ARCMIN = 5
#: The noise of a half mission at 143 GHz.
UK_ARCMIN = {"temperature": 47, "polarisation": 99}
N_SIMULATIONS = 4
MANUAL = Path(__file__).parents[2] / "docs/guides/real-data.md"
FOLDER = OUTPUT / "planck_size"


def recipe(fields: str) -> dict[str, Any]:
    """Return the settings of the manual's first YAML block. For polarisation, its second block is laid on top."""
    blocks = re.findall(r"```yaml\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    settings = yaml.safe_load(blocks[0])
    if fields != "T":
        settings |= yaml.safe_load(blocks[1])
    return settings


def half_missions(fields: str, hits: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Yield, without end, pairs of maps in uK that share a sky and have independent noise."""
    rng = np.random.default_rng(1)
    whole_sky = hl.Experiment.from_dict({"fields": "TQU", "nside": NSIDE, "lmax": 2, "mask": "none", "maps": [{}]})
    transfer = healpy.gauss_beam(np.radians(FWHM_ARCMIN / 60), SIGNAL_LMAX) * pixel_window(NSIDE, SIGNAL_LMAX)
    spectra = [whole_sky.fiducial[kind][: SIGNAL_LMAX + 1] * transfer**2 for kind in ("tt", "ee", "bb", "te")]
    del whole_sky  # a generator would keep its maps for the whole run
    levels = np.array([[UK_ARCMIN["temperature" if letter == "T" else "polarisation"]] for letter in fields])
    rms_per_level = np.sqrt(hits.mean() / hits) / healpy.nside2resol(NSIDE, arcmin=True)

    def with_noise(sky: np.ndarray) -> np.ndarray:
        noise = levels * rms_per_level * rng.standard_normal((len(fields), hits.size), np.float32)
        return (sky + noise).astype(np.float32).squeeze()

    while True:
        sky = healpy.synfast(spectra[0] if fields == "T" else spectra, NSIDE, lmax=SIGNAL_LMAX, new=True)
        yield [with_noise(sky), with_noise(sky)]


def write_inputs(settings: dict[str, Any], maps: list[np.ndarray], mask: np.ndarray) -> None:
    """Write the files that the recipe names, with the units and headers of Planck's."""
    FOLDER.mkdir(exist_ok=True)
    options = {"dtype": np.float32, "coord": "G", "overwrite": True}
    healpy.write_map(FOLDER / settings["mask"], mask, **options)
    for entry, values in zip(settings["maps"], maps, strict=True):
        cards = [("POLCCONV", "COSMO")]
        healpy.write_map(FOLDER / entry["file"], 1e-6 * values, column_units="K_CMB", extra_header=cards, **options)
    (FOLDER / "planck.yaml").write_text(yaml.safe_dump(settings))


def run_precompute_command(card: Scorecard) -> hl.Operators:
    """Precompute from the files, in a process of its own, and report its time and memory."""
    path = FOLDER / "operators.h5"
    path.unlink(missing_ok=True)
    command = [sys.executable, "-m", "hybrid_likelihood", "precompute", "planck.yaml", "-o", path.name]
    command += ["--work-folder", "none"]  # or a second validation would time only the reading of the first's stages
    start = time.perf_counter()
    subprocess.run(command, cwd=FOLDER, check=True)
    card.note(f"The precompute took {time.perf_counter() - start:.0f} s")
    card.check("  its peak memory in GiB", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20, high=16)
    return hl.Operators.load(path)


def with_true_noise(settings: dict[str, Any], fields: str, mask: np.ndarray, hits: np.ndarray) -> hl.Experiment:
    """Return the recipe's experiment with the noise that was simulated, in place of the noise that it measures."""
    noises = {name: {"uK_arcmin": level, "hits": hits} for name, level in UK_ARCMIN.items()}
    entry = {"beam": settings["maps"][0]["beam"], "noise": noises["temperature"] if fields == "T" else noises}
    return hl.Experiment.from_dict(settings | {"mask": mask, "maps": [entry] * 2})


def amplitude_and_tilt_fits(expected: hl.Estimate) -> list[Direction]:
    """Return the fits that the precompute checks: each spectrum's amplitude and tilt, and amplitudes in ranges."""
    shapes = shapes_of(sky_of(expected), expected.spectra.values())
    return directions(expected.layout, shapes, expected.covariance.diagonal())


def lcdm_fits(expected: hl.Estimate, whitening: Whitening) -> list[Direction]:
    """Return the fit of each LCDM parameter, with the other five marginalised."""
    slopes = whitening.whiten(lcdm_slopes(expected))
    templates = whitening.colour(np.linalg.solve(slopes @ slopes.T, slopes))
    lmax = expected.layout.bands.lmax
    return [Direction("amplitude", name, 2, lmax, template) for name, template in zip(LCDM, templates, strict=True)]


def check_covariance(card: Scorecard, operators: hl.Operators, truth: hl.Experiment) -> None:
    """Check the stored covariance against that of the true experiment: over all bands, and for each fit."""
    expected = operators.expected
    whitening = Whitening.of(expected.covariance, expected.layout)
    fits = [*amplitude_and_tilt_fits(expected), *lcdm_fits(expected, whitening)]

    weights = {pair: solution.hybrid.weights for pair, solution in operators._pairs.items()}
    prober = Prober(truth.analysis, operators._components, weights, SIGNAL_LMAX, np.float32)
    is_probed = expected.layout.bands.last[expected.layout.band] > operators.metadata["qml_lmax"]
    corrector = Corrector(prober, fits, is_probed, truth.analysis.options.tolerance)

    _, _, check = corrector.run(whitening, budget=0, stops_early=False)

    for figure in check.figures:
        if figure.kind in LCDM:
            label = f"  the true error of {figure.kind} over the claimed one, +- {figure.error:.3f},"
            card.check(label, figure.ratio, 0.95, 1.05)
        else:
            tolerance = 0.02 if figure.name == "chi2" else 0.03
            card.require(f"  {figure}", abs(figure.ratio - 1) < max(tolerance, 3 * figure.error))


def check_mean(card: Scorecard, expected: hl.Estimate, vectors: np.ndarray) -> None:
    """Check the chi^2 of further simulations, and their mean amplitudes and tilts."""
    whitening = Whitening.of(expected.covariance, expected.layout)
    whitened = whitening.whiten(vectors - expected.vector)
    check_whitened_chi2(card, f"  chi^2 / dof of {len(vectors)} skies", whitened)
    for fit in amplitude_and_tilt_fits(expected):
        if fit.name == "range":
            continue
        (template,) = whitening.whiten(fit.template[None])
        pulls = whitened @ template / np.linalg.norm(template)
        mean_pull = pulls.sum() / np.sqrt(len(vectors))
        card.check(f"  their mean {fit.name} of {fit.kind.upper()}, in its errors", mean_pull, -3.3, 3.3)


def run(card: Scorecard, fields: str) -> None:
    settings = recipe(fields)
    hits = real_hits(NSIDE).astype(np.float32)
    mask = holed_planck_mask(NSIDE, 2000, 0.2).astype(np.float32)
    simulated_maps = half_missions(fields, hits)
    write_inputs(settings, next(simulated_maps), mask)

    operators = run_precompute_command(card)
    metadata = operators.metadata
    card.note(f"{operators}: {metadata['probes']} probes, and {metadata['self_check']['probes']} to check")
    card.require(f"  warnings: {metadata['notes']}", not metadata["notes"])

    check_covariance(card, operators, with_true_noise(settings, fields, mask, hits))
    vectors = np.array([operators.estimate(next(simulated_maps)).vector for _ in range(N_SIMULATIONS)])
    check_mean(card, operators.expected, vectors)


if __name__ == "__main__":
    seed_healpy(1)
    run_cases("planck_size", run, ("T", "TQU"))
