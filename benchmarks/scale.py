"""Several channels on several ranks, and at a size that cannot be run here."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import hybrid_likelihood as hl
from benchmarks.inputs import FIXED_WEIGHTS, Settings
from benchmarks.timing import best_of
from hybrid_likelihood.hybrid.outline import Outline
from hybrid_likelihood.model.analysis import Analysis
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.sphere.pixels.grids import healpix


def _split_maps(n_channels: int, fwhm_arcmin: float, noise: Settings, separate_masks: bool) -> list[Settings]:
    """Return the settings of two splits for each channel. Each channel has a wider beam than the one before."""
    maps = []
    for index in range(n_channels):
        cut_deg = 10 + 3 * index if separate_masks else 10
        beam = {"fwhm_arcmin": fwhm_arcmin * (1 + index / 5)}
        split = {"channel": str(index), "mask": {"galactic_cut_deg": cut_deg}, "beam": beam, "noise": noise}
        maps += [split, split]
    return maps


def seconds_on(ranks: int) -> float:
    """Time the `precompute` command for three channels in T at nside 256, with one thread for each MPI rank."""
    settings = {
        "nside": 256,
        "lmax": 500,
        "mask": "none",
        "maps": _split_maps(3, 40, {"uK_arcmin": 300, "hits": "planck_like"}, separate_masks=True),
        "qml": {"lmax": 25},
        "probes": 8,
        "weights": ["equal", {"apodised_deg": 2}],
    }
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "hybrid_likelihood", "precompute", "e.yaml"]
    command += ["--work-folder", "none"]  # or the second run would only read back the stages of the first
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "e.yaml").write_text(json.dumps(settings))
        return best_of(2, lambda: subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True))


def _at_nside(analysis: Analysis, nside: int) -> Analysis:
    """Return an analysis that serves only to count the operations at another nside."""
    maps = tuple(replace(observed, grid=healpix(nside)) for observed in analysis.survey)
    return replace(analysis, survey=Survey(maps))


def foreseen_cost(separate_masks: bool, nside: int = 4096, lmax: int = 4000) -> tuple[float, float, float]:
    """Return the seconds without probes, the seconds of a probe, and the bytes, for six channels in TQU.

    The maps would not fit in memory here. So the plan, which depends on lmax alone, is made at half the nside.
    """
    maps = _split_maps(6, 2, {"uK_arcmin": 50}, separate_masks)
    settings = {"fields": "TQU", "nside": nside // 2, "lmax": lmax, "bins": 30, "mask": "none", "maps": maps}
    outline = Outline.of(hl.Experiment.from_dict(settings | {"weights": FIXED_WEIGHTS}).analysis)

    full_size = replace(outline, analysis=_at_nside(outline.analysis, nside))
    if outline.sharing is not None and outline.terms is not None:
        reduced = _at_nside(outline.sharing.reduced, nside)
        sharing = replace(outline.sharing, reduced=reduced)
        full_size = replace(full_size, sharing=sharing, terms=replace(outline.terms, reduced=reduced))
    return *full_size.seconds_needed(), full_size.memory_needed()
