"""The tables of a CMBlikes data set: band powers, noise, covariance and windows, as D_l in uK^2.

They hold the bands on which our default likelihood acts, so that CMBlikes gives the same chi^2. Neighbouring bands are
mixed. Several channels may also be split into the sky that they share, which gets the Hamimeche-Lewis transformation,
and differences between pairs of channels, which are Gaussian.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import Array, resized
from ..likelihood.effects.nuisance import CALIBRATION
from ..likelihood.forms.matrices import BandMatrices
from ..likelihood.forms.shifted import ShiftedBands, shifted_bands
from ..likelihood.selection import Selection
from ..likelihood.theory_range import requested_lmax
from ..parallel.runtime import track
from ..spectra.theory import dl_factor
from .cmblikes_names import SpectrumNames, names_of_channels, names_of_one_sky
from .dataset_files import TABLE_NAMES

# One pair's windows end where the rest would move its bands by under this many standard deviations. The matrices of
# several pairs are nearly singular, so those get their whole windows, and every digit of each number.
_NEGLIGIBLE_TAIL = 1e-4
_NUMBER_FORMAT = "%.12g"
_EXACT_NUMBER_FORMAT = "%.17g"
# CMBlikes has no Gaussian part beside its transformation. So differences between pairs are multiplied by this, and are
# added to a unit matrix. The transformation is linear for so small a change.
_DIFFERENCE_SCALE = 1e-5


def _common_windows(selection: Selection, theory_kinds: Sequence[str], lmax: int) -> Array:
    """The windows on the theory that all pairs of channels share, as (n_rows, n_theory_kinds, lmax + 1)."""
    windows = np.zeros((len(selection.rows), len(theory_kinds), lmax + 1))
    for pair in selection.pairs:
        for source, spectrum in enumerate(pair.spectra.values()):
            if spectrum.common_kind in theory_kinds:
                windows[pair.rows, theory_kinds.index(spectrum.common_kind)] += pair.window(source)[:, : lmax + 1]
    return windows


def _transformed_rows(matrices: BandMatrices, bands: ShiftedBands) -> Array:
    """The rows, (n_bands, n_spectra), that are not differences between pairs of channels."""
    return bands.runs[0].rows if bands.runs else matrices.rows


def _names(matrices: BandMatrices, transformed_rows: Array, theory_kinds: Sequence[str]) -> SpectrumNames:
    first_spectrum = matrices.spectra[0]
    # If a cross pair is transformed, its two channels count as one sky, as they do in our likelihood.
    if matrices.has_one_pair and (matrices.axes or first_spectrum.first == first_spectrum.second):
        return names_of_one_sky(matrices.spectra, theory_kinds)
    common_sky_positions = []
    if transformed_rows.size < matrices.rows.size:
        common_sky_positions = np.flatnonzero(np.isin(matrices.rows[0], transformed_rows[0])).tolist()
    return names_of_channels(matrices.spectra, theory_kinds, common_sky_positions)


def _write_band_powers(
    path: Path, band_powers: Array, names: SpectrumNames, number_format: str, *, added_to_differences: float = 0.0
) -> None:
    """Write band powers of the shape (n_bands, n_spectra), adding a number to the diagonal of the differences."""
    band_count = len(band_powers)
    columns = dict(zip(names.data_spectra, band_powers.T, strict=True))
    for name in names.difference_autos:
        columns[name] = columns.get(name, np.zeros(band_count)) + added_to_differences
    table = np.column_stack([np.arange(1, band_count + 1), *columns.values()])
    np.savetxt(path, table, fmt=number_format, header=f"bin {' '.join(columns)}")


def _write_windows(folder: Path, windows: Array, number_format: str) -> None:
    """Write a file for each band of windows (n_bands, n_columns, n_ell), leaving out multipoles that are all zero."""
    for band in track(range(len(windows)), "Windows"):
        # A file needs two rows at least, or CMBlikes would read it as a one-dimensional array.
        ell = np.union1d([2, 3], np.flatnonzero(windows[band].any(axis=0)))
        table = np.column_stack([ell, windows[band][:, ell].T])
        np.savetxt(folder / (TABLE_NAMES["bin_window_files"] % (band + 1)), table, fmt=number_format)


def write_tables(selection: Selection, matrices: BandMatrices, folder: Path) -> dict[str, object]:
    """Write the tables into a folder, and return the settings of the .dataset that describe them.

    `matrices` is the whole selection, as one run of bands that all have the same spectra.
    """
    estimate = selection.estimate
    bands = shifted_bands(selection, mixed=True)
    rows = matrices.rows  # (n_bands, n_spectra)
    number_format = _NUMBER_FORMAT if matrices.has_one_pair else _EXACT_NUMBER_FORMAT
    # CMBlikes must ask for some spectrum, even if no window sees any.
    lmax_by_kind = selection.theory_lmax(_NEGLIGIBLE_TAIL if matrices.has_one_pair else 0) or {"ee": selection.lmax}
    theory_kinds = list(lmax_by_kind)
    lmax = max(lmax_by_kind.values())

    transformed_rows = _transformed_rows(matrices, bands)
    names = _names(matrices, transformed_rows, theory_kinds)
    scale = np.full(len(selection.rows), _DIFFERENCE_SCALE)
    scale[transformed_rows] = selection.to_dl[transformed_rows]

    windows = bands.mixing.apply(_common_windows(selection, theory_kinds, lmax))
    common_fiducial = np.array([resized(estimate.fiducial.get(kind, np.zeros(1)), lmax + 1) for kind in theory_kinds])
    # To CMBlikes, noise is all that the theory does not give: the offset, each pair's fixed foregrounds, and the
    # fiducial above the end of the windows.
    noise = bands.fiducial - np.tensordot(windows, common_fiducial, axes=2)
    for key, band_powers in (("cl_hat_file", bands.data - noise), ("cl_fiducial_file", bands.fiducial - noise)):
        _write_band_powers(folder / TABLE_NAMES[key], (band_powers * scale)[rows], names, number_format)
    noise_path = folder / TABLE_NAMES["cl_noise_file"]
    _write_band_powers(noise_path, (noise * scale)[rows], names, number_format, added_to_differences=1.0)

    covariance = bands.mixing.propagate(selection.covariance()) * np.outer(scale, scale)
    band_by_band = rows.ravel()
    covariance_path = folder / TABLE_NAMES["covmat_fiducial"]
    np.savetxt(covariance_path, covariance[np.ix_(band_by_band, band_by_band)], fmt=number_format)

    # CMBlikes applies its windows to the theory's D_l.
    windows[..., :2] = 0
    windows[..., 2:] *= scale[:, None, None] / dl_factor(np.arange(2, lmax + 1))
    _write_windows(folder, windows[rows].reshape(len(rows), -1, lmax + 1), number_format)
    (folder / TABLE_NAMES["calibration_param"]).write_text(CALIBRATION + "\ty_{\\rm cal}\n")

    window_columns = [(source, target) for target in names.data_spectra for source in names.theory_spectra]
    return {
        "like_approx": "HL" if matrices.axes else "gaussian",
        **names.settings,
        "binned": "T",
        "nbins": len(rows),
        "cl_lmin": 2,
        "cl_lmax": requested_lmax(selection.lmax, lmax_by_kind.values(), selection.cmb_coverage),
        "covmat_cl": " ".join(names.data_spectra),
        "bin_window_in_order": " ".join(source for source, _ in window_columns),
        "bin_window_out_order": " ".join(target for _, target in window_columns),
    }
