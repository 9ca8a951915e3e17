"""Catalogues and templates at their real sizes."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import pandas as pd
from astropy.table import Table

import hybrid_likelihood as hl
from benchmarks.timing import peak_bytes
from hybrid_likelihood.validation.checks import assess
from validation.tools.cases import seed_healpy
from validation.tools.galaxy_simulations import gaussian_fields
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import band_power_vectors

#: A program that reads a shear catalogue, and prints its processor time in seconds and its peak memory in GiB.
READ_CATALOGUE = """
import sys
import time

import hybrid_likelihood as hl

start = time.process_time()
entry = {"tracer": "shear", "catalogue": sys.argv[1], "shear_convention": "iau"}
settings = {"nside": 256, "lmax": 9, "signal_lmax": 9, "mask": "none", "fiducial": {"ee": [1e-9] * 10}}
hl.Experiment.from_dict(settings | {"maps": [entry]})
with open("/proc/self/status") as status:
    peak_line = next(line for line in status if line.startswith("VmHWM"))
peak_kib = int(peak_line.split()[1])
print(time.process_time() - start, peak_kib / 2**20)
"""


def red_spectrum(lmax: int) -> np.ndarray:
    """Return (1 + l / 30)^-1.2, with no monopole or dipole."""
    cl = (1 + np.arange(lmax + 1) / 30) ** -1.2
    cl[:2] = 0
    return cl


def random_positions(count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the columns ra and dec, in degrees, of objects that are spread evenly over the sky."""
    ra = rng.uniform(0, 360, count)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return {"ra": ra, "dec": dec}


def check_simulations(card: Scorecard, operators: hl.Operators, maps: Iterable[Any]) -> None:
    """Report the checks of the amplitudes and of chi^2, and any other check that fails."""
    for row in assess(operators.expected, band_power_vectors(operators, maps)):
        has_failed = row.passed is False
        if has_failed or row.check in ("amplitude_bias", "amplitude", "chi2"):
            card.require(f"  {row.check} of {row.spectrum}: {row.value:.3f} +- {row.error:.3f}", not has_failed)


def rows(card: Scorecard) -> None:
    """Check the time and the memory in which a shear catalogue is read, in a process of its own."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        fits_path = Path(folder, "c.fits")
        csv_path = Path(folder, "c.csv")
        for count in (10**6, 10**7):
            columns = random_positions(count, rng)
            columns["e1"] = rng.normal(0, 0.3, count)
            columns["e2"] = rng.normal(0, 0.3, count)
            columns["weight"] = rng.uniform(1, 2, count)
            Table(columns).write(fits_path, overwrite=True)
            pd.DataFrame(columns).round(6).to_csv(csv_path, index=False)
            for path in (fits_path, csv_path):
                output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", READ_CATALOGUE, str(path)])
                seconds, peak_gib = map(float, output.split())
                card.check(f"{count} rows of {path.name}: {seconds:.0f} s of processor time; GiB", peak_gib, high=0.6)


def binned(card: Scorecard, nside: int = 32, fine_nside: int = 256, count: int = 500) -> None:
    """Check objects that sample a sky of eight times the resolution. The galaxies with shapes keep their places."""
    rng = np.random.default_rng(1)
    n_shapes = 500_000
    fine_mean_count = 10
    cl = red_spectrum(3 * fine_nside - 1)
    fiducial = {"00": 3e-6 * cl, "0e": 3e-7 * cl, "ee": 1e-7 * cl}
    settings = {"lmax": 2 * nside, "mask": {"galactic_cut_deg": 15}, "fiducial": fiducial, "coordinates": "equatorial"}
    noise_free_maps = [{"tracer": tracer, "noise": "none"} for tracer in ("density", "shear")]
    fine_sky = hl.Experiment.from_dict(settings | {"nside": fine_nside, "maps": noise_free_maps})

    positions = random_positions(n_shapes, rng)
    weights = rng.uniform(1, 3, n_shapes)
    fine_pixels = healpy.ang2pix(fine_nside, positions["ra"], positions["dec"], lonlat=True)
    pixels = healpy.ang2pix(nside, positions["ra"], positions["dec"], lonlat=True)

    def draw_counts_and_ellipticities() -> tuple[np.ndarray, np.ndarray]:
        delta, shear = gaussian_fields(fine_sky, rng)
        fine_counts = rng.poisson(fine_mean_count * np.maximum(1 + delta, 0))
        counts = healpy.ud_grade(fine_counts.astype(float), nside, power=-2)
        return counts, shear[:, fine_pixels] + rng.normal(0, 0.05, (2, n_shapes))

    def draw_maps() -> list[np.ndarray]:
        counts, ellipticities = draw_counts_and_ellipticities()
        weighted_sums = np.array([np.bincount(pixels, weights * component) for component in ellipticities])
        return [counts, weighted_sums / np.bincount(pixels, weights)]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "c.fits")
        _, (e1, e2) = draw_counts_and_ellipticities()
        Table(positions | {"e1": e1, "e2": e2, "w": weights}).write(path)
        mean_count = fine_mean_count * (fine_nside / nside) ** 2
        maps = [
            {"channel": "density", "tracer": "counts", "noise": {"mean_count": mean_count}},
            {"channel": "shear", "tracer": "shear", "catalogue": path, "shear_convention": "healpix"},
        ]
        analysis = {"nside": nside, "maps": maps, "bins": 4, "qml": {"lmax": 17}, "averaged_from": 4 * nside}
        operators = hl.precompute(hl.Experiment.from_dict(settings | analysis))
    card.note(f"{operators}; notes: {operators.metadata['notes']}")
    check_simulations(card, operators, (draw_maps() for _ in range(count)))


def templates(card: Scorecard, nside: int = 256, count: int = 500) -> None:
    """Check 50 templates with red spectra, on 65% of the sky. They hold about as much variance as the galaxies."""
    rng = np.random.default_rng(2)
    mean_count = 20
    cl = red_spectrum(3 * nside - 1)
    template_maps = np.array([healpy.synfast(cl**2, nside) for _ in range(50)])
    settings = {
        "nside": nside,
        "lmax": 500,
        "signal_lmax": 3 * nside - 1,
        "mask": {"galactic_cut_deg": 20},
        "bins": [2, 3, 4, 6, 8, 11, 15, 20, 30, *range(40, 501, 20)],
        "fiducial": {"00": 3e-6 * cl},
        "maps": [{"tracer": "counts", "noise": {"mean_count": mean_count}, "templates": [template_maps]}],
    }
    experiment = hl.Experiment.from_dict(settings)
    start = time.process_time()
    operators = hl.precompute(experiment)
    card.note(f"{operators}: {time.process_time() - start:.0f} s of processor time, {peak_bytes() / 2**30:.1f} GiB")

    # The contamination has an rms of 0.1, and leaves the mean count outside the mask as it is.
    (observed,) = experiment.analysis.survey
    assert observed.counts is not None
    template_sum = template_maps.sum(axis=0)
    contamination = 0.1 * template_sum / template_sum.std()
    contamination -= contamination @ observed.counts.mean_weights

    def draw_counts() -> np.ndarray:
        (delta,) = gaussian_fields(experiment, rng)
        return rng.poisson(mean_count * np.maximum(1 + delta + contamination, 0))

    check_simulations(card, operators, (draw_counts() for _ in range(count)))


if __name__ == "__main__":
    seed_healpy(1)
    run_parts("galaxy_inputs", rows, binned, templates)
