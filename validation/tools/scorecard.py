"""Measured figures beside their targets, and the command line of a validation."""

import math
import sys
from collections.abc import Callable, Collection
from typing import NoReturn, SupportsFloat

from validation.tools.cases import OUTPUT


class Scorecard:
    """A validation's report. Each line is printed, and is kept in output/validation/NAME.txt."""

    def __init__(self, name: str) -> None:
        self.missed = 0
        self._path = OUTPUT / f"{name}.txt"
        OUTPUT.mkdir(parents=True, exist_ok=True)
        self._path.write_text("")

    def note(self, text: str) -> None:
        """Report something that has no target."""
        print(text, flush=True)
        with self._path.open("a") as file:
            file.write(text + "\n")

    def require(self, label: str, met: bool) -> None:
        """Report whether a target was met."""
        if met:
            self.note(f"{label}: met")
        else:
            self.missed += 1
            self.note(f"{label}: MISSED")

    def check(self, label: str, value: SupportsFloat, low: float = -math.inf, high: float = math.inf) -> None:
        """Report a figure, whose target is to lie between `low` and `high`."""
        self.require(f"{label} = {value:.4g} (target {low:.4g} to {high:.4g})", low <= float(value) <= high)

    def finish(self) -> NoReturn:
        """Exit with 1 if a target was missed, and otherwise with 0."""
        raise SystemExit(1 if self.missed else 0)


def chosen_names(names: Collection[str]) -> list[str]:
    """Return the names that the command line gives, or all of them if it gives none."""
    unknown = [name for name in sys.argv[1:] if name not in names]
    if unknown:
        raise SystemExit(f"There is no part called {unknown[0]}. Choose from: {', '.join(names)}.")
    return sys.argv[1:] or list(names)


def run_parts(name: str, *parts: Callable[[Scorecard], None]) -> NoReturn:
    """Run the functions that the command line names, or else all, on one scorecard."""
    parts_by_name = {part.__name__: part for part in parts}
    chosen = chosen_names(parts_by_name)
    card = Scorecard("_".join([name, *chosen]))
    for part_name in chosen:
        parts_by_name[part_name](card)
    card.finish()


def run_cases(name: str, run: Callable[[Scorecard, str], None], cases: Collection[str]) -> NoReturn:
    """Call `run(card, case)` for the cases that the command line names, or else all, each on its own scorecard."""
    missed = 0
    for case in chosen_names(cases):
        card = Scorecard(f"{name}_{case}")
        run(card, case)
        missed += card.missed
    raise SystemExit(1 if missed else 0)
