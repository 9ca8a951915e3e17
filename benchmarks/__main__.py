"""Time the package and its peers on the same inputs and threads. Give the names of some parts to run only those."""

import importlib.util
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks import inputs, jobs, multi_frequency
from hybrid_likelihood.runtime import threads

FAULTS = []


def apart(job, recipe=None, *arguments) -> dict:
    """Run a job in a fresh process. `recipe` is a function that makes its settings there, with the arguments."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(jobs.call, job, recipe, *arguments).result()


def installed(module: str) -> bool:
    if importlib.util.find_spec(module) is None:
        print(f"{module} is not installed, so the comparison with it is skipped.")
        return False
    return True


def show(label: str, result: dict) -> None:
    print(f"{label}: {result['seconds']:.1f} s, {result['peak'] / 2**30:.2f} GiB", flush=True)
    if "guard" in result:
        print(
            f"  low-l work {result['low_l']:.1f} s; {result['probes']} probes, {result['probing']:.1f} s; "
            f"memory guard / peak {result['guard']:.2f}; {result['components']}; warnings: {result['notes']}"
        )


def ratio(label: str, ours: float, theirs: float) -> None:
    print(f"  {label}: {ours:.4g} s / {theirs:.4g} s = {ours / theirs:.3f}", flush=True)


def compare(label: str, ours: dict, theirs: dict) -> None:
    """Whole times, and those without the probes, which no peer has."""
    ratio(label, ours["seconds"], theirs["seconds"])
    ratio("  without the probes", *(one["seconds"] - one.get("probing", 0) for one in (ours, theirs)))


def agree(label: str, difference: float, most: float) -> None:
    print(f"  {label}: {difference:.3g} (limit {most:g})")
    if not difference <= most:
        FAULTS.append(label)


def against_namaster(ours: dict, theirs: dict) -> None:
    """Away from the ends: NaMaster keeps the monopole and dipole, and ignores the signal above lmax."""
    middle = slice(30, len(ours["cl"]) // 2)
    agree(
        "spectra differ, rms in sigma",
        np.sqrt(np.mean(((ours["cl"] - theirs["cl"]) / ours["sigma"])[middle] ** 2)),
        0.1,
    )
    agree("errors differ, median", np.median(np.abs(theirs["sigma"] / ours["sigma"] - 1)[middle]), 0.05)


def planck_size() -> None:
    one = (inputs.settings, 2048, 2500, {"hybrid": False})
    single = apart(jobs.ours, one)
    show("One weight, nside 2048, lmax 2500", single)
    with tempfile.TemporaryDirectory() as folder:
        hybrid = apart(jobs.ours, (inputs.settings, 2048, 2500, {"hybrid": True}), Path(folder, "estimate.h5"))
        show("The whole hybrid at that size", hybrid)
        ratio("one more map / its bare transforms", hybrid["again"], hybrid["bare"])
        calls = apart(jobs.likelihood, None, Path(folder, "estimate.h5"))
    ratio("a likelihood call / a matrix-vector product", calls["call"], calls["product"])
    ratio("loading and starting / a Cholesky factorisation", calls["start"], calls["cholesky"])
    if installed("pymaster"):
        show("NaMaster, one weight", peer := apart(jobs.namaster, one))
        compare("one weight / NaMaster", single, peer)
        compare("the whole hybrid / NaMaster", hybrid, peer)
        against_namaster(single, peer)


def paper() -> None:
    show("The paper's last example", ours := apart(jobs.ours, (inputs.paper_settings, {})))
    if installed("pymaster"):
        show("NaMaster, one weight", peer := apart(jobs.namaster, (inputs.paper_settings, {})))
        compare("ours / NaMaster", ours, peer)


def fisher() -> None:
    show("QML Fisher matrix, nside 32, l <= 64", ours := apart(jobs.fisher, None, False))
    if installed("qube"):
        show("QUBE", peer := apart(jobs.fisher, None, True))
        ratio("ours / QUBE", ours["seconds"], peer["seconds"])
        agree(
            "diagonals differ at l = 6-56, at most", np.abs(ours["diagonal"] / peer["diagonal"] - 1)[4:55].max(), 0.05
        )


def startup() -> None:
    commands = (["-m", "hybrid_likelihood", "--help"], ["-c", "import numpy"])
    times = [
        jobs.best_of(10, lambda c=c: subprocess.run([sys.executable, *c], capture_output=True, check=True))
        for c in commands
    ]
    ratio("--help / import numpy", *times)


def growth() -> None:
    for nside in (256, 512, 1024):
        lmax = 2500 * nside // 2048
        show(
            f"The whole hybrid, nside {nside}, lmax {lmax}",
            apart(jobs.ours, (inputs.settings, nside, lmax, {"hybrid": True})),
        )


def channels() -> None:
    show("One map, nside 1024, lmax 1500", one := apart(jobs.ours, (inputs.settings, 1024, 1500, inputs.FIXED_WORK)))
    for label, own_masks in (("each with its own mask", True), ("with one mask", False)):
        result = apart(jobs.ours, (inputs.channel_settings, 1024, 1500, {"own_masks": own_masks}))
        show(f"Three channels of two splits, {label}", result)
        compare("six maps / one", result, one)


def long_qml() -> None:
    errors = {}
    for lmax in (40, 100):
        keys = {"hybrid": True, "qml": {"lmax": lmax}, "weights": ["equal"], "probes": 0}
        show(f"QML to l = {lmax}, nside 256", result := apart(jobs.ours, (inputs.settings, 256, 300, keys)))
        errors[lmax] = result["sigma"]
        gain = errors[lmax] / errors[40]
        print(f"  errors over those with 40: {gain[39:59].mean():.4f} at l = 41-60, {gain[59:99].mean():.4f} at 61-100")


def polarised() -> None:
    runs = {
        "TQU, nside 256, lmax 512, QML to 30": (256, 512, {"fields": "TQU", "qml": {"lmax": 30}}),
        "TQU, nside 1024, lmax 1500, bins of 10, QML to 30": (
            1024,
            1500,
            {"fields": "TQU", "bins": 10, "qml": {"lmax": 30}},
        ),
    }
    for label, (nside, lmax, keys) in runs.items():
        show(label, apart(jobs.ours, (inputs.settings, nside, lmax, {"hybrid": True, **keys})))


def mflike() -> None:
    if installed("mflike"):
        calls = multi_frequency.calls()
        print(f"A likelihood call for three channels, with {calls['parameters']} nuisance parameters")
        for form in ("gaussian", "hamimeche_lewis"):
            ratio(f"{form} / MFLike", calls[form], calls["mflike"])
        agree(f"the Gaussian chi^2 of {calls['chi2']:.0f} differ", calls["difference"], 0.01)


if __name__ == "__main__":
    every = (startup, paper, fisher, planck_size, growth, channels, long_qml, polarised, mflike)
    parts = {part.__name__: part for part in every}
    print(f"Threads: {threads()}")
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(f"The answers disagree: {'; '.join(FAULTS)}" if FAULTS else 0)
