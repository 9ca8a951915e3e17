"""The commands that lead from maps to an estimate."""

from pathlib import Path
from typing import Annotated

from ...errors import InputError
from .. import console
from ..options import ExperimentFile, OperatorsFile, OutputFile, OutputFolder, StoredFile, TheoryFile, option
from ..paths import output_folder, read_experiment, stored_output


def demo(output: OutputFolder = Path("hybrid_demo")) -> None:
    """Go from a simulated sky to a Cobaya posterior."""
    from .demo import run_demo

    results, paths = run_demo(output_folder(output))
    console.say(f"The chain has converged.\n{'parameter':<10}{'true':>8}   recovered")
    for name, (truth, mean, width) in results.items():
        console.say(f"{name:<10}{truth:8.4f}   {mean:.4f} +- {width:.4f}   ({(mean - truth) / width:+.1f} sigma)")
    console.wrote(*paths)


def check(
    experiment_file: ExperimentFile,
    output: Annotated[
        Path | None, option("--output", "-o", help="A folder for pictures of the inputs.", metavar="DIR")
    ] = None,
) -> None:
    """Show how every input is read, the plan, and all warnings."""
    from ..check import run_check

    run_check(experiment_file, output and output_folder(output))


def precompute(experiment_file: ExperimentFile, output: OutputFile = Path("operators.h5")) -> None:
    """Build the operators of a mask, noise, beam and fiducial."""
    from ...parallel.ranks import launched
    from ...parallel.sharing import shared_among
    from ...pipeline import precompute as step

    with launched() as ranks, shared_among(ranks):
        target = ranks.once(lambda: stored_output(output, "operators"))
        operators = step.precompute(read_experiment(experiment_file))
        ranks.once(lambda: operators.save(target))
    console.wrote(output)


def estimate(
    experiment_file: ExperimentFile,
    output: OutputFile = Path("estimate.h5"),
    operators: OperatorsFile = None,
    maps: Annotated[
        list[str] | None,
        option(
            help="Many skies: a folder or a quoted pattern, once for each map of the experiment.", metavar="PATTERN"
        ),
    ] = None,
    iterate: Annotated[
        str, option(help="Refit the fiducial and precompute again: N times, or 'auto' until it settles.", metavar="N")
    ] = "0",
) -> None:
    """Estimate the spectrum of the experiment's maps, or of many skies."""
    from ...bandpowers.estimate import with_notes
    from ...fitting.iteration import iterated
    from ...hybrid.operators import Operators, with_settings
    from ...parallel.ranks import launched
    from ...parallel.sharing import shared_among
    from ...pipeline.precompute import precompute as build
    from ...remarks import collecting
    from ...simulation.batch import estimate_files

    if iterate.lower() != "auto" and not iterate.isdecimal():
        raise InputError(f"--iterate is {iterate!r}. Give a whole number from 0 up, or auto.")
    count = int(iterate) if iterate.isdecimal() else None
    if maps:
        with launched() as ranks:
            if count != 0:
                raise InputError("--iterate fits the fiducial to one sky. Leave it out with --maps.")
            target = stored_output(output, "band_powers")
            powers = estimate_files(read_experiment(experiment_file), operators, maps, target, ranks)
        console.say(f"Estimated {len(powers)} skies.")
    else:
        with launched() as ranks, shared_among(ranks):
            target = ranks.once(lambda: stored_output(output, "estimate"))
            experiment = read_experiment(experiment_file)
            with collecting() as remarks:
                sky = experiment.read_maps()
                built = build(experiment) if operators is None else Operators.load(operators)
                built.check(experiment)
                if count != 0:
                    built = iterated(experiment, built, sky, count)
                spectra = with_settings(built, experiment.settings).estimate(sky)
            ranks.once(lambda: with_notes(spectra, remarks.notes).save(target))
        for name, dipole in spectra.dipoles.items():
            console.say(f"The dipole of {name} is {dipole}, in {experiment.coordinates} coordinates.")
    console.wrote(output)


def correct(
    estimate_file: StoredFile,
    output: OutputFile = Path("corrected.h5"),
    skies: Annotated[Path | None, option(help="Band powers of signal plus noise.", metavar="FILE.h5")] = None,
    noise: Annotated[Path | None, option(help="Band powers of noise alone.", metavar="FILE.h5")] = None,
    signal: Annotated[Path | None, option(help="Band powers of signal alone.", metavar="FILE.h5")] = None,
    theory: TheoryFile = None,
    covariance: Annotated[
        Path | None, option(help="A term to add to the covariance: .npy or text.", metavar="FILE")
    ] = None,
) -> None:
    """Correct an estimate's bias, transfer function and covariance by simulations."""
    from ...bandpowers.estimate import Estimate, sky_of
    from ...config.fiducial.fiducial import read_theory
    from ...simulation import correction
    from ...simulation.band_powers import BandPowers

    target = stored_output(output, "estimate")
    loaded = Estimate.load(estimate_file)
    sets = {k: BandPowers.load(path) for k, path in {"skies": skies, "noise": noise, "signal": signal}.items() if path}
    spectra = read_theory(theory, sky_of(loaded), loaded.edges[-1] - 1)
    correction.correct(loaded, **sets, theory=spectra, covariance=covariance).save(target)
    console.wrote(output)
