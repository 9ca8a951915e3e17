"""The demonstration: from a simulated sky to a posterior, through the same files that a user would write."""

import hashlib
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...config.experiment import Experiment
from ...config.fiducial.fiducial import PLANCK_2018
from ...errors import InputError
from ...hybrid.precompute import precompute
from ...io import outputs
from ...parallel.ranks import ALONE
from ...parallel.runtime import report
from ...simulation.map_files import SKY, map_units, write_skies
from ...simulation.skies import simulator_of
from ...store import hdf5 as store

_SEED = 2004
_SAMPLED = ("logA", "ns")
_LOG_START = "The chain of the demo of hybrid-likelihood"
_INPUTS = Path(__file__).with_name("demo_inputs")
_EARLIER_INPUTS = ("71ca6596adaa15b5",)  # the digests of those that earlier releases wrote, which may be replaced


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _is_demo_input(path: Path) -> bool:
    return _digest(path) in (*map(_digest, _INPUTS.glob("*.yaml")), *_EARLIER_INPUTS)


_INPUT = outputs.FileKind("the demo's own", _is_demo_input)
_LOG = outputs.FileKind("the demo's own", outputs.contains(r"folder 'chains', with prefix 'demo'|" + _LOG_START))


def _check_folder(folder: Path) -> None:
    """The results have common names, so they may be replaced only in a folder where the demo has run before."""
    from ...plotting.figures import PLOT

    inputs = [folder / source.name for source in sorted(_INPUTS.glob("*.yaml"))]
    has_run_before = any(outputs.is_of_kind(path, _INPUT) for path in inputs)
    any_result = outputs.FileKind("the demo's own", lambda path: has_run_before)
    plots = ("estimate_spectrum", "estimate_shares", "estimate_correlation", "posterior")
    results = {
        folder / "sky.fits": SKY,
        folder / "estimate.h5": store.file_kind("estimate"),
        folder / "operators.h5": store.file_kind("operators"),
        folder / "cobaya.log": _LOG,
        **{folder / f"{name}.png": PLOT for name in plots},
        **dict.fromkeys(folder.glob("chains/demo.*"), any_result),  # which Cobaya deletes
    }
    if not has_run_before:
        results = dict.fromkeys(results, any_result)
    outputs.check_outputs(dict.fromkeys(inputs, _INPUT) | results)


def _copy_inputs(folder: Path) -> None:
    for source in sorted(_INPUTS.glob("*.yaml")):
        with outputs.writing(folder / source.name, _INPUT) as partial:
            partial.write_bytes(source.read_bytes())


@contextmanager
def _running_chain(folder: Path) -> Iterator[None]:
    """The chain runs while the caller works, and has converged when that ends."""
    report("Running cobaya-run with CAMB")
    command = [sys.executable, "-m", "cobaya", "run", "demo_chain.yaml", "--force", "--no-mpi"]
    log = folder / "cobaya.log"
    outputs.write_text(log, _LOG, _LOG_START + "\n")
    with log.open("a") as output:
        chain = subprocess.Popen(command, cwd=folder, stdout=output, stderr=subprocess.STDOUT)
    try:
        yield
        status = chain.wait()
    finally:
        chain.kill()
        chain.wait()
    if status or "The run has converged" not in log.read_text():
        raise InputError(f"The chain did not converge. Its log is {log}.")


def run_demo(folder: Path) -> tuple[dict[str, tuple[float, float, float]], list[Path]]:
    """Each sampled parameter's true value, posterior mean and width; and the plots."""
    _check_folder(folder)
    _copy_inputs(folder)
    experiment = Experiment.from_yaml(folder / "demo_experiment.yaml")
    write_skies(
        simulator_of(experiment, _SEED),
        folder / "sky.fits",
        1,
        ALONE,
        units=map_units(experiment.settings["maps"]),
        frame=experiment.coordinates,
        fingerprints=experiment.fingerprints,
    )
    operators = precompute(experiment)
    estimate = operators.estimate(experiment.read_maps())
    estimate.save(folder / "estimate.h5")
    with _running_chain(folder):
        import getdist.chains
        from getdist import loadMCSamples, plots

        from ...plotting.estimate import write_plots
        from ...plotting.figures import save

        operators.save(folder / "operators.h5")
        paths = write_plots(estimate, folder, "estimate")
    report("Plotting")
    getdist.chains.print_load_details = False
    samples = loadMCSamples(str(folder.resolve() / "chains/demo"), settings={"ignore_rows": 0.3}, no_cache=True)
    plotter = plots.get_subplot_plotter(width_inch=5)
    plotter.triangle_plot(samples, list(_SAMPLED), filled=True, markers={name: PLANCK_2018[name] for name in _SAMPLED})
    paths = [*paths, save(plotter.fig, folder / "posterior.png")]
    return {name: (PLANCK_2018[name], samples.mean(name), samples.std(name)) for name in _SAMPLED}, paths
