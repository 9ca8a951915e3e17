"""The stored spectra of Planck's best fit."""

from functools import cache
from pathlib import Path

import numpy as np

from ..arrays import Array
from .spectra import read_spectra


@cache
def planck_table() -> dict[str, Array]:
    """Lensed C_l in uK^2, with no tensors."""
    return read_spectra(Path(__file__).with_suffix(".txt"))


def default_fiducial(lmax: int) -> dict[str, Array]:
    """The table up to `lmax`. Past its end the spectra fall as l^-8."""
    ell, end = np.arange(lmax + 1), len(planck_table()["tt"]) - 1
    return {name: cl[np.minimum(ell, end)] * np.maximum(ell / end, 1) ** -8 for name, cl in planck_table().items()}
