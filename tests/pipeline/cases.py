"""For the tests of the work folder: tiny experiments, a comparison, and a precompute that kills itself."""

import os
import signal
import warnings

import healpy as hp
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.pipeline.work_folder import WorkFolder

STAGES = ["plan", "filters", "means", "covariance", "combination", "check", "galaxies"]
X, Y, Z = hp.pix2vec(4, np.arange(192))
ELL = np.arange(48)
TT = np.where(ELL > 1, 3000 / (ELL + 1.0) ** 2, 0)
ENTRY = {"beam": {"fwhm_arcmin": 900}, "noise": {"variance": 400 * (1.2 + X)}}
TINY = {
    "lmax": 8,
    "mask": 1.0 * (np.abs(Z + 0.1 * X) > 0.2),
    "maps": [ENTRY],
    "fiducial": {"tt": TT, "holds": "cl", "unit": "uK"},
    "qml": {"lmax": 4},
    "tolerance": 0.2,
}


def damp_the_north(values):
    return values * np.where(Z > 0, 0.7, 1)


CASES = {
    # The covariance is exact at low l, and analytic and probed above. The map's aliasing gives a warning.
    "closed form": TINY
    | {"nside": 8, "lmax": 22, "mask": {"galactic_cut_deg": 12}, "probes": 4}
    | {"maps": [{"noise": {"rms": 5, "hits": "planck_like"}}], "weights": ["equal", {"apodised_deg": 20}]},
    "sampled": TINY | {"bins": 2, "maps": [ENTRY | {"filter": damp_the_north}]},
}


def experiment(settings):
    with warnings.catch_warnings(action="ignore"):
        return hl.Experiment.from_dict(settings)


def results_of(operators, sky):
    """The hybrid and each component of every pair."""
    estimate = operators.estimate(sky, check=False)
    results = [estimate]
    for pair in estimate.pairs.values():
        results += pair.components.values()
    return results


def assert_same_operators(operators, reference, sky, atol=1e-9):
    for result, expected in zip(results_of(operators, sky), results_of(reference, sky), strict=True):
        sigma = np.sqrt(expected.covariance.diagonal())
        np.testing.assert_allclose((result.vector - expected.vector) / sigma, 0, atol=atol)
        np.testing.assert_allclose((result.covariance - expected.covariance) / np.outer(sigma, sigma), 0, atol=atol)
    np.testing.assert_allclose(operators.expected.vector, reference.expected.vector, rtol=1e-6, atol=1e-30)
    for key in ("notes", "probes", "qml_lmax", "fingerprints"):
        assert operators.metadata[key] == reference.metadata[key]


def watch_stages(patch, on_start):
    """Have `on_start` called with the name of each stage that is really run. `patch` is used as `setattr` is."""
    run = WorkFolder.__call__

    def watched_run(folder, name, stage, *arguments):
        def watched_stage(*stage_arguments):
            on_start(name)
            return stage(*stage_arguments)

        return run(folder, name, watched_stage, *arguments)

    patch(WorkFolder, "__call__", watched_run)


def precompute_until_killed(case, folder, fatal_stage, log):
    """Run in a process of its own. The name of each stage that it starts is added to the file `log`."""

    def on_start(name):
        with log.open("a") as file:
            print(name, file=file)
        if name == fatal_stage:
            os.kill(os.getpid(), signal.SIGKILL)

    watch_stages(setattr, on_start)
    warnings.simplefilter("ignore")
    hl.precompute(experiment(CASES[case]), work_folder=folder)
