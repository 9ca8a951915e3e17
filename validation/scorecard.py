"""Measured figures beside their targets."""

from validation.cases import OUTPUT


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
