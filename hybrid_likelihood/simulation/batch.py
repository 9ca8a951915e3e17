"""Many simulations through one set of operators: our own, or the user's files."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..config.experiment import Experiment
from ..errors import InputError
from ..hybrid.operators import Operators
from ..io import outputs
from ..io.maps.sky_files import find_simulations
from ..model.field import ObservedMap
from ..model.sky_values import Sky
from ..parallel.ranks import SINGLE_PROCESS, Ranks, launched_ranks
from ..pipeline.precompute import precompute
from ..store import hdf5 as store
from ..store.fingerprints import changed_inputs
from .band_powers import BandPowers, components_of
from .journal import JOURNAL, Task
from .simulator import Simulator, require_count
from .tasks import run_tasks


def journal_path(output: Path) -> Path:
    """Where an unfinished run keeps its results."""
    return output.with_name(f"{output.name}.resume")


def _operators_path(output: Path) -> Path:
    """Where an unfinished run keeps the operators that it has precomputed."""
    return output.with_name(f"{output.name}.resume-operators")


def remove_resume_files(output: Path) -> None:
    """Delete what a run kept in order to resume."""
    outputs.remove(journal_path(output), JOURNAL)
    outputs.remove(_operators_path(output), store.file_kind("operators"))


def _check_run_outputs(output: Path, *, precomputes: bool) -> None:
    """Refuse unless a run may write its band powers here, and beside them what it keeps in order to resume."""
    files = {output: store.file_kind("band_powers"), journal_path(output): JOURNAL}
    if precomputes:
        files[_operators_path(output)] = store.file_kind("operators")
    outputs.check_outputs(files)


def _precompute_unless_stored(experiment: Experiment, path: Path) -> None:
    is_stored = path.exists() and not changed_inputs(
        Operators.load(path).metadata["fingerprints"], experiment.fingerprints
    )
    if not is_stored:
        precompute(experiment).save(path)


def start_run(
    experiment: Experiment, operators: Operators | store.PathLike | None, output: Path, ranks: Ranks
) -> Operators:
    """Check that a run may write its band powers to `output`, and give every rank the experiment's operators.

    If no operators are given, the first rank precomputes them, and keeps them beside `output` until the run ends.
    """
    needs_precompute = operators is None
    ranks.once(lambda: _check_run_outputs(output, precomputes=needs_precompute))
    if operators is None:
        operators = _operators_path(output)
        ranks.once(lambda: _precompute_unless_stored(experiment, _operators_path(output)))
    if not isinstance(operators, Operators):
        operators = Operators.load(operators)
    operators.check(experiment)
    return operators


def finish_run(band_powers: BandPowers, output: Path, ranks: Ranks) -> None:
    """Store a run's band powers, and only then delete what it kept in order to resume."""
    ranks.once(lambda: band_powers.save(output))
    ranks.once(lambda: remove_resume_files(output))


def _vectors(estimate: Estimate) -> list[Array]:
    """The hybrid's band powers, then each component's."""
    return [estimate.vector, *(component.vector for component in components_of(estimate).values())]


def _estimate_all(
    operators: Operators,
    map_models: Sequence[ObservedMap],
    get_maps: Callable[[int], Sky],
    tasks: Sequence[Task],
    *,
    ranks: Ranks,
    journal: Path | None,
    inputs: Mapping[str, Any],
) -> BandPowers:
    """The band powers of get_maps(k) for each task k. A journal serves only the same operators and `inputs`."""

    def all_band_powers(maps: Sky) -> Array:
        return np.concatenate(_vectors(operators.estimate(maps, check=False)))

    def work(index: int) -> Array:
        if index == len(tasks):  # one more task measures the noise bias, as minus the estimate of empty maps
            return all_band_powers([observed.blank() for observed in map_models])
        try:
            return all_band_powers(get_maps(index))
        except InputError as error:
            if tasks[index].name in str(error):
                raise
            raise InputError(f"{tasks[index].name}: {error}") from None

    expected = operators.expected
    vector_ends = np.cumsum([vector.size for vector in _vectors(expected)])
    results = run_tasks(
        work,
        [*tasks, Task("")],
        width=int(vector_ends[-1]),
        label="Skies",
        ranks=ranks,
        journal=journal,
        inputs={**operators.metadata["fingerprints"], **inputs},
    )
    simulation_results, empty_result = results[:-1], results[-1]
    hybrid_vectors, *component_vectors = np.split(simulation_results, vector_ends[:-1], axis=1)
    return BandPowers(
        spectra=tuple(expected.cl),
        edges=expected.edges,
        names=tuple(task.name for task in tasks),
        vectors=hybrid_vectors,
        components=dict(zip(components_of(expected), component_vectors, strict=True)),
        noise_bias=-empty_result[: vector_ends[0]],
        theory={},
        metadata=dict(operators.metadata),
        channels=expected.channels,
        spans=expected.spans,
    )


def estimate_simulations(
    simulator: Simulator,
    operators: Operators,
    count: int,
    *,
    ranks: Ranks = SINGLE_PROCESS,
    journal: Path | None = None,
) -> BandPowers:
    """The band powers of a simulator's first `count` simulations. No map is kept."""
    require_count(count)
    tasks = [Task(f"sky {index}") for index in range(count)]
    settings = simulator.settings
    band_powers = _estimate_all(
        operators, simulator.analysis.maps, simulator, tasks, ranks=ranks, journal=journal, inputs=settings
    )
    metadata = band_powers.metadata | {"simulation": settings}
    return replace(band_powers, theory=dict(simulator.sky.theory), metadata=metadata)


def _file_task(files: tuple[Path, ...]) -> Task:
    """The task of one simulation's files, stamped with their sizes and times."""
    try:
        statuses = [file.stat() for file in files]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Mend it or remove it.") from None
    stamps = [(status.st_size, status.st_mtime_ns) for status in statuses]
    return Task(", ".join(map(str, files)), str(stamps))


def estimate_files(
    experiment: Experiment,
    operators: Operators | store.PathLike | None,
    patterns: Sequence[store.PathLike],
    output: store.PathLike,
    ranks: Ranks,
) -> BandPowers:
    """Do the work of `estimate_many`, among ranks that are already running."""
    target = outputs.resolved(output)
    map_models = experiment.analysis.maps
    file_sets = ranks.once(lambda: find_simulations(patterns, len(map_models)))
    tasks = ranks.once(lambda: [_file_task(files) for files in file_sets])
    run_operators = start_run(experiment, operators, target, ranks)
    # The operators do not depend on how a map's file is read, but the results do.
    map_settings = {f"maps[{index}]": entry for index, entry in enumerate(experiment.settings["maps"])}
    band_powers = _estimate_all(
        run_operators,
        map_models,
        lambda index: experiment.read_maps(file_sets[index]),
        tasks,
        ranks=ranks,
        journal=journal_path(target),
        inputs=map_settings,
    )
    finish_run(band_powers, target, ranks)
    return band_powers


def estimate_many(
    experiment: Experiment,
    operators: Operators | store.PathLike | None,
    patterns: Sequence[store.PathLike] | store.PathLike,
    output: store.PathLike,
) -> BandPowers:
    """Estimate the spectra of many simulations that are stored as files, and store the band powers.

    Under mpiexec every rank must call this, and the ranks share the work. A run that was stopped resumes from a
    journal that it keeps beside `output`.

    Parameters
    ----------
    experiment : Experiment
        The experiment whose maps the files stand in for.
    operators : Operators, path or None
        The experiment's operators, or their file. With None they are precomputed.
    patterns : path, or list of paths
        A folder or a pattern of files, for each map of the experiment.
    output : path
        The HDF5 file to write.

    Returns
    -------
    BandPowers
        One row for each simulation.
    """
    with launched_ranks() as ranks, outputs.guarding_inputs():
        if isinstance(operators, str | os.PathLike):
            outputs.protect([operators])
        pattern_list = [patterns] if isinstance(patterns, str | os.PathLike) else patterns
        return estimate_files(experiment, operators, pattern_list, output, ranks)
