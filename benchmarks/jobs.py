"""The timed jobs. Each runs in a process of its own, so that its peak memory is its own.

A job returns its seconds, and whatever its peer must agree with. Making the inputs is not timed.
"""

import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg

import hybrid_likelihood as hl
from benchmarks import inputs, peers
from hybrid_likelihood.hybrid.memory import memory_needed
from hybrid_likelihood.hybrid.plan import make_plan
from hybrid_likelihood.runtime import progress_log
from hybrid_likelihood.sphere.pixel_grid import healpix


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def best_of(count: int, job: Callable[[], object]) -> float:
    times = []
    for _ in range(count):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


class _Clock:
    """Adds up the time under the progress labels that start so."""

    def __init__(self, *labels: str) -> None:
        self.seconds, self._since, self._labels = 0.0, None, labels

    def __call__(self, record) -> None:
        now = time.perf_counter()
        self.seconds += now - (self._since or now)
        self._since = now if record.getMessage().startswith(self._labels) and record.done < record.total else None


def _clocks() -> dict[str, _Clock]:
    clocks = {"low_l": _Clock("QML", "Exact"), "probing": _Clock("Probing")}
    progress_log.setLevel("INFO")
    progress_log.addFilter(lambda record: any(clock(record) for clock in clocks.values()))
    return clocks


def ours(given: dict, keep: Path | None = None) -> dict:
    """From the settings and a map to the estimate and its covariance."""
    sky, clocks, start = inputs.sky(given), _clocks(), time.perf_counter()
    experiment = hl.Experiment.from_dict(given)
    before = psutil.Process().memory_info().rss
    operators = hl.precompute(experiment)
    precompute_peak = peak_bytes()
    estimate = operators.estimate(sky)
    out = {"seconds": time.perf_counter() - start, "peak": peak_bytes()}
    out |= {name: clock.seconds for name, clock in clocks.items()}
    out["guard"] = (before + memory_needed(experiment.analysis, make_plan(experiment.analysis))) / precompute_peak
    if keep is not None:
        estimate.save(keep)
        sizes = [
            estimate.metadata["exact_lmax"] if name == "qml" else experiment.lmax + 24 for name in estimate.components
        ]
        grid = healpix(experiment.nside)
        out["bare"] = sum(best_of(2, lambda size=size: grid.adjoint(sky[None], 0, size)) for size in sizes)
        out["again"] = best_of(2, lambda: operators.estimate(sky))
    out["probes"] = operators.metadata["probes"] + (operators.metadata["self_check"] or {}).get("probes", 0)
    out["components"], out["notes"] = list(estimate.components), operators.metadata["notes"]
    return out | {"cl": estimate.vector, "sigma": np.sqrt(estimate.covariance.diagonal())}


def namaster(given: dict) -> dict:
    """One sharp weight on the same map."""
    experiment, sky = hl.Experiment.from_dict(given), inputs.sky(given)
    survey, lmax = experiment.analysis.survey, experiment.lmax
    mask, transfer = survey.masks[0].astype(float), survey[0].fields[0].transfer
    noise = survey[0].noise_level(lmax)[:, 0]
    total = experiment.analysis.fiducial.signal_level(survey[0], lmax)[:, 0] + noise
    start = time.perf_counter()
    cl, covariance = peers.namaster(sky, mask, transfer, total, lmax)
    out = {"seconds": time.perf_counter() - start, "peak": peak_bytes()}
    return out | {"cl": cl - (noise / transfer[: lmax + 1] ** 2)[2:], "sigma": np.sqrt(covariance.diagonal())}


def fisher(peer: bool) -> dict:
    entry = {"beam": {"fwhm_arcmin": 180}, "noise": {"rms": 10}}
    keys = {"nside": 32, "lmax": 64, "mask": {"galactic_cut_deg": 10}, "maps": [entry], "weights": "none"}
    experiment = hl.Experiment.from_dict(keys)
    survey, start = experiment.analysis.survey, time.perf_counter()
    if peer:
        matrix = peers.qube_fisher(survey.masks[0], 100.0, survey[0].fields[0].transfer, experiment.fiducial["tt"], 64)
    else:
        matrix = hl.precompute(experiment).fisher_matrix
    return {"seconds": time.perf_counter() - start, "peak": peak_bytes(), "diagonal": matrix.diagonal().copy()}


def likelihood(path: Path) -> dict:
    estimate = hl.Estimate.load(path)
    matrix, vector = np.array(estimate.covariance), estimate.vector
    theory, function = {"tt": 1.001 * estimate.fiducial["tt"]}, hl.SpectrumLikelihood(estimate)
    return {
        "call": best_of(200, lambda: function(theory)),
        "product": best_of(200, lambda: matrix @ vector),
        "start": best_of(5, lambda: hl.SpectrumLikelihood(hl.Estimate.load(path))),
        "cholesky": best_of(5, lambda: scipy.linalg.cholesky(matrix, lower=True, check_finite=False)),
    }


def call(job, recipe, *arguments):
    return job(*([recipe[0](*recipe[1:-1], **recipe[-1])] if recipe else []), *arguments)
