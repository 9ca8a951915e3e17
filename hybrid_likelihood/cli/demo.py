"""The demonstration: from a simulated sky to a posterior, through the same files that a user would write."""

import hashlib
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..config.experiment import Experiment
from ..config.inputs.fiducial import PLANCK_2018
from ..errors import InputError
from ..hybrid.precompute import precompute
from ..io import store
from ..ranks import ALONE
from ..runtime import report
from ..simulation.map_files import map_units, write_skies
from ..simulation.skies import simulator_of

_SEED = 2004
_SAMPLED = ("logA", "ns")
_INPUTS = Path(__file__).with_name("demo_inputs")
_EARLIER_INPUTS = ("71ca6596adaa15b5",)  # the digests of those that earlier releases wrote, which may be replaced


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _copy_inputs(folder: Path) -> None:
    sources = sorted(_INPUTS.glob("*.yaml"))
    for source in sources:
        target = folder / source.name
        if target.exists() and _digest(target) not in (_digest(source), *_EARLIER_INPUTS):
            raise InputError(f"{target} exists and is not the demo's own. Choose another folder with -o.")
    for source in sources:
        with store.atomic(folder / source.name) as partial:
            partial.write_bytes(source.read_bytes())


@contextmanager
def _running_chain(folder: Path) -> Iterator[None]:
    """The chain runs while the caller works, and has converged when that ends."""
    report("Running cobaya-run with CAMB")
    command = [sys.executable, "-m", "cobaya", "run", "demo_chain.yaml", "--force", "--no-mpi"]
    with (log := folder / "cobaya.log").open("w") as output:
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

        from ..plotting.estimate import write_plots
        from ..plotting.figures import save

        operators.save(folder / "operators.h5")
        paths = write_plots(estimate, folder, "estimate")
    report("Plotting")
    getdist.chains.print_load_details = False
    samples = loadMCSamples(str(folder.resolve() / "chains/demo"), settings={"ignore_rows": 0.3}, no_cache=True)
    plotter = plots.get_subplot_plotter(width_inch=5)
    plotter.triangle_plot(samples, list(_SAMPLED), filled=True, markers={name: PLANCK_2018[name] for name in _SAMPLED})
    paths = [*paths, save(plotter.fig, folder / "posterior.png")]
    return {name: (PLANCK_2018[name], samples.mean(name), samples.std(name)) for name in _SAMPLED}, paths
