"""The timed jobs. Each takes a recipe for its settings, and returns its seconds with whatever its peer must agree with.

Making the inputs is not timed.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np
import psutil
import scipy.linalg

import hybrid_likelihood as hl
from benchmarks import inputs, peers
from benchmarks.timing import best_of, in_turn, repeated
from hybrid_likelihood.model.analysis import WeightChoice
from hybrid_likelihood.parallel.runtime import progress_log
from hybrid_likelihood.plan.duration import seconds_needed
from hybrid_likelihood.plan.memory import memory_needed
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.theory import dl_factor
from hybrid_likelihood.sphere.pixels.grids import healpix

Recipe = Callable[[], dict]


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


def _warm_up(given: dict) -> dict:
    return inputs.settings(16, 45, hybrid=False, fields=given.get("fields", "T"), bins=5, signal_lmax=47, probes=0)


def _foreseen(experiment: hl.Experiment, operators: hl.Operators, run: dict, before: int) -> dict[str, float]:
    """What `check` would say for the weights that were chosen, over the peak memory and over the time."""
    names = [name.split("_") for name in operators.expected.components if name.startswith("compensated")]
    analysis, spans = experiment.analysis, [(int(first), int(last)) for _, first, last in names]
    weights = (*make_plan(analysis).weights.values(), *(WeightChoice("compensated", span=s, lmin=s[0]) for s in spans))
    analysis = replace(analysis, options=replace(analysis.options, weights=weights))
    setup, probe = seconds_needed(analysis, plan := make_plan(analysis))
    return {
        "guard": (before + memory_needed(analysis, plan)) / run["peak"],
        "foreseen": (setup + run["probes"] * probe) / run["seconds"],
    }


def ours(recipe: Recipe, keep: Path | None = None) -> dict:
    """From the settings and a map to the estimate and its covariance."""
    given, clocks = recipe(), _clocks()
    sky, before, small = inputs.sky(given), psutil.Process().memory_info().rss, _warm_up(given)

    def run() -> dict:
        for clock in clocks.values():
            clock.seconds = 0
        last.clear()
        last.append(hl.precompute(hl.Experiment.from_dict(given)))
        last.append(last[0].estimate(sky))
        return {name: clock.seconds for name, clock in clocks.items()}

    last: list = []
    out = repeated(run, lambda: hl.precompute(hl.Experiment.from_dict(small)).estimate(inputs.sky(small)))
    (operators, estimate), experiment = last, hl.Experiment.from_dict(given)
    if keep is not None:
        estimate.save(keep / "estimate.h5")
        operators.save(keep / "operators.h5")
        exact, grid = estimate.metadata["exact_lmax"], healpix(experiment.nside)
        sizes = [exact if name == "qml" else experiment.lmax + 24 for name in estimate.components]
        out["bare"] = sum(best_of(2, lambda size=size: grid.adjoint(sky[None], 0, size)) for size in sizes)
        out["again"] = best_of(2, lambda: operators.estimate(sky))
    out["probes"] = operators.metadata["probes"] + (operators.metadata["self_check"] or {}).get("probes", 0)
    out |= _foreseen(experiment, operators, out, before)
    out["components"], out["notes"] = list(estimate.components), operators.metadata["notes"]
    factor, expected = dl_factor(estimate.ell), estimate.predict(estimate.fiducial)
    other, errors = operators.estimate(inputs.sky(given, 2)).cl, estimate.errors
    bands = {
        name: peers.Bands(*factor * [cl - expected[name], cl - other[name], errors[name]])
        for name, cl in estimate.cl.items()
    }
    return out | {"ell": estimate.ell, "bands": bands}


def simulated(recipe: Recipe) -> dict:
    """The seconds for one sky with its noise, and for the bare transform of its a_lm."""
    experiment = hl.Experiment.from_dict(recipe())
    lmax = experiment.analysis.survey.signal_lmax
    alm = np.ones(healpy.Alm.getsize(lmax), complex)
    return {
        "sky": best_of(2, lambda: hl.simulate(experiment, seed=1)),
        "bare": best_of(2, lambda: healpy.alm2map(alm, experiment.nside)),
    }


def _task(given: dict, seed: int = 1) -> peers.Task:
    experiment, sky = hl.Experiment.from_dict(given), np.atleast_2d(inputs.sky(given, seed))
    one, plan = experiment.analysis.survey[0], make_plan(experiment.analysis)
    mask, edges, letters = one.masks[0].astype(float), plan.pairs[0, 0].solved.edges, one.stokes.harmonics
    sky[0] = healpy.remove_dipole(np.where(mask > 0, sky[0], healpy.UNSEEN)) * mask
    transfers = dict(zip(letters, one.transfer(plan.lmax).T, strict=True))
    total = experiment.analysis.fiducial.seen(one, one, plan.lmax) + one.noise_level(plan.lmax)[:, None] * np.eye(
        len(sky)
    )
    spectra = {a + b: total[:, x, y] for x, a in enumerate(letters) for y, b in enumerate(letters)}
    return peers.Task(
        sky, mask, edges, spectra, {x: own.clip(own[2] * (np.arange(len(own)) < 2)) for x, own in transfers.items()}
    )


def peer(name: str, recipe: Recipe) -> dict:
    """One sharp weight on the same map, in the same bands."""
    job, given = getattr(peers, name), recipe()
    task, small = _task(given), _task(_warm_up(given))
    out = repeated(lambda: job(task), lambda: job(small))
    return {key: out[key] for key in ("seconds", "slowest", "peak")} | {"bands": out["compare"](_task(given, 2).maps)}


def fisher(is_peer: bool, fields: str) -> dict:
    def job(nside: int) -> Callable[[], dict]:
        noise = {"temperature": {"rms": 10 if fields == "T" else 0.1}}
        entry = {"beam": {"fwhm_arcmin": 180 * 32 / nside}, "noise": noise}
        keys = {"nside": nside, "lmax": 2 * nside, "mask": {"galactic_cut_deg": 10}, "maps": [entry], "weights": "none"}
        experiment = hl.Experiment.from_dict(keys | {"fields": fields})
        one = experiment.analysis.survey[0]
        if not is_peer:
            return lambda: {"diagonal": hl.precompute(experiment).fisher_matrix.diagonal().copy()}
        field, lmax = one.fields[0], 2 * nside
        given = one.masks[0], field.noise.variance, field.transfer, experiment.fiducial, lmax, fields
        return lambda: {"diagonal": peers.qube_fisher(*given).diagonal().copy()}

    return repeated(job(32), job(4))


def likelihood(path: Path) -> dict:
    estimate = hl.Estimate.load(path)
    matrix, vector = np.array(estimate.covariance), estimate.vector
    theory, function = {"tt": 1.001 * estimate.fiducial["tt"]}, hl.SpectrumLikelihood(estimate)
    calls = (lambda: function(theory), lambda: function.gradient(theory), lambda: matrix @ vector)
    return {
        **dict(zip(("call", "gradient", "product"), in_turn(200, *calls), strict=True)),
        "start": best_of(5, lambda: hl.SpectrumLikelihood(hl.Estimate.load(path))),
        "cholesky": best_of(5, lambda: scipy.linalg.cholesky(matrix, lower=True, check_finite=False)),
    }
