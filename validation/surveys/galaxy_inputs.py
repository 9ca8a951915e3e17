"""Catalogues and templates at their real sizes."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy
import numpy as np
import pandas as pd
from astropy.table import Table

import hybrid_likelihood as hl
from hybrid_likelihood.validation.checks import assess
from validation.tools.galaxy_skies import gaussian_fields
from validation.tools.scorecard import Scorecard, run_parts

_READ = """
import sys, time, hybrid_likelihood as hl
start, entry = time.process_time(), {"tracer": "shear", "catalogue": sys.argv[1], "shear_convention": "iau"}
settings = {"nside": 256, "lmax": 9, "signal_lmax": 9, "mask": "none", "fiducial": {"ee": [1e-9] * 10}}
hl.Experiment.from_dict(settings | {"maps": [entry]})
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(time.process_time() - start, int(peak) / 2**20)
"""


def shape(lmax: int) -> np.ndarray:
    return (np.arange(lmax + 1) > 1) * (1 + np.arange(lmax + 1) / 30) ** -1.2


def positions(count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"ra": rng.uniform(0, 360, count), "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}


def report(card: Scorecard, expected: hl.Estimate, vectors: list[np.ndarray]) -> None:
    rows = assess(expected, np.array(vectors))
    for row in (row for row in rows if row.check in ("amplitude_bias", "amplitude", "chi2") or row.passed is False):
        card.require(f"  {row.check} of {row.spectrum}: {row.value:.3f} +- {row.error:.3f}", row.passed is not False)


def rows(card: Scorecard) -> None:
    """The time and the memory in which a shear catalogue is read, in a process of its own."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**6, 10**7):
            columns = positions(count, rng) | {key: rng.normal(0, 0.3, count) for key in ("e1", "e2")}
            columns["weight"] = rng.uniform(1, 2, count)
            Table(columns).write(Path(folder, "c.fits"), overwrite=True)
            pd.DataFrame(columns).round(6).to_csv(Path(folder, "c.csv"), index=False)
            for name in ("c.fits", "c.csv"):
                output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", _READ, Path(folder, name)])
                seconds, size = map(float, output.split())
                card.check(f"{count} rows of {name}: {seconds:.0f} s of processor time; GiB", size, high=0.6)


def binned(card: Scorecard, nside: int = 32, fine: int = 256, count: int = 500) -> None:
    """Objects that sample a sky with eight times the resolution. The galaxies with shapes keep their places."""
    rng, cl = np.random.default_rng(1), shape(3 * fine - 1)
    fiducial = {"00": 3e-6 * cl, "0e": 3e-7 * cl, "ee": 1e-7 * cl}
    keys = {"lmax": 2 * nside, "mask": {"galactic_cut_deg": 15}, "fiducial": fiducial, "coordinates": "equatorial"}
    sky = hl.Experiment.from_dict(
        keys | {"nside": fine, "maps": [{"tracer": t, "noise": "none"} for t in ("density", "shear")]}
    )
    places, weights = positions(500_000, rng), rng.uniform(1, 3, 500_000)
    small, large = (healpy.ang2pix(own, places["ra"], places["dec"], lonlat=True) for own in (fine, nside))

    def observe() -> tuple[np.ndarray, np.ndarray]:
        delta, shear = gaussian_fields(sky, rng)
        counts = healpy.ud_grade(1.0 * rng.poisson(10 * (1 + delta).clip(0)), nside, power=-2)
        return counts, shear[:, small] + rng.normal(0, 0.05, (2, len(small)))

    with tempfile.TemporaryDirectory() as folder:
        Table(places | dict(zip(("e1", "e2"), observe()[1], strict=True)) | {"w": weights}).write(
            path := Path(folder, "c.fits")
        )
        maps = [{"channel": "density", "tracer": "counts", "noise": {"mean_count": 10 * (fine / nside) ** 2}}]
        maps.append({"channel": "shear", "tracer": "shear", "catalogue": path, "shear_convention": "healpix"})
        settings = keys | {"nside": nside, "maps": maps, "bins": 4, "qml": {"lmax": 17}, "averaged_from": 4 * nside}
        operators = hl.precompute(hl.Experiment.from_dict(settings))
    skies = (
        [counts, np.array([np.bincount(large, weights * e) for e in shapes]) / np.bincount(large, weights)]
        for counts, shapes in (observe() for _ in range(count))
    )
    card.note(f"{operators}; notes: {operators.metadata['notes']}")
    report(card, operators.expected, [operators.estimate(one, check=False).vector for one in skies])


def templates(card: Scorecard, nside: int = 256, count: int = 500) -> None:
    """50 of them, with red spectra, on 65% of the sky. They hold about as much variance as the galaxies."""
    rng, cl = np.random.default_rng(2), shape(3 * nside - 1)
    maps = np.array([healpy.synfast(cl**2, nside) for _ in range(50)])
    entry = {"tracer": "counts", "noise": {"mean_count": 20}, "templates": [maps]}
    keys = {"nside": nside, "lmax": 500, "signal_lmax": 3 * nside - 1, "mask": {"galactic_cut_deg": 20}}
    edges = [2, 3, 4, 6, 8, 11, 15, 20, 30, *range(40, 501, 20)]
    made, start = (
        hl.Experiment.from_dict(keys | {"bins": edges, "fiducial": {"00": 3e-6 * cl}, "maps": [entry]}),
        time.process_time(),
    )
    operators, counts = hl.precompute(made), made.analysis.survey[0].counts
    size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    card.note(f"{operators}: {time.process_time() - start:.0f} s of processor time, {size:.1f} GiB")
    systematic = 0.1 * maps.sum(axis=0) / maps.sum(axis=0).std()
    systematic -= systematic @ counts.averaging
    skies = (rng.poisson(20 * (1 + gaussian_fields(made, rng)[0] + systematic).clip(0)) for _ in range(count))
    report(card, operators.expected, [operators.estimate(one, check=False).vector for one in skies])


if __name__ == "__main__":
    np.random.seed(1)  # noqa: NPY002  (healpy draws its skies from it)
    run_parts("galaxy_inputs", rows, binned, templates)
