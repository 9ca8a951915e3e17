"""Text tables for the tests of the readers."""

import numpy as np

from hybrid_likelihood.io.tables.planck_2018 import default_fiducial

ELL = np.arange(101)
CL = {name: 1.1 * values for name, values in default_fiducial(100).items()}
DL = {name: values * ELL * (ELL + 1) / (2 * np.pi) for name, values in CL.items()}


def spectra_text(names, header="", *, lmin=2, factor=1.0, separator=" ", spectra=DL):
    """A table of l and then of the spectra that `names` lists, such as "tt ee"."""
    lines = [header]
    for ell in ELL[lmin:]:
        cells = [f"{factor * spectra[name][ell]:.10E}" for name in names.split()]
        lines.append(separator.join([str(ell), *cells]))
    return "\n".join(lines) + "\n"


def save_columns(folder, header, *columns):
    """Write columns as NumPy does, and return the file's name."""
    np.savetxt(folder / "table.txt", np.transpose(columns), header=header)
    return str(folder / "table.txt")
