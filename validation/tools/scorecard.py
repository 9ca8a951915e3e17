"""Measured figures beside their targets."""

import sys

from validation.tools.cases import OUTPUT


class Scorecard:
    """Prints each line and keeps it in output/validation/NAME.txt. `finish` exits with 1 if a target was missed."""

    def __init__(self, name: str) -> None:
        OUTPUT.mkdir(parents=True, exist_ok=True)
        self._path, self.missed = OUTPUT / f"{name}.txt", 0
        self._path.write_text("")

    def note(self, text: str) -> None:
        print(text, flush=True)
        with self._path.open("a") as file:
            file.write(text + "\n")

    def require(self, label: str, met: bool) -> None:
        self.missed += not met
        self.note(f"{label}: {'met' if met else 'MISSED'}")

    def check(self, label: str, value: float, low: float = -float("inf"), high: float = float("inf")) -> None:
        self.require(f"{label} = {value:.4g} (target {low:.4g} to {high:.4g})", low <= value <= high)

    def finish(self) -> None:
        raise SystemExit(int(self.missed > 0))


def run_parts(name: str, *parts) -> None:
    """Run the parts that the command line names, or else all, on one scorecard."""
    by_name = {part.__name__: part for part in parts}
    chosen = sys.argv[1:] or list(by_name)
    card = Scorecard("_".join([name, *chosen]))
    for part in chosen:
        by_name[part](card)
    card.finish()
