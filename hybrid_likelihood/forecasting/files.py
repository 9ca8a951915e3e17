"""What a forecast writes: a table, a proposal covariance for Cobaya, an estimate and a triangle plot."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io import outputs
from ..plotting.figures import save_figure
from ..store import hdf5 as store
from .result import Forecast
from .triangle import triangle_figure

_PROPOSAL_MARK = "A proposal from a forecast of hybrid-likelihood."
_TABLE = outputs.FileKind("a forecast's table", outputs.starts_with(r"parameter +fiducial +hybrid +Knox f_sky"))
_TABLE_ROUNDING = 1e-4  # the table's numbers have five digits


def _is_proposal(path: Path) -> bool:
    """Whether a file is a forecast's proposal, and so may be replaced.

    A proposal ends with a mark. One that an earlier release wrote has none, and is known by holding the same errors
    as the forecast's table beside it.
    """
    if outputs.contains(_PROPOSAL_MARK)(path):
        return True
    table = path.with_suffix(".txt")
    if not outputs.is_of_kind(table, _TABLE):
        return False
    table_errors = np.loadtxt(table, skiprows=1, usecols=2, comments="PCL only is", ndmin=1)
    errors = np.sqrt(np.loadtxt(path, ndmin=2).diagonal())
    return errors.shape == table_errors.shape and np.allclose(errors, table_errors, rtol=_TABLE_ROUNDING, atol=0)


_PROPOSAL = outputs.FileKind("a forecast's proposal", _is_proposal)


def forecast_files(folder: Path, stem: str) -> dict[Path, outputs.FileKind]:
    """The paths and the kinds of one experiment's files: the table, the proposal and the estimate."""
    return {
        folder / f"{stem}.txt": _TABLE,
        folder / f"{stem}.covmat": _PROPOSAL,
        folder / f"{stem}_estimate.h5": store.file_kind("estimate"),
    }


def write_forecast(result: Forecast, folder: Path, stem: str) -> list[Path]:
    """Write STEM.txt, STEM.covmat and STEM_estimate.h5, and return their paths."""
    files = forecast_files(folder, stem)
    outputs.check_outputs(files)
    table_path, proposal_path, estimate_path = files
    # The proposal goes first, since an earlier one may be known only by the earlier table.
    with outputs.writing(proposal_path, _PROPOSAL) as partial_path:
        header = " ".join(result.values)
        np.savetxt(partial_path, result.covariance, header=header, footer=_PROPOSAL_MARK, encoding="utf-8")
    outputs.write_text(table_path, _TABLE, result.table() + "\n")
    result.estimate.save(estimate_path)
    return list(files)


def write_triangle(results: Mapping[str, Forecast], path: store.PathLike) -> Path:
    """Write a triangle plot of the parameters that the named forecasts share."""
    first_result = next(iter(results.values()))
    names = [name for name in first_result.values if all(name in result.values for result in results.values())]
    if not names:
        raise InputError("The forecasts have no parameter in common, so they cannot share a plot. Run them apart.")
    return save_figure(triangle_figure(results, names), path)
