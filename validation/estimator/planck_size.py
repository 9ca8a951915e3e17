"""The manual's recipe for Planck's maps, run from files at nside 2048, on skies that healpy makes.

The noise is measured from the maps. The stored covariance is then held against fresh probes that know the true noise,
and the mean against further skies. Give T or TQU to run only that.
"""

import re
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import healpy
import numpy as np
import yaml

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.directions import Direction, directions, shapes_of
from hybrid_likelihood.bandpowers.estimate import sky_of
from hybrid_likelihood.covariance.correction.probes import Prober, Probes, probe_vectors
from hybrid_likelihood.covariance.correction.self_check import self_check
from hybrid_likelihood.covariance.correction.whitening import Whitening
from hybrid_likelihood.sphere.pixels.window import pixel_window
from validation.estimator.hard_cases import LCDM, holed_planck_mask, lcdm_slopes, real_hits
from validation.tools.cases import OUTPUT
from validation.tools.scorecard import Scorecard

NSIDE, SKY_LMAX = 2048, 4096
UK_ARCMIN = {"temperature": 47, "polarisation": 99}  # a half mission at 143 GHz
PROBES, SKIES = 4, 4
MANUAL = Path(__file__).parents[2] / "docs/real-data.md"


def recipe(fields: str) -> dict:
    """The manual's first YAML block, and for polarisation its second on top."""
    blocks = [yaml.safe_load(text) for text in re.findall(r"```yaml\n(.*?)```", MANUAL.read_text(), re.S)]
    return blocks[0] if fields == "T" else blocks[0] | blocks[1]


def half_missions(fields: str, hits: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Pairs of maps in uK."""
    cl = hl.Experiment.from_dict({"fields": "TQU", "nside": NSIDE, "lmax": 2, "mask": "none", "maps": [{}]}).fiducial
    beam = healpy.gauss_beam(np.radians(5 / 60), SKY_LMAX) * pixel_window(NSIDE, SKY_LMAX)
    spectra = [cl[kind][: SKY_LMAX + 1] * beam**2 for kind in ("tt", "ee", "bb", "te")]
    levels = np.array([UK_ARCMIN["temperature"], *[UK_ARCMIN["polarisation"]] * 2])[: len(fields), None]
    rms, rng = np.sqrt(hits.mean() / hits) / healpy.nside2resol(NSIDE, arcmin=True), np.random.default_rng(1)
    while True:
        sky = healpy.synfast(spectra[0] if fields == "T" else spectra, NSIDE, lmax=SKY_LMAX, new=True)
        noises = (levels * rms * rng.standard_normal((len(fields), hits.size), np.float32) for _ in range(2))
        yield [(sky + noise).astype(np.float32).squeeze() for noise in noises]


def probed(card: Scorecard, operators: hl.Operators, truth: hl.Experiment) -> None:
    """The stored covariance of one channel against that of the truth: over all bands, and for each LCDM parameter."""
    expected, rng = operators.expected, np.random.default_rng(2)
    whitening = Whitening.of(expected.covariance, expected.layout)
    fits = directions(
        expected.layout, shapes_of(sky_of(expected), expected.spectra.values()), expected.covariance.diagonal()
    )
    slopes = whitening.whiten(lcdm_slopes(expected))
    flat, lmax = slopes.reshape(len(LCDM), -1), expected.layout.bands.lmax
    templates = whitening.colour(np.linalg.solve(flat @ flat.T, flat).reshape(slopes.shape))
    fits += [Direction("amplitude", name, 2, lmax, own) for name, own in zip(LCDM, templates, strict=True)]
    weights = {pair: own.hybrid.weights for pair, own in operators._pairs.items()}
    prober = Prober(operators._components, weights, truth.analysis, SKY_LMAX)
    inputs, duals = probe_vectors(whitening, 0, np.array([one.template for one in fits]), PROBES, rng)
    residuals = prober.residuals(whitening, inputs, rng, "Probes")
    for one in self_check(Probes(whitening, 0, inputs, duals, residuals), fits).figures:
        if one.kind in LCDM:
            card.check(
                f"  the true error of {one.kind} over the claimed one, +- {one.error:.3f},", one.ratio, 0.95, 1.05
            )
        else:
            card.require(f"  {one}", abs(one.ratio - 1) < max(0.02 if one.name == "chi2" else 0.03, 3 * one.error))


def precomputed(card: Scorecard, settings: dict, maps: list[np.ndarray], mask: np.ndarray) -> hl.Operators:
    folder = OUTPUT / "planck_size"
    folder.mkdir(exist_ok=True)
    healpy.write_map(folder / settings["mask"], mask, dtype=np.float32, coord="G", overwrite=True)
    for entry, values in zip(settings["maps"], maps, strict=True):
        header = {"column_units": "K_CMB", "coord": "G", "extra_header": [("POLCCONV", "COSMO")]}
        healpy.write_map(folder / entry["file"], 1e-6 * values, dtype=np.float32, overwrite=True, **header)
    maps.clear()
    (folder / "planck.yaml").write_text(yaml.safe_dump(settings))
    start, command = time.perf_counter(), ["precompute", "planck.yaml", "-o", "operators.h5"]
    (folder / "operators.h5").unlink(missing_ok=True)
    subprocess.run([sys.executable, "-m", "hybrid_likelihood", *command], cwd=folder, check=True)
    card.note(f"The precompute took {time.perf_counter() - start:.0f} s")
    card.check("  its peak memory in GiB", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20, high=16)
    return hl.Operators.load(folder / "operators.h5")


def run(fields: str) -> Scorecard:
    card, settings, hits = Scorecard(f"planck_size_{fields}"), recipe(fields), real_hits(NSIDE).astype(np.float32)
    mask, skies = holed_planck_mask(NSIDE, 2000, 0.2).astype(np.float32), half_missions(fields, hits)
    operators = precomputed(card, settings, next(skies), mask)
    expected, metadata = operators.expected, operators.metadata
    card.note(f"{operators}: {metadata['probes']} probes, and {metadata['self_check']['probes']} to check")
    card.require(f"  warnings: {metadata['notes']}", not metadata["notes"])

    noise = {name: {"uK_arcmin": level, "hits": hits} for name, level in UK_ARCMIN.items()}
    entry = {"beam": settings["maps"][0]["beam"], "noise": noise["temperature"] if fields == "T" else noise}
    probed(card, operators, hl.Experiment.from_dict(settings | {"mask": mask, "maps": [entry] * 2}))

    whitening = Whitening.of(expected.covariance, expected.layout)
    white = whitening.whiten(np.array([operators.estimate(next(skies)).vector - expected.vector for _ in range(SKIES)]))
    allowed = max(0.02, 3 * np.sqrt(2 / white.size))
    card.check(f"  chi^2 / dof of {SKIES} skies", np.mean(white**2), 1 - allowed, 1 + allowed)
    for fit in directions(
        expected.layout, shapes_of(sky_of(expected), expected.spectra.values()), expected.covariance.diagonal()
    ):
        if fit.name != "range":
            unit = whitening.whiten(fit.template[None])[0]
            pull = np.tensordot(white, unit / np.linalg.norm(unit), 2).sum() / np.sqrt(SKIES)
            card.check(f"  their mean {fit.name} of {fit.kind.upper()}, in its errors", pull, -3.3, 3.3)
    return card


if __name__ == "__main__":
    np.random.seed(1)  # noqa: NPY002  (healpy draws its skies from it)
    raise SystemExit(int(sum(run(name).missed for name in sys.argv[1:] or ("T", "TQU")) > 0))
