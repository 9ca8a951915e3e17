"""The outcome of a validation, as data, a table and files."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..bandpowers.estimate import Estimate
from ..io import outputs
from ..simulation.band_powers import BandPowers
from ..spectra.channels import title
from ..store import hdf5 as store
from ..version import __version__
from .checks import MINUS
from .rows import Row

TITLES = {
    "bias": "Bias / claimed error",
    "worst_bias": "Bias / claimed error, worst band",
    "scatter": "Scatter / claimed error",
    "join": "Scatter / claimed error, at a join",
    "sum": "Scatter / claimed error, sum",
    "amplitude_bias": "Bias / claimed error, fitted amplitude",
    "amplitude": "Scatter / claimed error, fitted amplitude",
    "tilt_bias": "Bias / claimed error, fitted tilt",
    "tilt": "Scatter / claimed error, fitted tilt",
    "best_component": "Error / best component's",
    "knox": "Error / Knox formula",
    "difference_bias": "Bias / claimed error, difference",
    "difference": "Scatter / claimed error, difference",
    "chi2": "Mean chi^2 / degree of freedom",
}
_MOST_FAILURES_SHOWN = 10  # of each check, in a digest

_VERDICT = outputs.FileKind(
    "a validation's report", outputs.starts_with(r'\{\s*"package_version": "[^"]*",\s*"passed": \w+,\s*"skies"')
)


def _cells(row: Row) -> list[str]:
    limits = (
        "" if row.high is None else f"up to {row.high:.3f}" if row.low is None else f"{row.low:.3f} to {row.high:.3f}"
    )
    return [
        TITLES[row.check],
        "all" if row.spectrum == "all" else MINUS.join(map(title, row.spectrum.split(MINUS))).replace("|", r"\|"),
        str(row.lmin) if row.lmin == row.lmax else f"{row.lmin}-{row.lmax}",
        f"{row.value:.3f} +- {row.error:.3f}",
        limits,
        {None: "", True: "ok", False: "FAIL"}[row.passed],
        " ".join(row.detail.split()).replace("|", r"\|"),
    ]


def _table(rows: Iterable[Row]) -> str:
    lines = [["Check", "Spectrum", "l", "Value", "Passes at", "Verdict", "Detail"], *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _share_of_limit(row: Row) -> float:
    """How far a judged figure has gone from its ideal value towards the limit in that direction."""
    ideal = 0 if row.is_bias else 1
    limit = row.low if row.value < ideal else row.high
    return 0.0 if limit is None else (row.value - ideal) / (limit - ideal)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The checks, with the band powers of every sky and the estimate that they were held against."""

    rows: tuple[Row, ...]
    band_powers: BandPowers
    expected: Estimate
    at_fiducial: bool = True

    def __repr__(self) -> str:
        return f"Report({self.summary})"

    @property
    def failures(self) -> list[Row]:
        return [row for row in self.rows if row.passed is False]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def summary(self) -> str:
        """The verdict in a sentence."""
        judged = sum(row.passed is not None for row in self.rows)
        verdict = f"Passed all {judged} checks" if self.passed else f"FAILED {len(self.failures)} of {judged} checks"
        scope = "" if self.at_fiducial else " The skies are not at the fiducial, so the bias alone is judged."
        return f"{verdict} on {len(self.band_powers)} skies.{scope}"

    def select(self, check: str, spectrum: str | None = None) -> list[Row]:
        """The rows of one check, which is a key of `TITLES`, for one spectrum or for all."""
        return [row for row in self.rows if row.check == check and spectrum in (None, row.spectrum)]

    def table(self) -> str:
        """Every row, as a Markdown table."""
        return _table(row for check in TITLES for row in self.select(check))

    def digest(self) -> str:
        """A short table: of each check the rows that fail, or else the one nearest its limit; and the joint chi^2."""
        shown = []
        for check in TITLES:
            judged = [row for row in self.rows[:-1] if row.check == check and row.passed is not None]
            worst = sorted(judged, key=_share_of_limit, reverse=True)
            shown += [row for row in worst if not row.passed][:_MOST_FAILURES_SHOWN] or worst[:1]
        return _table([*shown, self.rows[-1]])

    def to_dict(self) -> dict[str, Any]:
        """The verdict, the rows and the settings, as JSON."""
        rows = [
            {**asdict(row), "value": row.value if math.isfinite(row.value) else None, "passed": row.passed}
            for row in self.rows
        ]
        return {
            "package_version": __version__,
            "passed": self.passed,
            "skies": len(self.band_powers),
            "rows": rows,
            "metadata": self.band_powers.metadata,
        }

    def save(self, folder: store.PathLike) -> list[Path]:
        """Write validation.json, band_powers.h5 and the plots in a folder, and return their paths."""
        from ..plotting.figures import save
        from .plots import figures

        residuals = self.band_powers.vectors - self.expected.mean(self.band_powers.theory)
        drawn = dict(figures(self.rows, self.expected, residuals))
        files = report_files(Path(folder).expanduser(), drawn)
        outputs.check_outputs(files)
        verdict_path, band_powers_path, *plot_paths = files
        outputs.write_text(verdict_path, _VERDICT, json.dumps(self.to_dict(), indent=1) + "\n")
        self.band_powers.save(band_powers_path)
        for figure, path in zip(drawn.values(), plot_paths, strict=True):
            save(figure, path)
        return list(files)


def report_files(folder: Path, figure_names: Iterable[str]) -> dict[Path, outputs.FileKind]:
    """The files of a report: its verdict, its band powers, and then its plots."""
    from ..plotting.figures import PLOT

    plots = {folder / f"validation_{name}.png": PLOT for name in figure_names}
    return {folder / "validation.json": _VERDICT, folder / "band_powers.h5": store.file_kind("band_powers"), **plots}
