"""The commands that need no map: simulations, validation and forecasts."""

from pathlib import Path
from typing import Annotated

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


def simulate(
    experiment_file: ExperimentFile,
    output: Annotated[
        Path,
        option("--output", "-o", help="A folder of maps; a .fits file for one; or a .h5 file for band powers alone."),
    ] = Path("skies"),
    count: Annotated[int, option("--count", "-n", min=1, help="The number of skies.", metavar="N")] = 1,
    seed: Seed = 0,
    operators: OperatorsFile = None,
    theory: TheoryFile = None,
    signal: Annotated[bool, option(help="--no-signal gives noise alone.", show_default=False)] = True,
    noise_scale: NoiseScale = 1.0,
    stripes: Stripes = 0.0,
    beam_error: BeamError = 0.0,
) -> None:
    """Simulate Gaussian skies as the experiment sees them."""
    from ...config.fiducial.fiducial import read_theory
    from ...parallel.ranks import launched
    from ...simulation.batch import check_run_outputs, estimate_simulations, journal_of, shared_operators, tidy
    from ...simulation.map_files import map_units, write_skies
    from ...simulation.skies import simulator_of

    with launched() as ranks:
        experiment = read_experiment(experiment_file, simulates_maps=True)
        spectra = read_theory(theory, experiment.analysis.fiducial, experiment.lmax)
        effects = {"noise_scale": noise_scale, "stripes": stripes, "beam_error": beam_error}
        simulator = simulator_of(experiment, seed, theory=spectra, signal=signal, **effects)
        if output.suffix.lower() in (".h5", ".hdf5"):
            target = stored_output(output, "band_powers")
            written = [output]
            ranks.once(lambda: check_run_outputs(target, precomputes=operators is None))
            loaded = shared_operators(experiment, operators, target, ranks)
            powers = estimate_simulations(simulator, loaded, count, ranks=ranks, journal=journal_of(target))
            ranks.once(lambda: powers.save(target))
            ranks.once(lambda: tidy(target))
        elif operators is not None:
            raise InputError(f"--operators is for band powers, and {output} would hold maps. Give a .h5 file with -o.")
        else:
            written = write_skies(
                simulator,
                output.expanduser(),
                count,
                ranks,
                units=map_units(experiment.settings["maps"]),
                frame=experiment.coordinates,
                fingerprints=experiment.fingerprints,
            )
    console.wrote(*written)


def validate(
    experiment_file: ExperimentFile,
    output: OutputFolder = Path("validation_results"),
    count: Annotated[int, option("--count", "-n", min=20, help="The number of skies.", metavar="N")] = 1000,
    seed: Seed = 0,
    operators: OperatorsFile = None,
    theory: TheoryFile = None,
    noise_scale: NoiseScale = 1.0,
    stripes: Stripes = 0.0,
    beam_error: BeamError = 0.0,
) -> None:
    """Test the error bars on simulated skies. Exits with 1 if a check fails."""
    from ...config.fiducial.fiducial import read_theory
    from ...parallel.ranks import launched
    from ...simulation.batch import check_run_outputs, estimate_simulations, journal_of, shared_operators, tidy
    from ...simulation.skies import simulator_of
    from ...validation.plots import figure_names
    from ...validation.report import report_files
    from ...validation.run import judge

    with launched() as ranks:
        experiment = read_experiment(experiment_file)
        folder = output_folder(output)
        spectra = read_theory(theory, experiment.analysis.fiducial, experiment.lmax)
        effects = {"noise_scale": noise_scale, "stripes": stripes, "beam_error": beam_error}
        simulator, target = simulator_of(experiment, seed, theory=spectra, **effects), folder / "band_powers.h5"
        ranks.once(lambda: check_outputs(report_files(folder, figure_names(experiment.analysis.fiducial))))
        ranks.once(lambda: check_run_outputs(target, precomputes=operators is None))
        loaded = shared_operators(experiment, operators, target, ranks)
        powers = estimate_simulations(simulator, loaded, count, ranks=ranks, journal=journal_of(target))
        report = judge(experiment.analysis, loaded.expected, powers)
        paths = ranks.once(lambda: report.save(folder))
        ranks.once(lambda: tidy(target))
    console.say(report.digest() if report.expected.is_joint else report.table())
    console.wrote(*paths)
    console.say(report.summary)
    if not report.passed:
        raise typer.Exit(1)


def _priors(given: list[str]) -> dict[str, str]:
    for text in given:
        if "=" not in text:
            raise InputError(f"--prior is '{text}'. Give a name and a width, such as tau=0.007.")
    return dict(text.split("=", 1) for text in given)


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
    from ...forecasting import fisher as forecasts
    from ...forecasting.files import forecast_files, write_forecast, write_triangle
    from ...hybrid.operators import Operators
    from ...plotting.figures import PLOT

    experiments = {path.stem: read_experiment(path) for path in experiment_files}
    if len(experiments) < len(experiment_files):
        raise InputError("Two experiment files have the same name, and their results would too. Rename one.")
    if operators is not None and len(experiments) > 1:
        raise InputError("--operators belongs to one experiment. Leave it out, or give one file.")
    priors, folder, results = _priors(prior or []), output_folder(output), {}
    files = {folder / "triangle.png": PLOT}
    for stem in experiments:
        files |= forecast_files(folder, stem)
    check_outputs(files)
    for stem, experiment in experiments.items():
        options = {"priors": experiment.forecast_options.get("priors", {}) | priors}
        if parameters is not None:
            names = options["parameters"] = parameters.replace(",", " ").split()
            options["priors"] = {k: v for k, v in options["priors"].items() if k in names or k in priors}
        results[stem] = forecasts.forecast(experiment, Operators.load(operators) if operators else None, **options)
        console.say(f"{stem}\n{results[stem].table()}")
        console.wrote(*write_forecast(results[stem], folder, stem))
    console.wrote(write_triangle(results, folder / "triangle.png"))
