"""The commands that need no map: simulations, validation and forecasts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import InputError
from ...io.outputs import check_outputs
from .. import console
from ..options import (
    BeamError,
    ExperimentFile,
    NoiseScale,
    OperatorsFile,
    OutputFolder,
    Seed,
    Stripes,
    TheoryFile,
    option,
)
from ..paths import output_folder, read_experiment, stored_output

if TYPE_CHECKING:
    from ...config.experiment import Experiment
    from ...simulation.simulator import Simulator


def _simulator(experiment: "Experiment", seed: int, theory_file: Path | None, **options: Any) -> "Simulator":
    from ...config.fiducial.fiducial import read_theory
    from ...simulation.simulator import simulator_of

    theory = read_theory(theory_file, experiment.analysis.fiducial, experiment.lmax)
    return simulator_of(experiment, seed, theory=theory, **options)


def simulate(
    experiment_file: ExperimentFile,
    output: Annotated[
        Path,
        option("--output", "-o", help="A folder of maps; a .fits file for one; or a .h5 file for band powers alone."),
    ] = Path("skies"),
    count: Annotated[int, option("--count", "-n", min=1, help="The number of simulations.", metavar="N")] = 1,
    seed: Seed = 0,
    operators: OperatorsFile = None,
    theory: TheoryFile = None,
    signal: Annotated[bool, option(help="--no-signal gives noise alone.", show_default=False)] = True,
    noise_scale: NoiseScale = 1.0,
    stripes: Stripes = 0.0,
    beam_error: BeamError = 0.0,
) -> None:
    """Simulate Gaussian skies as the experiment sees them."""
    from ...parallel.ranks import launched_ranks
    from ...simulation.batch import estimate_simulations, finish_run, journal_path, start_run
    from ...simulation.map_files import write_simulations

    with launched_ranks() as ranks:
        experiment = read_experiment(experiment_file, simulates_maps=True)
        simulator = _simulator(
            experiment, seed, theory, signal=signal, noise_scale=noise_scale, stripes=stripes, beam_error=beam_error
        )
        if output.suffix.lower() in (".h5", ".hdf5"):
            target = stored_output(output, "band_powers")
            run_operators = start_run(experiment, operators, target, ranks)
            journal = journal_path(target)
            band_powers = estimate_simulations(simulator, run_operators, count, ranks=ranks, journal=journal)
            finish_run(band_powers, target, ranks)
            paths = [output]
        elif operators is not None:
            raise InputError(f"--operators is for band powers, and {output} would hold maps. Give a .h5 file with -o.")
        else:
            paths = write_simulations(experiment, simulator, output.expanduser(), count, ranks)
    console.wrote(*paths)


def validate(
    experiment_file: ExperimentFile,
    output: OutputFolder = Path("validation_results"),
    count: Annotated[int, option("--count", "-n", min=20, help="The number of simulations.", metavar="N")] = 1000,
    seed: Seed = 0,
    operators: OperatorsFile = None,
    theory: TheoryFile = None,
    noise_scale: NoiseScale = 1.0,
    stripes: Stripes = 0.0,
    beam_error: BeamError = 0.0,
) -> None:
    """Test the error bars on simulations. Exits with 1 if a check fails."""
    from ...parallel.ranks import launched_ranks
    from ...simulation.batch import estimate_simulations, journal_path, remove_resume_files, start_run
    from ...validation.plots import figure_names
    from ...validation.report import report_files
    from ...validation.run import make_report

    with launched_ranks() as ranks:
        experiment = read_experiment(experiment_file)
        folder = output_folder(output)
        simulator = _simulator(
            experiment, seed, theory, noise_scale=noise_scale, stripes=stripes, beam_error=beam_error
        )
        files = report_files(folder, figure_names(experiment.analysis.fiducial))
        ranks.once(lambda: check_outputs(files))

        target = folder / "band_powers.h5"
        run_operators = start_run(experiment, operators, target, ranks)
        band_powers = estimate_simulations(simulator, run_operators, count, ranks=ranks, journal=journal_path(target))
        report = make_report(experiment.analysis, run_operators.expected, band_powers)
        paths = ranks.once(lambda: report.save(folder))
        ranks.once(lambda: remove_resume_files(target))
    console.say(report.digest() if report.expected.is_joint else report.table())
    console.wrote(*paths)
    console.say(report.summary)
    if not report.passed:
        raise typer.Exit(1)


def _parse_priors(flags: list[str]) -> dict[str, str]:
    """The width that each --prior gives, by the parameter's name."""
    widths = {}
    for flag in flags:
        name, equals_sign, width = flag.partition("=")
        if not equals_sign:
            raise InputError(f"--prior is '{flag}'. Give a name and a width, such as tau=0.007.")
        widths[name] = width
    return widths


def _forecast_options(experiment: "Experiment", parameters: str | None, priors: dict[str, str]) -> dict[str, Any]:
    """What the command line changes in a file's `forecast` section.

    With --parameters, the file's priors on other parameters are dropped.
    """
    all_priors = experiment.forecast_options.get("priors", {}) | priors
    if parameters is None:
        return {"priors": all_priors}
    names = parameters.replace(",", " ").split()
    kept_priors = {name: width for name, width in all_priors.items() if name in names or name in priors}
    return {"priors": kept_priors, "parameters": names}


def forecast(
    experiment_files: Annotated[
        list[Path], typer.Argument(metavar="EXPERIMENT.yaml...", help="One, or several to overlay.")
    ],
    output: OutputFolder = Path("forecast"),
    parameters: Annotated[
        str | None, option(help="Such as logA,ns,r. Default: the file's, or LCDM's six.", metavar="NAMES")
    ] = None,
    prior: Annotated[list[str] | None, option(help="A Gaussian prior. May be repeated.", metavar="NAME=WIDTH")] = None,
    operators: OperatorsFile = None,
) -> None:
    """Forecast Fisher errors on parameters, with no map."""
    from ...forecasting import fisher
    from ...forecasting.files import forecast_files, write_forecast, write_triangle
    from ...hybrid.operators import Operators
    from ...plotting.figures import PLOT

    experiments = {path.stem: read_experiment(path) for path in experiment_files}
    if len(experiments) < len(experiment_files):
        raise InputError("Two experiment files have the same name, and their results would too. Rename one.")
    if operators is not None and len(experiments) > 1:
        raise InputError("--operators belongs to one experiment. Leave it out, or give one file.")
    priors = _parse_priors(prior or [])
    folder = output_folder(output)
    triangle_path = folder / "triangle.png"
    files = {triangle_path: PLOT}
    for name in experiments:
        files |= forecast_files(folder, name)
    check_outputs(files)

    stored_operators = None if operators is None else Operators.load(operators)
    results = {}
    for name, experiment in experiments.items():
        options = _forecast_options(experiment, parameters, priors)
        results[name] = fisher.forecast(experiment, stored_operators, **options)
        console.say(f"{name}\n{results[name].table()}")
        console.wrote(*write_forecast(results[name], folder, name))
    console.wrote(write_triangle(results, triangle_path))
