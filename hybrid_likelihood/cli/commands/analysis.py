"""The commands that lead from maps to an estimate."""

import errno
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from ...errors import InputError
from .. import console
from ..options import ExperimentFile, OperatorsFile, OutputFile, OutputFolder, StoredFile, TheoryFile, option
from ..paths import output_folder, read_experiment, stored_output

WorkFolder = Annotated[
    str | None,
    option(
        "--work-folder",
        help="Where the precompute keeps its finished stages, to resume from; or 'none'. Default: OUTPUT.work.",
        metavar="DIR",
    ),
]


def _work_folder(choice: str | None, output: Path) -> Path | None:
    """The folder that the option --work-folder stands for."""
    if choice is not None and choice.lower() == "none":
        return None
    folder = Path(f"{output}.work" if choice is None else choice).expanduser()
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} exists and is not a folder. Move it, or give --work-folder another name or 'none'.")
    return folder


def _is_for_lack_of_space(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        error = error.__context__
    return False


def _save_making_room(save: Callable[[], None], work_folder: Path | None) -> None:
    """Save a result. If the disk is full, the work folder gives up its space, so that the run is not lost."""
    from ...pipeline.work_folder import clear_work_folder

    try:
        save()
    except (InputError, OSError) as error:
        if work_folder is None or not _is_for_lack_of_space(error) or not clear_work_folder(work_folder):
            raise
        console.complain(f"Warning: The disk is full, so the stages in {work_folder} were deleted to make room.")
        save()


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


def precompute(
    experiment_file: ExperimentFile, output: OutputFile = Path("operators.h5"), work_folder: WorkFolder = None
) -> None:
    """Build the operators of a mask, noise, beam and fiducial."""
    from ...parallel.ranks import launched_ranks
    from ...parallel.sharing import shared_among
    from ...pipeline.precompute import precompute_on_ranks

    with launched_ranks() as ranks, shared_among(ranks):
        target = ranks.once(lambda: stored_output(output, "operators"))
        folder = _work_folder(work_folder, output)
        operators = precompute_on_ranks(read_experiment(experiment_file), folder, ranks)
        ranks.once(lambda: _save_making_room(lambda: operators.save(target), folder))
    console.wrote(output)


def _estimate_many_skies(experiment_file: Path, output: Path, operators_file: Path | None, maps: list[str]) -> None:
    from ...parallel.ranks import launched_ranks
    from ...simulation.batch import estimate_files

    with launched_ranks() as ranks:
        target = stored_output(output, "band_powers")
        band_powers = estimate_files(read_experiment(experiment_file), operators_file, maps, target, ranks)
    console.say(f"Estimated {len(band_powers)} skies.")


def _estimate_own_maps(
    experiment_file: Path,
    output: Path,
    operators_file: Path | None,
    refits: int | None,
    work_folder: str | None,
    follows_data: bool,
) -> None:
    """`refits` is the number of times that the fiducial is fitted again, or None for as often as it takes."""
    from ...bandpowers.estimate import with_notes
    from ...fitting.follow_data import with_refitted_covariance
    from ...fitting.iteration import iterate_fiducial
    from ...hybrid.operators import Operators, with_settings
    from ...parallel.ranks import launched_ranks
    from ...parallel.sharing import shared_among
    from ...pipeline.precompute import precompute_on_ranks
    from ...remarks import collect_remarks
    from ..summary import describe_refit

    with launched_ranks() as ranks, shared_among(ranks):
        target = ranks.once(lambda: stored_output(output, "estimate"))
        experiment = read_experiment(experiment_file)
        with collect_remarks() as remarks:
            sky = experiment.read_maps()
            if operators_file is None:
                folder = _work_folder(work_folder, output)
                operators = precompute_on_ranks(experiment, folder, ranks)
            else:
                folder = None
                operators = Operators.load(operators_file)
            operators.check(experiment)
            if refits != 0:
                operators = iterate_fiducial(experiment, operators, sky, refits)
            spectra = with_settings(operators, experiment.settings).estimate(sky)
            if follows_data:
                spectra = with_refitted_covariance(experiment, spectra)
        ranks.once(lambda: _save_making_room(lambda: with_notes(spectra, remarks.notes).save(target), folder))
    if "refit" in spectra.metadata:
        console.say(
            f"The data differ from the fiducial, so the covariance was refitted: {describe_refit(spectra.metadata)}."
        )
    for name, dipole in spectra.dipoles.items():
        console.say(f"The dipole of {name} is {dipole}, in {experiment.coordinates} coordinates.")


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
    keep_fiducial: Annotated[
        bool, option("--keep-fiducial", help="Keep the fiducial's covariance, however far the data are from it.")
    ] = False,
    work_folder: WorkFolder = None,
) -> None:
    """Estimate the spectrum of the experiment's maps, or of many skies."""
    if iterate.lower() != "auto" and not iterate.isdecimal():
        raise InputError(f"--iterate is {iterate!r}. Give a whole number from 0 up, or auto.")
    refits = int(iterate) if iterate.isdecimal() else None
    if maps and refits != 0:
        raise InputError("--iterate fits the fiducial to one sky. Leave it out with --maps.")
    if maps:
        _estimate_many_skies(experiment_file, output, operators, maps)
    else:
        _estimate_own_maps(experiment_file, output, operators, refits, work_folder, follows_data=not keep_fiducial)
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
    uncorrected = Estimate.load(estimate_file)
    paths = {"skies": skies, "noise": noise, "signal": signal}
    simulations = {name: BandPowers.load(path) for name, path in paths.items() if path}
    spectra = read_theory(theory, sky_of(uncorrected), uncorrected.edges[-1] - 1)
    correction.correct(uncorrected, **simulations, theory=spectra, covariance=covariance).save(target)
    console.wrote(output)
