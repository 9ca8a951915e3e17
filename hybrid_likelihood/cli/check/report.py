"""Reading an experiment as far as its faults allow, and printing all that was found."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...config.experiment import Experiment
from ...config.inspection import inspect_maps
from ...errors import AnalysisWarning, InputError, under
from ...hybrid.notes import plan_notes, unshared_foreground_notes
from ...hybrid.outline import Outline
from ...io.printable import printable
from ...io.text import read_yaml
from ...model.cropping import cropped
from ...remarks import collect_remarks, warn
from .. import console
from .pictures import check_picture_folder, draw_map, draw_weights
from .plan_text import plan_lines


@dataclass
class _Checker:
    """Looks at an experiment step by step, and keeps what it has found even if a later step fails."""

    picture_folder: Path | None
    faults: list[str] = field(default_factory=list)
    plan_lines: list[str] = field(default_factory=list)
    pictures: list[Path] = field(default_factory=list)

    def check(self, settings: Mapping[str, Any], folder: Path) -> None:
        try:
            experiment = Experiment._read(settings, folder, is_quick=True)
            self._check_maps(experiment)
            self._check_plan(experiment)
        except InputError as error:
            self.faults.append(str(error))

    def _check_maps(self, experiment: Experiment) -> None:
        for inspected in inspect_maps(experiment):
            if inspected.fault:
                self.faults.append(inspected.fault)
            if self.picture_folder:
                self.pictures.append(draw_map(inspected, experiment, self.picture_folder))

    def _check_plan(self, experiment: Experiment) -> None:
        outline = Outline.of(cropped(experiment.analysis))
        self.plan_lines = list(plan_lines(outline, experiment.coordinates))
        notes = plan_notes(outline.analysis, outline.plan, experiment.lmax)
        for note in notes + unshared_foreground_notes(outline.analysis, outline.sharing):
            warn(note)
        if self.picture_folder:
            self.pictures.extend(draw_weights(outline, self.picture_folder))
        outline.check_memory()


def _natural_order(key: str) -> list[str]:
    """A key for sorting, by which maps[2] comes before maps[10]."""
    return [part.zfill(2) for part in re.split(r"(\d+)", key)]


def _print_section(heading: str, lines: list[str]) -> None:
    console.say(printable(heading))
    for line in lines:
        console.say(printable(f"    {line}"))


def run_check(path: Path, picture_folder: Path | None) -> None:
    """Print the report on an experiment file, and draw its inputs if a folder is given.

    Faults are raised together, and only after all that could be read has been shown.
    """
    settings = read_yaml(path)
    if picture_folder is not None:
        check_picture_folder(picture_folder)
    checker = _Checker(picture_folder)
    with under(path), collect_remarks() as remarks, warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)  # they are listed at the end
        checker.check(settings, path.expanduser().parent)

    for key in sorted(remarks.readings, key=_natural_order):
        _print_section(key, remarks.readings[key])
    if checker.plan_lines:
        _print_section("Plan", checker.plan_lines)
    for note in remarks.notes:
        console.say(printable(f"Warning: {note}"))
    console.wrote(*checker.pictures)
    if checker.faults:
        raise InputError("\n".join(f"{path}: {fault}" for fault in checker.faults))
    console.say(f"Found no fault, and {len(remarks.notes) or 'no'} warning(s).")
