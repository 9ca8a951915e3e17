"""The spectra of Planck's best fit of 2018, which are the default fiducial."""

from functools import cache
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...spectra.theory import dl_factor

_TAIL_SLOPE = -8  # of C_l past the table's end


@cache
def planck_table() -> dict[str, Array]:
    """The lensed TT, TE, EE and BB, as C_l in uK^2 from l = 0, with no tensors."""
    rows = np.loadtxt(Path(__file__).with_suffix(".txt"))  # not by read_table, since pandas is slow to import
    dl = np.pad(rows[:, 1:].T, ((0, 0), (2, 0)))  # the rows start at l = 2
    factor = dl_factor(np.arange(dl.shape[1]))
    return {name: safe_ratio(values, factor) for name, values in zip(("tt", "te", "ee", "bb"), dl, strict=True)}


def default_fiducial(lmax: int) -> dict[str, Array]:
    """The table up to `lmax`. Past its end the spectra fall as l^-8."""
    table = planck_table()
    table_lmax = len(table["tt"]) - 1
    ell = np.arange(lmax + 1)
    tail = np.maximum(ell / table_lmax, 1) ** _TAIL_SLOPE
    return {name: cl[np.minimum(ell, table_lmax)] * tail for name, cl in table.items()}
