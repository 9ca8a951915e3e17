"""The timed jobs. Each returns its cost, with whatever its peer must agree with.

A job takes a recipe, which is a function that makes its settings, so that large maps are made in the job's own
process. Making the inputs is not timed.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import psutil
import scipy.linalg

import hybrid_likelihood as hl
from benchmarks import inputs, peers
from benchmarks.inputs import Settings
from benchmarks.timing import Timing, best_in_turn, best_of, time_repeatedly
from hybrid_likelihood.arrays import Array
from hybrid_likelihood.hybrid.outline import Outline
from hybrid_likelihood.model.analysis import WeightChoice
from hybrid_likelihood.parallel.runtime import progress_log
from hybrid_likelihood.plan.plan import make_plan
from hybrid_likelihood.spectra.theory import dl_factor
from hybrid_likelihood.sphere.pixels.grids import healpix

Recipe = Callable[[], Settings]

#: About how far past lmax the transform of a PCL component reaches.
PCL_MARGIN = 24


@dataclass(frozen=True)
class Run:
    """What any code reports of its way from a map to band powers."""

    timing: Timing
    bands: dict[str, peers.Bands]
    probing_seconds: float  # spent on the stochastic check of the covariance, which no peer has


@dataclass(frozen=True)
class OurRun(Run):
    """What this package reports besides."""

    ell: Array
    low_ell_seconds: float  # spent on the QML and on the exact covariance
    n_probes: int
    foreseen_memory_ratio: float  # what the command `check` foresees, over what was measured
    foreseen_time_ratio: float
    components: list[str]
    notes: list[str]
    #: The seconds for one more map ("estimate") and for its transforms alone ("transforms"), if the files were kept.
    next_map_seconds: dict[str, float]


class _StageClock:
    """Adds up the time that is spent under the progress bars whose labels start with certain words."""

    def __init__(self, *labels: str) -> None:
        self.seconds = 0.0
        self._labels = labels
        self._started: float | None = None

    def observe(self, record: Any) -> None:
        now = time.perf_counter()
        if self._started is not None:
            self.seconds += now - self._started
        is_running = record.getMessage().startswith(self._labels) and record.done < record.total
        self._started = now if is_running else None


class _Pipeline:
    """The timed work: from the settings and a map to the estimate. It keeps the results of its latest run only."""

    operators: hl.Operators
    estimate: hl.Estimate

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.sky = inputs.simulate(settings)
        self._has_results = False
        self._low_ell_clock = _StageClock("QML", "Exact")
        self._probing_clock = _StageClock("Probing")
        progress_log.setLevel("INFO")
        progress_log.addFilter(self._observe_progress)

    def _observe_progress(self, record: Any) -> bool:
        """Show a record of progress to the clocks, and keep the record from being printed."""
        self._low_ell_clock.observe(record)
        self._probing_clock.observe(record)
        return False

    def run(self) -> tuple[float, float]:
        """Return the seconds that were spent at low l, and those that were spent on the probes."""
        if self._has_results:
            del self.operators, self.estimate  # or two runs' results would be in memory at once
        self._low_ell_clock.seconds = 0
        self._probing_clock.seconds = 0
        self.operators = hl.precompute(hl.Experiment.from_dict(self.settings))
        self.estimate = self.operators.estimate(self.sky)
        self._has_results = True
        return self._low_ell_clock.seconds, self._probing_clock.seconds


def _warm_up_settings(settings: Settings) -> Settings:
    """Return a tiny experiment with the same fields, which loads the same libraries."""
    return inputs.one_weight_settings(16, 45, fields=settings.get("fields", "T"), bins=5, signal_lmax=47, probes=0)


def _foreseen_cost(experiment: hl.Experiment, operators: hl.Operators, n_probes: int) -> tuple[float, float]:
    """Return the bytes and the seconds that `check` would foresee for the weights that were in the end used."""
    analysis = experiment.analysis
    weights = list(Outline.of(analysis).plan.weights.values())
    for name in operators.expected.components:
        if name.startswith(("compensated", "pure_b")):
            first, last = map(int, name.split("_")[-2:])
            if name.startswith("pure_b"):
                weights.append(WeightChoice("pure_b", span=(first, last), purify=True))
            else:
                weights.append(WeightChoice("compensated", span=(first, last), lmin=first))
    analysis = replace(analysis, options=replace(analysis.options, weights=tuple(weights)))
    outline = Outline.of(analysis)
    setup_seconds, probe_seconds = outline.seconds_needed()
    return outline.memory_needed(), setup_seconds + n_probes * probe_seconds


def _time_next_map(pipeline: _Pipeline, experiment: hl.Experiment) -> dict[str, float]:
    """Time the estimate of one more map, and the transforms that its components cannot do without."""
    grid = healpix(experiment.nside)
    estimate = pipeline.estimate
    transform_seconds = 0.0
    for name in estimate.components:
        lmax = estimate.metadata["exact_lmax"] if name == "qml" else experiment.lmax + PCL_MARGIN
        transform_seconds += best_of(2, partial(grid.adjoint, pipeline.sky[None], 0, lmax))
    estimate_seconds = best_of(2, partial(pipeline.operators.estimate, pipeline.sky))
    return {"transforms": transform_seconds, "estimate": estimate_seconds}


def _our_bands(estimate: hl.Estimate, second_estimate: hl.Estimate) -> dict[str, peers.Bands]:
    to_dl = dl_factor(estimate.ell)
    predicted = estimate.predict(estimate.fiducial)
    return {
        name: peers.Bands(
            residual=to_dl * (cl - predicted[name]),
            change=to_dl * (cl - second_estimate.cl[name]),
            error=to_dl * estimate.errors[name],
        )
        for name, cl in estimate.cl.items()
    }


def ours(recipe: Recipe, keep_in: Path | None = None) -> OurRun:
    """Time this package from the settings and a map to the estimate and its covariance.

    If there is a folder `keep_in`, the operators and the estimate are saved there, and one more map is timed.
    """
    settings = recipe()
    pipeline = _Pipeline(settings)
    bytes_before = psutil.Process().memory_info().rss
    small = _warm_up_settings(settings)

    def warm_up() -> None:
        hl.precompute(hl.Experiment.from_dict(small)).estimate(inputs.simulate(small))

    timing, (low_ell_seconds, probing_seconds) = time_repeatedly(pipeline.run, warm_up)
    operators = pipeline.operators
    estimate = pipeline.estimate
    experiment = hl.Experiment.from_dict(settings)
    next_map_seconds = {}
    if keep_in is not None:
        estimate.save(keep_in / "estimate.h5")
        operators.save(keep_in / "operators.h5")
        next_map_seconds = _time_next_map(pipeline, experiment)

    self_check = operators.metadata["self_check"] or {}
    n_probes = max(operators.metadata["probes"], self_check.get("probes", 0))  # the check uses the earlier ones too
    foreseen_bytes, foreseen_seconds = _foreseen_cost(experiment, operators, n_probes)
    return OurRun(
        timing=timing,
        bands=_our_bands(estimate, operators.estimate(inputs.simulate(settings, seed=2))),
        probing_seconds=probing_seconds,
        ell=estimate.ell,
        low_ell_seconds=low_ell_seconds,
        n_probes=n_probes,
        foreseen_memory_ratio=(bytes_before + foreseen_bytes) / timing.peak_bytes,
        foreseen_time_ratio=foreseen_seconds / timing.seconds,
        components=list(estimate.components),
        notes=operators.metadata["notes"],
        next_map_seconds=next_map_seconds,
    )


def simulation(recipe: Recipe) -> dict[str, float]:
    """Return the seconds for one simulation with its noise, and for healpy's transform of as many a_lm."""
    experiment = hl.Experiment.from_dict(recipe())
    alm = np.ones(healpy.Alm.getsize(experiment.analysis.survey.signal_lmax), complex)
    return {
        "simulation": best_of(2, lambda: hl.simulate(experiment, seed=1)),
        "transform": best_of(2, lambda: healpy.alm2map(alm, experiment.nside)),
    }


def _peer_task(settings: Settings, seed: int = 1) -> peers.Task:
    """Return our experiment, and a simulation of it, as the plain arrays that a peer takes."""
    analysis = hl.Experiment.from_dict(settings).analysis
    (observed,) = analysis.survey
    plan = make_plan(analysis)
    mask = observed.masks[0].astype(float)
    maps = np.atleast_2d(inputs.simulate(settings, seed))
    maps[0] = healpy.remove_dipole(np.where(mask > 0, maps[0], healpy.UNSEEN)) * mask

    letters = observed.stokes.harmonics
    signal = analysis.fiducial.seen(observed, observed, plan.lmax)
    noise = observed.noise.level(plan.lmax)[:, None] * np.eye(len(letters))
    total = signal + noise
    spectra = {letters[a] + letters[b]: total[:, a, b] for a, b in product(range(len(letters)), repeat=2)}

    transfers = {}
    for letter, transfer in zip(letters, observed.transfer(plan.lmax).T, strict=True):
        # The peers divide by the transfer function, and that of polarisation is zero below l = 2.
        floor = np.where(np.arange(len(transfer)) < 2, transfer[2], 0)
        transfers[letter] = np.maximum(transfer, floor)
    return peers.Task(maps, mask, plan.pairs[0, 0].solved.edges, spectra, transfers)


def peer(name: str, recipe: Recipe) -> Run:
    """Time a peer with one sharp weight, on the same map and in the same bands."""
    analyse = peers.ANALYSES[name]
    settings = recipe()
    task = _peer_task(settings)
    small_task = _peer_task(_warm_up_settings(settings))
    timing, analysis = time_repeatedly(partial(analyse, task), partial(analyse, small_task))
    second_maps = _peer_task(settings, seed=2).maps
    return Run(timing, analysis.bands(second_maps), probing_seconds=0)


def _fisher_experiment(nside: int, fields: str) -> hl.Experiment:
    """Return an experiment that the QML alone analyses, up to l = 2 nside."""
    noise = {"temperature": {"rms": 10 if fields == "T" else 0.1}}
    entry = {"beam": {"fwhm_arcmin": 180 * 32 / nside}, "noise": noise}
    settings = {"nside": nside, "lmax": 2 * nside, "mask": {"galactic_cut_deg": 10}, "maps": [entry]}
    return hl.Experiment.from_dict(settings | {"fields": fields, "weights": "none"})


def _fisher_job(code: str, nside: int, fields: str) -> Callable[[], Array]:
    """Prepare the inputs of the code "ours" or "qube", and return a job that gives its Fisher matrix's diagonal."""
    experiment = _fisher_experiment(nside, fields)
    (observed,) = experiment.analysis.survey
    if code == "ours":
        return lambda: hl.precompute(experiment).fisher_matrix.diagonal().copy()

    (field,) = observed.fields
    variance = float(field.noise.variance)
    arguments = (observed.masks[0], variance, field.transfer, experiment.fiducial, experiment.lmax, fields)
    return lambda: peers.qube_fisher(*arguments).diagonal().copy()


def fisher(code: str, fields: str) -> tuple[Timing, Array]:
    """Time the Fisher matrix of the code "ours" or "qube" at nside 32, and return the matrix's diagonal too."""
    return time_repeatedly(_fisher_job(code, 32, fields), warm_up=_fisher_job(code, 4, fields))


def likelihood(path: Path) -> dict[str, float]:
    """Return the seconds of the likelihood's steps for a stored estimate, and of the algebra that they must do."""
    estimate = hl.Estimate.load(path)
    covariance = np.array(estimate.covariance)
    vector = estimate.vector
    theory = {"tt": 1.001 * estimate.fiducial["tt"]}
    log_likelihood = hl.SpectrumLikelihood(estimate)
    calls = {
        "call": lambda: log_likelihood(theory),
        "gradient": lambda: log_likelihood.gradient(theory),
        "product": lambda: covariance @ vector,
    }
    seconds = best_in_turn(200, calls)
    seconds["start"] = best_of(5, lambda: hl.SpectrumLikelihood(hl.Estimate.load(path)))
    seconds["cholesky"] = best_of(5, lambda: scipy.linalg.cholesky(covariance, lower=True, check_finite=False))
    return seconds
