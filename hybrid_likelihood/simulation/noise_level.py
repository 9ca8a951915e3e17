"""How an estimate's covariance changes when its noise is not at the stated level.

The offset N_b of an auto-spectrum is the effective noise in band b: the band's variance scales as (C_b + N_b)^2.
"""

from collections.abc import Mapping

import numpy as np
import scipy.linalg
import scipy.sparse

from ..arrays import Array, safe_ratio, symmetric_function
from ..bandpowers.estimate import Estimate, sky_of
from ..bandpowers.knox import wick

_MIN_ERROR_FACTOR = 0.1  # no error is scaled down further, so that the covariance stays positive


def _split_count(estimate: Estimate, channel: str) -> int:
    """The number of a channel's maps. An estimate that no precompute made does not say, and counts as one map."""
    return int(estimate.metadata.get("splits", {}).get(channel, 1))


def true_offsets(estimate: Estimate, bias: Array, transfer: Array) -> dict[str, Array]:
    """The offsets of an estimate's auto-spectra, once its band powers become (C_b - bias_b) / transfer_b.

    Parameters
    ----------
    estimate : Estimate
    bias, transfer : (n_rows,) arrays
        In the order of `estimate.vector`.

    Returns
    -------
    dict of (n_bands,) arrays
        (N_b + bias_b) / transfer_b. For a channel of splits the bias is left out, since a bias between independent
        maps is not the noise that sets the errors.
    """
    biases = estimate.layout.split(bias)
    transfers = estimate.layout.split(transfer)
    offsets = {}
    for name, offset in estimate.offset.items():
        spectrum = estimate.spectra[name]
        if spectrum.is_auto:
            extra_noise = 0 if _split_count(estimate, spectrum.first) > 1 else biases[name]
            offsets[name] = np.maximum(offset + extra_noise, 0) / transfers[name]
    return offsets


def error_growth(pair: Estimate, offsets: Mapping[str, Array]) -> Array:
    """The factor, (n_rows,), by which new offsets change each error of one channel's estimate.

    The error of the spectrum XY is taken to scale as sqrt((C + N)^XX (C + N)^YY).
    """
    fiducial_cls = pair.predict(pair.fiducial)
    field_growth = dict.fromkeys("t0eb", np.ones(len(pair.ell)))  # of (C + N)^XX, by the letter X
    for kind, new_offset in offsets.items():
        ratio = safe_ratio(fiducial_cls[kind] + new_offset, fiducial_cls[kind] + pair.offset[kind], 1.0)
        field_growth[kind[0]] = np.nan_to_num(ratio, nan=1.0).clip(_MIN_ERROR_FACTOR)
    return pair.layout.join({kind: np.sqrt(field_growth[kind[0]] * field_growth[kind[1]]) for kind in pair.cl})


def _wick_blocks(estimate: Estimate, offsets: Mapping[str, Array]) -> Array:
    """The covariance of the spectra XY and UV for a single mode, T^XU T^YV + T^XV T^YU, with T = C + N.

    Its shape is (n_bands, n_spectra, n_spectra).
    """
    sky = sky_of(estimate)
    field_rows = {end: row for row, end in enumerate(sky.ends)}
    total_power = sky.matrix(estimate.layout.bands.lmax)[estimate.ell.astype(int)]
    for name, offset in offsets.items():
        row = field_rows[estimate.spectra[name].ends[0]]
        total_power[:, row, row] += np.nan_to_num(offset)
    first_rows = np.array([field_rows[spectrum.ends[0]] for spectrum in estimate.spectra.values()])
    second_rows = np.array([field_rows[spectrum.ends[1]] for spectrum in estimate.spectra.values()])
    return wick(total_power, total_power, first_rows, second_rows)


def _transform_that_adds(covariance: Array, change: Array) -> Array:
    """T such that T V T^T = V + change, except that no error shrinks by more than `_MIN_ERROR_FACTOR`."""
    root = scipy.linalg.cholesky(covariance, lower=True)
    inverse_root = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    relative_change = inverse_root @ change @ inverse_root.T
    stretch = symmetric_function(relative_change, lambda value: np.sqrt(np.maximum(1 + value, _MIN_ERROR_FACTOR**2)))
    return np.asarray(root @ stretch @ inverse_root)


def joint_covariance(estimate: Estimate, offsets: Mapping[str, Array]) -> Array:
    """The covariance, (n_rows, n_rows), of an estimate of several pairs of channels at new offsets.

    A factor on each row would spoil the cancellation of the sky between pairs. So each band's block takes on
    the change of Wick's formula, for the number of modes that the block's own diagonal implies. The blocks between
    bands follow, since the change is made as T V T^T with one block of T for each band.
    """
    old_blocks = _wick_blocks(estimate, {name: estimate.offset[name] for name in offsets})
    new_blocks = _wick_blocks(estimate, offsets)
    band_transforms = []
    rows_by_band = []
    for spectrum_rows, old_block, new_block in zip(estimate.layout.table, old_blocks, new_blocks, strict=True):
        has_band = spectrum_rows >= 0
        if not has_band.any():
            continue
        rows = spectrum_rows[has_band]
        band_covariance = estimate.covariance[np.ix_(rows, rows)]
        inverse_root_modes = np.sqrt(safe_ratio(band_covariance.diagonal(), old_block.diagonal()[has_band]))
        change_per_mode = (new_block - old_block)[np.ix_(has_band, has_band)]
        change = change_per_mode * np.outer(inverse_root_modes, inverse_root_modes)
        band_transforms.append(_transform_that_adds(band_covariance, change))
        rows_by_band.append(rows)

    to_row_order = np.argsort(np.concatenate(rows_by_band))
    transform = scipy.sparse.block_diag(band_transforms, "csr")[to_row_order][:, to_row_order]
    return np.asarray(transform @ (transform @ estimate.covariance).T)
