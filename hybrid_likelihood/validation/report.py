"""The outcome of a validation: as data, as a table and as files."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..bandpowers.estimate import Estimate
from ..io import outputs
from ..simulation.band_powers import BandPowers
from ..store import hdf5 as store
from ..version import __version__
from .differences import shown_name
from .rows import Row

# The checks in the order of the report's table, each with its title there.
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
_COLUMNS = ["Check", "Spectrum", "l", "Value", "Passes at", "Verdict", "Detail"]
_VERDICTS = {None: "", True: "ok", False: "FAIL"}
_MOST_FAILURES_SHOWN = 10  # of each check, in a digest

_JSON_REPORT = outputs.FileKind(
    "a validation's report", outputs.starts_with(r'\{\s*"package_version": "[^"]*",\s*"passed": \w+,\s*"skies"')
)


def _limits_text(row: Row) -> str:
    if row.high is None:
        return ""
    if row.low is None:
        return f"up to {row.high:.3f}"
    return f"{row.low:.3f} to {row.high:.3f}"


def _cells(row: Row) -> list[str]:
    """The text in each column of a row. The names that a user chose cannot end a cell or a line."""
    cells = [
        TITLES[row.check],
        "all" if row.spectrum == "all" else shown_name(row.spectrum),
        str(row.lmin) if row.lmin == row.lmax else f"{row.lmin}-{row.lmax}",
        f"{row.value:.3f} +- {row.error:.3f}",
        _limits_text(row),
        _VERDICTS[row.passed],
        " ".join(row.detail.split()),
    ]
    return [cell.replace("|", r"\|") for cell in cells]


def _markdown_table(rows: Iterable[Row]) -> str:
    body = [_cells(row) for row in rows]
    widths = [max(len(cell) for cell in column) for column in zip(_COLUMNS, *body, strict=True)]
    rule = ["-" * width for width in widths]
    lines = []
    for cells in (_COLUMNS, rule, *body):
        padded_cells = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append(f"| {' | '.join(padded_cells)} |")
    return "\n".join(lines)


def _share_of_limit(row: Row) -> float:
    """How far a row's value has gone from its ideal towards the limit on that side: above 1 if the row fails."""
    ideal = 0 if row.is_bias else 1
    limit = row.low if row.value < ideal else row.high
    if limit is None:
        return 0.0
    return (row.value - ideal) / (limit - ideal)


def _as_json(row: Row) -> dict[str, Any]:
    """A row as a dict. JSON has no infinity, so a value that is not finite becomes None."""
    value = row.value if math.isfinite(row.value) else None
    return asdict(row) | {"value": value, "passed": row.passed}


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The outcome of `validate`.

    Attributes
    ----------
    rows
        Each check in each spectrum and range of multipoles. The last is the chi^2 of all the spectra together.
    band_powers
        The band powers of every simulation.
    expected
        The estimate whose windows and covariance were checked.
    at_fiducial
        Whether the simulations had the fiducial spectra. If they did not, the bias alone is judged.
    """

    rows: tuple[Row, ...]
    band_powers: BandPowers
    expected: Estimate
    at_fiducial: bool = True

    def __repr__(self) -> str:
        return f"Report({self.summary})"

    @property
    def failures(self) -> list[Row]:
        """The rows that are outside their limits."""
        return [row for row in self.rows if row.passed is False]

    @property
    def passed(self) -> bool:
        """Whether no row fails."""
        return not self.failures

    @property
    def summary(self) -> str:
        """The verdict in a sentence."""
        judged_count = sum(row.passed is not None for row in self.rows)
        verdict = "Passed all" if self.passed else f"FAILED {len(self.failures)} of"
        sentence = f"{verdict} {judged_count} checks on {len(self.band_powers)} skies."
        if self.at_fiducial:
            return sentence
        return f"{sentence} The skies are not at the fiducial, so the bias alone is judged."

    def select(self, check: str, spectrum: str | None = None) -> list[Row]:
        """The rows of one check, such as "bias" or "scatter", for one spectrum or by default for all."""
        return [row for row in self.rows if row.check == check and spectrum in (None, row.spectrum)]

    def table(self) -> str:
        """Every row, as a Markdown table."""
        return _markdown_table(row for check in TITLES for row in self.select(check))

    def digest(self) -> str:
        """A short Markdown table.

        It has the worst failures of each check, or else that check's row nearest its limit, and then the joint chi^2.
        """
        *other_rows, joint_chi2 = self.rows
        shown_rows = []
        for check in TITLES:
            judged_rows = [row for row in other_rows if row.check == check and row.passed is not None]
            worst_first = sorted(judged_rows, key=_share_of_limit, reverse=True)
            failures = [row for row in worst_first if not row.passed]
            shown_rows += failures[:_MOST_FAILURES_SHOWN] if failures else worst_first[:1]
        return _markdown_table([*shown_rows, joint_chi2])

    def to_dict(self) -> dict[str, Any]:
        """The verdict, the rows and the settings, in a form that JSON can hold."""
        return {
            "package_version": __version__,
            "passed": self.passed,
            "skies": len(self.band_powers),
            "rows": [_as_json(row) for row in self.rows],
            "metadata": self.band_powers.metadata,
        }

    def save(self, folder: store.PathLike) -> list[Path]:
        """Write validation.json, band_powers.h5 and the plots in a folder, and return their paths."""
        # Matplotlib is slow to import, and a report that is not saved does not need it.
        from ..plotting.figures import save_figure
        from .plots import report_figures

        residuals = self.band_powers.vectors - self.expected.mean(self.band_powers.theory)
        figures = dict(report_figures(self.rows, self.expected, residuals))
        files = report_files(Path(folder).expanduser(), figures)
        outputs.check_outputs(files)
        json_path, band_powers_path, *plot_paths = files
        outputs.write_text(json_path, _JSON_REPORT, json.dumps(self.to_dict(), indent=1) + "\n")
        self.band_powers.save(band_powers_path)
        for figure, path in zip(figures.values(), plot_paths, strict=True):
            save_figure(figure, path)
        return list(files)


def report_files(folder: Path, figure_names: Iterable[str]) -> dict[Path, outputs.FileKind]:
    """The paths and the kinds of a report's files: its JSON, its band powers, and then its plots."""
    from ..plotting.figures import PLOT

    files = {folder / "validation.json": _JSON_REPORT, folder / "band_powers.h5": store.file_kind("band_powers")}
    return files | {folder / f"validation_{name}.png": PLOT for name in figure_names}
