"""The stored spectra of Planck's best fit."""

from functools import cache
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...spectra.theory import dl_factor


@cache
def planck_table() -> dict[str, Array]:
    """Lensed C_l in uK^2, with no tensors."""
    rows = np.loadtxt(Path(__file__).with_suffix(".txt"))  # not by read_table, since pandas is slow to import
    dl = np.pad(rows[:, 1:].T, ((0, 0), (2, 0)))  # the rows start at l = 2
    factor = dl_factor(np.arange(dl.shape[1]))
    return {name: safe_ratio(values, factor) for name, values in zip(("tt", "te", "ee", "bb"), dl, strict=True)}


def default_fiducial(lmax: int) -> dict[str, Array]:
    """The table up to `lmax`. Past its end the spectra fall as l^-8."""
    ell, end = np.arange(lmax + 1), len(planck_table()["tt"]) - 1
    return {name: cl[np.minimum(ell, end)] * np.maximum(ell / end, 1) ** -8 for name, cl in planck_table().items()}
