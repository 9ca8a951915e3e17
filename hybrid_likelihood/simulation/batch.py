"""Many skies through one set of operators: simulated ones, or the user's files."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..errors import InputError
from ..hybrid.operators import Operators
from ..hybrid.precompute import precompute
from ..io import outputs
from ..io.maps.sky_files import find_skies
from ..model.field import ObservedMap
from ..model.sky_values import Sky
from ..parallel.ranks import ALONE, Ranks, launched
from ..store import hdf5 as store
from .band_powers import BandPowers, components_of
from .journal import JOURNAL, Task, run_tasks
from .skies import Simulator, require_count

if TYPE_CHECKING:
    from ..config.experiment import Experiment


def journal_of(output: Path) -> Path:
    """Where an unfinished run keeps its results."""
    return output.with_name(f"{output.name}.resume")


def _operators_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.resume-operators")


def check_run_outputs(output: Path, *, precomputes: bool) -> None:
    """Refuse unless a run may write its band powers here, and beside them what it keeps in order to resume."""
    files = {output: store.file_kind("band_powers"), journal_of(output): JOURNAL}
    if precomputes:
        files[_operators_of(output)] = store.file_kind("operators")
    outputs.check_outputs(files)


def tidy(output: Path) -> None:
    """Delete what a run kept in order to resume."""
    outputs.remove(journal_of(output), JOURNAL)
    outputs.remove(_operators_of(output), store.file_kind("operators"))


def shared_operators(
    experiment: "Experiment", operators: Operators | store.PathLike | None, output: Path, ranks: Ranks
) -> Operators:
    """The operators on every rank. Given none, the first rank precomputes them and keeps them until the run ends."""
    if operators is None:
        operators = path = _operators_of(output)

        def prepare() -> None:
            if not path.exists() or Operators.load(path).metadata["fingerprints"] != experiment.fingerprints:
                precompute(experiment).save(path)

        ranks.once(prepare)
    loaded = operators if isinstance(operators, Operators) else Operators.load(operators)
    loaded.check(experiment)
    return loaded


def _vectors(estimate: Estimate) -> list[Array]:
    """The hybrid's band powers, then each component's."""
    return [one.vector for one in (estimate, *components_of(estimate).values())]


def _estimate_all(
    operators: Operators,
    maps: Sequence[ObservedMap],
    sky: Callable[[int], Sky],
    tasks: Sequence[Task],
    *,
    ranks: Ranks,
    journal: Path | None,
    inputs: Mapping[str, Any],
) -> BandPowers:
    """The band powers of sky(k) for each task. A journal serves only the same operators and `inputs`."""

    def row(values: Sky) -> Array:
        return np.concatenate(_vectors(operators.estimate(values, check=False)))

    def work(k: int) -> Array:
        if k == len(tasks):  # one more task measures the noise bias, as minus the estimate of an empty sky
            return row([one.blank() for one in maps])
        try:
            return row(sky(k))
        except InputError as error:
            raise InputError(str(error) if tasks[k].name in str(error) else f"{tasks[k].name}: {error}") from None

    expected = operators.expected
    ends = np.cumsum([vector.size for vector in _vectors(expected)])
    rows = run_tasks(
        work,
        [*tasks, Task("")],
        width=int(ends[-1]),
        label="Skies",
        ranks=ranks,
        journal=journal,
        inputs={**operators.metadata["fingerprints"], **inputs},
    )
    vectors, *components = np.split(rows[:-1], ends[:-1], axis=1)
    return BandPowers(
        spectra=tuple(expected.cl),
        edges=expected.edges,
        names=tuple(task.name for task in tasks),
        vectors=vectors,
        components=dict(zip(components_of(expected), components, strict=True)),
        noise_bias=-rows[-1, : ends[0]],
        theory={},
        metadata=dict(operators.metadata),
        channels=expected.channels,
        spans=expected.spans,
    )


def estimate_simulations(
    simulator: Simulator, operators: Operators, count: int, *, ranks: Ranks = ALONE, journal: Path | None = None
) -> BandPowers:
    """The band powers of a simulator's first `count` skies, through the operators of its analysis. No map is kept."""
    require_count(count)
    tasks, settings = [Task(f"sky {k}") for k in range(count)], simulator.settings
    powers = _estimate_all(
        operators, simulator.analysis.maps, simulator, tasks, ranks=ranks, journal=journal, inputs=settings
    )
    return replace(powers, theory=dict(simulator.sky.theory), metadata=powers.metadata | {"simulation": settings})


def _task(files: tuple[Path, ...]) -> Task:
    try:
        stamps = [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Mend it or remove it.") from None
    return Task(", ".join(map(str, files)), str(stamps))


def estimate_files(
    experiment: "Experiment",
    operators: Operators | store.PathLike | None,
    patterns: Sequence[store.PathLike],
    output: store.PathLike,
    ranks: Ranks,
) -> BandPowers:
    """`estimate_many`, among ranks that are already running."""
    target = outputs.resolved(output)
    maps = experiment.analysis.maps
    skies = ranks.once(lambda: find_skies(patterns, len(maps)))
    tasks = ranks.once(lambda: [_task(files) for files in skies])
    ranks.once(lambda: check_run_outputs(target, precomputes=operators is None))
    loaded = shared_operators(experiment, operators, target, ranks)
    # The operators do not depend on how a map's file is read, but the results do.
    reading = {f"maps[{i}]": entry for i, entry in enumerate(experiment.settings["maps"])}
    powers = _estimate_all(
        loaded,
        maps,
        lambda k: experiment.read_maps(skies[k]),
        tasks,
        ranks=ranks,
        journal=journal_of(target),
        inputs=reading,
    )
    ranks.once(lambda: powers.save(target))
    ranks.once(lambda: tidy(target))
    return powers


def estimate_many(
    experiment: "Experiment",
    operators: Operators | store.PathLike | None,
    patterns: Sequence[store.PathLike] | store.PathLike,
    output: store.PathLike,
) -> BandPowers:
    """Estimate every sky in a folder or pattern (one for each map of the experiment), and store the band powers.

    `operators` may be loaded, a file, or None to precompute. Under mpiexec every rank must call this.
    A run that was stopped resumes from the journal beside `output`.
    """
    with launched() as ranks, outputs.guarding_inputs():
        if isinstance(operators, str | os.PathLike):
            outputs.protect([operators])
        listed = [patterns] if isinstance(patterns, str | os.PathLike) else patterns
        return estimate_files(experiment, operators, listed, output, ranks)
