"""Several channels on several ranks, and at a size that cannot be run here."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import hybrid_likelihood as hl
from benchmarks import inputs
from benchmarks.timing import best_of
from hybrid_likelihood.model.survey import Survey
from hybrid_likelihood.plan.duration import seconds_needed
from hybrid_likelihood.plan.memory import memory_needed
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.sphere.pixels.grids import healpix


def _channels(count: int, fwhm_arcmin: float, noise: dict, own_masks: bool = True) -> list[dict]:
    """Of two splits each."""
    entries = [
        {
            "channel": str(k),
            "mask": {"galactic_cut_deg": 10 + 3 * k * own_masks},
            "beam": {"fwhm_arcmin": fwhm_arcmin * (1 + k / 5)},
            "noise": noise,
        }
        for k in range(count)
    ]
    return [entry for entry in entries for _ in range(2)]


def seconds_on(ranks: int) -> float:
    """The `precompute` command for three channels in T at nside 256, with one thread a rank."""
    maps = _channels(3, 40, {"uK_arcmin": 300, "hits": "planck_like"})
    settings = {"nside": 256, "lmax": 500, "mask": "none", "maps": maps, "qml": {"lmax": 25}, "probes": 8}
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "hybrid_likelihood", "precompute", "e.yaml"]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "e.yaml").write_text(json.dumps(settings | {"weights": ["equal", {"apodised_deg": 2}]}))
        return best_of(
            2, lambda: subprocess.run(command, cwd=folder, env=os.environ | threads, check=True, capture_output=True)
        )


def foreseen(own_masks: bool) -> tuple[float, float, float]:
    """The seconds without probes, those of a probe, and the bytes, for six channels in TQU at nside 4096.

    The maps would not fit here. So the plan, which depends on lmax alone, is made at nside 2048.
    """
    settings = {"fields": "TQU", "nside": 2048, "lmax": 4000, "bins": 30, "mask": "none"}
    settings |= {"maps": _channels(6, 2, {"uK_arcmin": 50}, own_masks), "weights": inputs.FIXED_WORK["weights"]}
    plan = make_plan(analysis := hl.Experiment.from_dict(settings).analysis)
    maps = tuple(replace(one, grid=healpix(4096)) for one in analysis.survey)
    analysis = replace(analysis, survey=Survey(maps))
    return *seconds_needed(analysis, plan), memory_needed(analysis, plan)
