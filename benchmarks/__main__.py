"""Time the package and its peers on the same inputs and threads. Give the names of some parts to run only those."""

import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import threadpoolctl

import hybrid_likelihood as hl
from benchmarks import inputs, jobs, multi_frequency, peers, report, scale
from benchmarks.jobs import OurRun, Recipe
from benchmarks.report import check_agreement, compare_bands, compare_times, show_our_run, show_ratio, show_timing
from benchmarks.timing import best_in_turn, best_of, in_new_process
from hybrid_likelihood.likelihood.forms.forms import FORMS
from hybrid_likelihood.parallel.runtime import threads

DATA_PRODUCTS = Path(__file__).parents[1] / "data_products"
PLANCK_NSIDE = 2048
PLANCK_LMAX = 2500
PLANCK_HYBRID = partial(inputs.hybrid_settings, PLANCK_NSIDE, PLANCK_LMAX)
PLANCK_ONE_WEIGHT = partial(inputs.one_weight_settings, PLANCK_NSIDE, PLANCK_LMAX)
#: Whether the channels have separate masks, by the words that describe each choice.
MASK_CHOICES = {"each with its own mask": True, "with one mask": False}


def is_installed(module: str) -> bool:
    """Return whether a peer's module can be imported, and say so if it cannot."""
    if importlib.util.find_spec(module) is None:
        print(f"{module} is not installed, so the comparison with it is skipped.")
        return False
    return True


def run_ours(label: str, recipe: Recipe, keep_in: Path | None = None) -> OurRun:
    run = in_new_process(jobs.ours, recipe, keep_in)
    show_our_run(label, run)
    return run


def run_peer(name: str, recipe: Recipe, *, one_weight: OurRun | None = None, hybrid: OurRun | None = None) -> None:
    """Run a peer with one weight. Compare its time with those of our runs, and its bands with our one weight's."""
    if not is_installed(peers.MODULES[name]):
        return
    peer_run = in_new_process(jobs.peer, name, recipe)
    show_timing(f"{name}, one weight", peer_run.timing)
    if one_weight is not None:
        compare_times(f"one weight / {name}", one_weight, peer_run)
    if hybrid is not None:
        compare_times(f"hybrid / {name}", hybrid, peer_run)
    if one_weight is not None:
        compare_bands(one_weight, peer_run)


def startup() -> None:
    def seconds_of(*arguments: str) -> float:
        return best_of(10, partial(subprocess.run, [sys.executable, *arguments], capture_output=True, check=True))

    help_seconds = seconds_of("-m", "hybrid_likelihood", "--help")
    numpy_seconds = seconds_of("-c", "import numpy")
    show_ratio("--help / import numpy", help_seconds, numpy_seconds)


def gradients() -> None:
    for path in sorted(DATA_PRODUCTS.glob("*.h5")):
        estimate = hl.Estimate.load(path)
        theory = {name: 1.001 * cl for name, cl in estimate.fiducial.items()}
        for form in FORMS:
            likelihood = hl.SpectrumLikelihood(estimate, form)
            gradient = partial(likelihood.gradient, theory)
            value = partial(likelihood, theory)
            seconds = best_in_turn(200, {"gradient": gradient, "value": value})
            show_ratio(f"{path.stem}, {form}: a gradient / a value", seconds["gradient"], seconds["value"])


def mflike() -> None:
    if not is_installed("mflike"):
        return
    comparison = multi_frequency.compare()
    seconds = comparison.seconds
    print(f"A likelihood call for three channels, with {comparison.n_parameters} nuisance parameters")
    for form in multi_frequency.FORMS:
        show_ratio(f"{form} / MFLike", seconds[form], seconds["mflike"])
        show_ratio("  its gradient / its value", seconds[f"{form} gradient"], seconds[form])
        show_ratio("  their best fit / a value", seconds[f"{form} profile"], seconds[form])
    check_agreement(f"the Gaussian chi^2 of {comparison.chi2:.0f} differ", comparison.chi2_difference, limit=0.01)


def paper() -> None:
    hybrid = run_ours("The paper's last example", inputs.paper_settings)
    run_peer("namaster", inputs.paper_settings, hybrid=hybrid)


def binned(fields: str = "T", peer_names: tuple[str, ...] = ("wiggle", "namaster")) -> None:
    recipe = partial(PLANCK_ONE_WEIGHT, bins=30, fields=fields)
    one_weight = run_ours(f"One weight in {fields}, nside 2048, lmax 2500, bands of 30", recipe)
    for name in peer_names:
        run_peer(name, recipe, one_weight=one_weight)


def binned_polarised() -> None:
    binned("TQU", peer_names=("wiggle",))


def unbinned(hybrid: OurRun | None = None) -> None:
    one_weight = run_ours("One weight, nside 2048, lmax 2500, unbinned", PLANCK_ONE_WEIGHT)
    run_peer("namaster", PLANCK_ONE_WEIGHT, one_weight=one_weight, hybrid=hybrid)


def fisher(fields: str = "T") -> None:
    our_timing, our_diagonal = in_new_process(jobs.fisher, "ours", fields)
    show_timing(f"QML Fisher matrix of {fields}, nside 32, l <= 64", our_timing)
    if not is_installed("qube"):
        return
    qube_timing, qube_diagonal = in_new_process(jobs.fisher, "qube", fields)
    show_timing("QUBE", qube_timing)
    show_ratio("ours / QUBE", our_timing.seconds, qube_timing.seconds)

    ell = np.arange(2, 65)
    differences_by_spectrum = np.abs(our_diagonal / qube_diagonal - 1).reshape(-1, len(ell))
    differences = differences_by_spectrum.max(axis=0)
    lowest = differences[ell <= 5].round(3)
    print(f"  diagonals differ at l = 2-5, where only ours allows for a removed dipole: {lowest}")
    check_agreement("and at l = 6-64, at most", differences[ell > 5].max(), limit=0.05)


def fisher_polarised() -> None:
    fisher("QU")


def planck_size() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        hybrid = run_ours("The whole hybrid, nside 2048, lmax 2500, unbinned", PLANCK_HYBRID, keep_in=folder)
        print("  " + ", ".join(f"{path.name} {path.stat().st_size / 1e9:.2f} GB" for path in folder.iterdir()))
        seconds = hybrid.next_map_seconds
        show_ratio("one more map / its bare transforms", seconds["estimate"], seconds["transforms"])
        seconds = in_new_process(jobs.likelihood, folder / "estimate.h5")
    show_ratio("a likelihood call / a matrix-vector product", seconds["call"], seconds["product"])
    show_ratio("its gradient / a call", seconds["gradient"], seconds["call"])
    show_ratio("loading and starting / a Cholesky factorisation", seconds["start"], seconds["cholesky"])
    unbinned(hybrid)


def polarised_hybrid(recipe: Recipe, nside: int, lmax: int) -> None:
    hybrid = run_ours(f"The whole TQU hybrid, nside {nside}, lmax {lmax}, bands of 30", recipe)
    run_peer("namaster", partial(inputs.one_weight_settings, nside, lmax, bins=30, fields="TQU"), hybrid=hybrid)


def real_hits() -> None:
    polarised_hybrid(partial(inputs.real_hits_settings, 512, 991, bins=30, fields="TQU"), 512, 991)


def planck_size_polarised() -> None:
    recipe = partial(inputs.real_hits_settings, PLANCK_NSIDE, PLANCK_LMAX, bins=30, fields="TQU")
    polarised_hybrid(recipe, PLANCK_NSIDE, PLANCK_LMAX)


def planck_mask() -> None:
    for words, has_noise in ("with noise", True), ("with no noise", False):
        recipe = partial(inputs.planck_mask_settings, PLANCK_NSIDE, PLANCK_LMAX, has_noise=has_noise)
        one_weight = run_ours(f"One weight under Planck's mask with holes, bands of 30, {words}", recipe)
        run_peer("wiggle", recipe, one_weight=one_weight)


def small_patch() -> None:
    patch = run_ours("TQU on 0.1% of the sky, nside 256, lmax 512", partial(inputs.cap_settings, 0.001))
    whole_sky = run_ours("The same on the whole sky", partial(inputs.cap_settings, 1))
    compare_times("the patch / the whole sky", patch, whole_sky)


def growth() -> None:
    for nside in (256, 512, 1024, 2048):
        lmax = PLANCK_LMAX * nside // PLANCK_NSIDE
        run_ours(f"The whole hybrid, nside {nside}, lmax {lmax}", partial(inputs.hybrid_settings, nside, lmax))


def skies() -> None:
    seconds = in_new_process(jobs.simulation, PLANCK_HYBRID)
    label = "A simulated sky at nside 2048 / healpy's transform of its a_lm"
    show_ratio(label, seconds["simulation"], seconds["transform"])


def channels() -> None:
    one_map = run_ours("One map, nside 1024, lmax 1500", partial(inputs.fixed_weight_settings, 1024, 1500))
    for words, separate_masks in MASK_CHOICES.items():
        recipe = partial(inputs.channel_settings, 1024, 1500, separate_masks=separate_masks)
        six_maps = run_ours(f"Three channels of two splits, {words}", recipe)
        compare_times("six maps / one", six_maps, one_map)


def polarised_channels() -> None:
    """Time the run against which the extrapolation's counts are held."""
    recipe = partial(inputs.channel_settings, 512, 1000, separate_masks=True, fields="TQU", bins=30, qml=False)
    run_ours("Three channels of two splits in TQU, nside 512, lmax 1000, bands of 30", recipe)


def ranks() -> None:
    if not is_installed("mpi4py"):
        return
    parallel_seconds = scale.seconds_on(threads())
    serial_seconds = scale.seconds_on(1)
    show_ratio(f"Three channels on {threads()} ranks / on one", parallel_seconds, serial_seconds)


def extrapolation() -> None:
    for words, separate_masks in MASK_CHOICES.items():
        setup_seconds, probe_seconds, peak_bytes = in_new_process(scale.foreseen_cost, separate_masks)
        print(
            f"Foreseen for six channels at nside 4096, {words}: {setup_seconds / 3600:.1f} h, "
            f"{probe_seconds / 60:.0f} min a probe, {peak_bytes / 2**30:.0f} GiB"
        )


def long_qml() -> None:
    errors = {}
    for qml_lmax in (40, 100):
        recipe = partial(inputs.hybrid_settings, 256, 300, qml={"lmax": qml_lmax}, weights=["equal"], probes="none")
        run = run_ours(f"QML to l = {qml_lmax}, nside 256", recipe)
        errors[qml_lmax] = np.asarray(run.bands["tt"].error)
        ratios = errors[qml_lmax] / errors[40]
        lower = ratios[(run.ell > 40) & (run.ell <= 60)].mean()
        upper = ratios[(run.ell > 60) & (run.ell <= 100)].mean()
        print(f"  errors over those with 40: {lower:.4f} at l = 41-60, {upper:.4f} at 61-100")


def polarised() -> None:
    recipe = partial(inputs.hybrid_settings, 256, 512, fields="TQU", qml={"lmax": 30})
    run_ours("TQU, nside 256, lmax 512, unbinned, QML to 30", recipe)


DEFAULT_PARTS: list[Callable[[], None]] = [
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
]
#: The parts that run only when they are named.
FURTHER_PARTS: list[Callable[[], None]] = [
    unbinned,
    long_qml,
    polarised,
    polarised_channels,
    fisher_polarised,
    real_hits,
    planck_mask,
    small_patch,
    planck_size_polarised,
]


def main() -> None:
    parts = {part.__name__: part for part in [*DEFAULT_PARTS, *FURTHER_PARTS]}
    names = sys.argv[1:] or [part.__name__ for part in DEFAULT_PARTS]
    unknown = [name for name in names if name not in parts]
    if unknown:
        sys.exit(f"There is no part called {unknown[0]}. Choose from: {', '.join(parts)}.")

    kernels = {library["architecture"] for library in threadpoolctl.threadpool_info() if "architecture" in library}
    print(f"Threads: {threads()}. BLAS kernels: {', '.join(kernels)}")
    for name in names:
        parts[name]()
    if report.disagreements:
        sys.exit(f"The answers disagree: {'; '.join(report.disagreements)}")


if __name__ == "__main__":
    main()
