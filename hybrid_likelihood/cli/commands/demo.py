"""The demonstration: from a simulated sky to a posterior, through the same files that a user would write."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...config.experiment import Experiment
from ...config.fiducial.camb_theory import PLANCK_2018
from ...errors import InputError
from ...io import outputs
from ...parallel.ranks import SINGLE_PROCESS
from ...parallel.runtime import report
from ...pipeline.precompute import precompute
from ...plotting.estimate import write_plots
from ...plotting.figures import PLOT, save_figure
from ...simulation.map_files import SIMULATED_MAP, write_simulations
from ...simulation.simulator import simulator_of
from ...store import hdf5 as store

_SEED = 2004
_SAMPLED_PARAMETERS = ("logA", "ns")
_BURN_IN = 0.3  # the share of the chain that is dropped
_LOG_START = "The chain of the demo of hybrid-likelihood"
_INPUT_FILES = sorted(Path(__file__).with_name("demo_inputs").glob("*.yaml"))
_PLOT_NAMES = ("estimate_spectrum", "estimate_shares", "estimate_correlation", "posterior")


def _is_demo_input(path: Path) -> bool:
    return any(path.read_bytes() == source.read_bytes() for source in _INPUT_FILES)


_INPUT = outputs.FileKind("the demo's own", _is_demo_input)
_LOG = outputs.FileKind("the demo's own", outputs.contains(_LOG_START))


def _check_folder(folder: Path) -> None:
    """Refuse to replace the user's files. The results have common names, so only an earlier demo's may be replaced."""
    inputs = [folder / source.name for source in _INPUT_FILES]
    has_run_before = any(outputs.is_of_kind(path, _INPUT) for path in inputs)
    earlier_result = outputs.FileKind("the demo's own", lambda path: has_run_before)
    results = {
        folder / "sky.fits": SIMULATED_MAP,
        folder / "estimate.h5": store.file_kind("estimate"),
        folder / "operators.h5": store.file_kind("operators"),
        folder / "cobaya.log": _LOG,
        **{folder / f"{name}.png": PLOT for name in _PLOT_NAMES},
        **dict.fromkeys(folder.glob("chains/demo.*"), earlier_result),  # which Cobaya deletes
    }
    if not has_run_before:
        results = dict.fromkeys(results, earlier_result)
    outputs.check_outputs(dict.fromkeys(inputs, _INPUT) | results)


def _copy_inputs(folder: Path) -> None:
    for source in _INPUT_FILES:
        with outputs.writing(folder / source.name, _INPUT) as temporary_path:
            temporary_path.write_bytes(source.read_bytes())


@contextmanager
def _running_chain(folder: Path) -> Iterator[None]:
    """Run the chain in another process while the caller works, and on leaving wait for it to converge."""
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


def _load_chain(folder: Path) -> Any:
    """The chain's samples, as GetDist's `MCSamples`."""
    import getdist

    getdist.chains.print_load_details = False
    root = folder.resolve() / "chains/demo"
    return getdist.loadMCSamples(str(root), settings={"ignore_rows": _BURN_IN}, no_cache=True)


def _plot_posterior(samples: Any, path: Path) -> Path:
    from getdist import plots

    true_values = {name: PLANCK_2018[name] for name in _SAMPLED_PARAMETERS}
    plotter = plots.get_subplot_plotter(width_inch=5)
    plotter.triangle_plot(samples, list(_SAMPLED_PARAMETERS), filled=True, markers=true_values)
    return save_figure(plotter.fig, path)


def run_demo(folder: Path) -> tuple[dict[str, tuple[float, float, float]], list[Path]]:
    """Simulate a map, estimate its spectrum and run a chain, all in one folder.

    Returns
    -------
    results : dict
        Each sampled parameter's true value, posterior mean and posterior width.
    plots : list of Path
    """
    _check_folder(folder)
    _copy_inputs(folder)
    experiment = Experiment.from_yaml(folder / "demo_experiment.yaml")
    write_simulations(experiment, simulator_of(experiment, _SEED), folder / "sky.fits", 1, SINGLE_PROCESS)
    operators = precompute(experiment)
    estimate = operators.estimate(experiment.read_maps())
    estimate.save(folder / "estimate.h5")

    with _running_chain(folder):
        operators.save(folder / "operators.h5")
        plots = write_plots(estimate, folder, "estimate")

    report("Plotting")
    samples = _load_chain(folder)
    posterior_plot = _plot_posterior(samples, folder / "posterior.png")
    results = {name: (PLANCK_2018[name], samples.mean(name), samples.std(name)) for name in _SAMPLED_PARAMETERS}
    return results, [*plots, posterior_plot]
