"""Time the package and its peers on the same inputs and threads. Give the names of some parts to run only those."""

import importlib.util
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import threadpoolctl

import hybrid_likelihood as hl
from benchmarks import inputs, jobs, multi_frequency, scale
from benchmarks.timing import apart, best_of, in_turn
from hybrid_likelihood.likelihood.forms.forms import FORMS
from hybrid_likelihood.parallel.runtime import threads

FAULTS = []
PLANCK = partial(inputs.settings, 2048, 2500)
_MODULES = {"namaster": "pymaster", "wiggle": "pywiggle"}


def installed(module: str) -> bool:
    if importlib.util.find_spec(module) is None:
        print(f"{module} is not installed, so the comparison with it is skipped.")
        return False
    return True


def show(label: str, result: dict) -> dict:
    print(
        f"{label}: {result['seconds']:.1f} to {result['slowest']:.1f} s, {result['peak'] / 2**30:.2f} GiB", flush=True
    )
    if "guard" in result:
        print(
            f"  low-l work {result['low_l']:.1f} s; {result['probes']} probes, {result['probing']:.1f} s; "
            f"foreseen / measured: memory {result['guard']:.2f}, time {result['foreseen']:.2f}; "
            f"{result['components']}; warnings: {result['notes']}"
        )
    return result


def ratio(label: str, ours: float, theirs: float) -> None:
    print(f"  {label}: {ours:.4g} s / {theirs:.4g} s = {ours / theirs:.3f}", flush=True)


def compare(label: str, ours: dict, theirs: dict) -> None:
    """Whole times, and those without the probes, which no peer has."""
    ratio(label, ours["seconds"], theirs["seconds"])
    if ours["probing"]:
        ratio("  without the probes", *(one["seconds"] - one.get("probing", 0) for one in (ours, theirs)))


def agree(label: str, difference: float, most: float) -> None:
    print(f"  {label}: {difference:.3g} (limit {most:g})")
    if not difference <= most:
        FAULTS.append(label)


def compare_bands(ours: dict, theirs: dict) -> None:
    """Every band and its error, with the worst one named.

    A peer's mean leaves out the sky above its last band, so the limit is on the difference of two skies' band powers.
    """
    for name in sorted(ours["bands"].keys() & theirs["bands"].keys()):
        own, other = ours["bands"][name], theirs["bands"][name]
        count, sigma = len(own.error), own.error
        figures = {
            "bands differ, in sigma": ((other.residual[:count] - own.residual) / sigma, np.inf),
            "between two skies": ((other.change[:count] - own.change) / sigma / 2**0.5, 0.1),
        }
        if other.error is not None:
            figures["errors differ, relatively"] = other.error[:count] / sigma - 1, 0.1
        for label, (differences, most) in figures.items():
            worst = np.abs(differences).argmax()
            where = f"{differences[worst]:+.2g} at l = {ours['ell'][worst]:g}"
            agree(f"{name} {label}: at most {where}; rms", np.sqrt(np.mean(differences**2)), most)


def beside(name: str, recipe: jobs.Recipe, single: dict | None, **others: dict) -> None:
    """A peer's one weight, against ours and against other runs."""
    if installed(_MODULES[name]):
        theirs = show(f"{name}, one weight", apart(jobs.peer, name, recipe))
        for label, ours in (({"one weight": single} if single else {}) | others).items():
            compare(f"{label} / {name}", ours, theirs)
        if single:
            compare_bands(single, theirs)


def binned(fields: str = "T", peers: tuple[str, ...] = ("wiggle", "namaster")) -> None:
    recipe = partial(PLANCK, hybrid=False, bins=30, fields=fields)
    ours = show(f"One weight in {fields}, nside 2048, lmax 2500, bands of 30", apart(jobs.ours, recipe))
    for name in peers:
        beside(name, recipe, ours)


def binned_polarised() -> None:
    binned("TQU", ("wiggle",))


def unbinned(**others: dict) -> None:
    recipe = partial(PLANCK, hybrid=False)
    beside("namaster", recipe, show("One weight, nside 2048, lmax 2500, unbinned", apart(jobs.ours, recipe)), **others)


def planck_size() -> None:
    with tempfile.TemporaryDirectory() as folder:
        hybrid = apart(jobs.ours, partial(PLANCK, hybrid=True), Path(folder))
        show("The whole hybrid, nside 2048, lmax 2500, unbinned", hybrid)
        print("  " + ", ".join(f"{path.name} {path.stat().st_size / 1e9:.2f} GB" for path in Path(folder).iterdir()))
        ratio("one more map / its bare transforms", hybrid["again"], hybrid["bare"])
        calls = apart(jobs.likelihood, Path(folder, "estimate.h5"))
    ratio("a likelihood call / a matrix-vector product", calls["call"], calls["product"])
    ratio("its gradient / a call", calls["gradient"], calls["call"])
    ratio("loading and starting / a Cholesky factorisation", calls["start"], calls["cholesky"])
    unbinned(hybrid=hybrid)


def planck_size_polarised(probes: str = "auto") -> None:
    recipe = partial(PLANCK, bins=30, fields="TQU")
    hybrid = apart(jobs.ours, partial(recipe, hybrid=True, probes=probes))
    show(f"The whole TQU hybrid, bands of 30, probes: {probes}", hybrid)
    beside("namaster", partial(recipe, hybrid=False), None, hybrid=hybrid)


def planck_size_fits() -> None:
    planck_size_polarised("fits")


def paper() -> None:
    hybrid = show("The paper's last example", apart(jobs.ours, inputs.paper_settings))
    beside("namaster", inputs.paper_settings, None, hybrid=hybrid)


def fisher(fields: str = "T") -> None:
    ours = show(f"QML Fisher matrix of {fields}, nside 32, l <= 64", apart(jobs.fisher, False, fields))
    if installed("qube"):
        peer = show("QUBE", apart(jobs.fisher, True, fields))
        ratio("ours / QUBE", ours["seconds"], peer["seconds"])
        differences = np.abs(ours["diagonal"] / peer["diagonal"] - 1).reshape(-1, 63).max(axis=0)
        print(f"  diagonals differ at l = 2-5, where only ours allows for a removed dipole: {differences[:4].round(3)}")
        agree("and at l = 6-64, at most", differences[4:].max(), 0.05)


def fisher_polarised() -> None:
    fisher("QU")


def startup() -> None:
    commands = (["-m", "hybrid_likelihood", "--help"], ["-c", "import numpy"])
    times = [
        best_of(10, partial(subprocess.run, [sys.executable, *c], capture_output=True, check=True)) for c in commands
    ]
    ratio("--help / import numpy", *times)


def growth() -> None:
    for nside in (256, 512, 1024, 2048):
        lmax = 2500 * nside // 2048
        recipe = partial(inputs.settings, nside, lmax, hybrid=True)
        show(f"The whole hybrid, nside {nside}, lmax {lmax}", apart(jobs.ours, recipe))


def skies() -> None:
    times = apart(jobs.simulated, partial(PLANCK, hybrid=True))
    ratio("A simulated sky at nside 2048 / healpy's transform of its a_lm", times["sky"], times["bare"])


def ranks() -> None:
    if installed("mpi4py"):
        ratio(f"Three channels on {threads()} ranks / on one", scale.seconds_on(threads()), scale.seconds_on(1))


def extrapolation() -> None:
    for label, own_masks in (("each with its own mask", True), ("with one mask", False)):
        setup, probe, size = apart(scale.foreseen, own_masks)
        print(
            f"Foreseen for six channels at nside 4096, {label}: {setup / 3600:.1f} h, "
            f"{probe / 60:.0f} min a probe, {size / 2**30:.0f} GiB"
        )


def channels() -> None:
    recipe = partial(inputs.settings, 1024, 1500, **inputs.FIXED_WORK)
    one = show("One map, nside 1024, lmax 1500", apart(jobs.ours, recipe))
    for label, own_masks in (("each with its own mask", True), ("with one mask", False)):
        result = apart(jobs.ours, partial(inputs.channel_settings, 1024, 1500, own_masks=own_masks))
        compare("six maps / one", show(f"Three channels of two splits, {label}", result), one)


def polarised_channels() -> None:
    """The run against which the extrapolation's counts are held."""
    recipe = partial(inputs.channel_settings, 512, 1000, own_masks=True, fields="TQU", bins=30, qml=False)
    show("Three channels of two splits in TQU, nside 512, lmax 1000, bands of 30", apart(jobs.ours, recipe))


def long_qml() -> None:
    errors = {}
    for lmax in (40, 100):
        recipe = partial(inputs.settings, 256, 300, hybrid=True, qml={"lmax": lmax}, weights=["equal"], probes="none")
        errors[lmax] = show(f"QML to l = {lmax}, nside 256", apart(jobs.ours, recipe))["bands"]["tt"].error
        gain = errors[lmax] / errors[40]
        print(f"  errors over those with 40: {gain[39:59].mean():.4f} at l = 41-60, {gain[59:99].mean():.4f} at 61-100")


def polarised() -> None:
    recipe = partial(inputs.settings, 256, 512, hybrid=True, fields="TQU", qml={"lmax": 30})
    show("TQU, nside 256, lmax 512, unbinned, QML to 30", apart(jobs.ours, recipe))


def gradients() -> None:
    for path in sorted((Path(__file__).parents[1] / "data_products").glob("*.h5")):
        estimate = hl.Estimate.load(path)
        theory = {name: 1.001 * cl for name, cl in estimate.fiducial.items()}
        for form in FORMS:
            own = hl.SpectrumLikelihood(estimate, form)
            times = in_turn(200, partial(own.gradient, theory), partial(own, theory))
            ratio(f"{path.stem}, {form}: a gradient / a value", *times)


def mflike() -> None:
    if installed("mflike"):
        calls = multi_frequency.calls()
        print(f"A likelihood call for three channels, with {calls['parameters']} nuisance parameters")
        for form in ("gaussian", "hamimeche_lewis"):
            ratio(f"{form} / MFLike", calls[form], calls["mflike"])
            ratio("  its gradient / its value", calls[f"{form} gradient"], calls[form])
            ratio("  their best fit / a value", calls[f"{form} profile"], calls[form])
        agree(f"the Gaussian chi^2 of {calls['chi2']:.0f} differ", calls["difference"], 0.01)


if __name__ == "__main__":
    usual = (
        startup,
        gradients,
        mflike,
        paper,
        binned,
        binned_polarised,
        fisher,
        planck_size,
        growth,
        skies,
        channels,
        ranks,
        extrapolation,
    )
    named = (
        unbinned,
        long_qml,
        polarised,
        polarised_channels,
        fisher_polarised,
        planck_size_fits,
        planck_size_polarised,
    )
    parts = {part.__name__: part for part in (*usual, *named)}
    kernels = {own["architecture"] for own in threadpoolctl.threadpool_info() if "architecture" in own}
    print(f"Threads: {threads()}. BLAS kernels: {', '.join(kernels)}")
    for name in sys.argv[1:] or [part.__name__ for part in usual]:
        parts[name]()
    sys.exit(f"The answers disagree: {'; '.join(FAULTS)}" if FAULTS else 0)
