"""How an estimate's covariance moves when its noise is not at the stated level."""

from collections.abc import Mapping

import numpy as np
import scipy.linalg
import scipy.sparse

from ..arrays import Array, safe_ratio, symmetric_function
from ..bandpowers.estimate import Estimate, sky_of
from ..bandpowers.knox import wick

_LEAST_GROWTH = 0.1  # of an error


def _splits(estimate: Estimate, channel: str) -> int:
    if "splits" in estimate.metadata:
        return int(estimate.metadata["splits"][channel])
    return int(estimate.metadata.get("fingerprints", {}).get("maps", 1))


def true_offsets(estimate: Estimate, bias: Array, transfer: Array) -> dict[str, Array]:
    """The effective noise N_b of each auto-spectrum, once the band powers are corrected by these."""
    extra, factor, out = estimate.layout.split(bias), estimate.layout.split(transfer), {}
    for name, old in estimate.offset.items():
        if (spectrum := estimate.spectra[name]).is_auto:
            # Between independent maps, a bias is not the noise that sets the errors.
            crossed = _splits(estimate, spectrum.first) > 1
            out[name] = np.maximum(old + (0 if crossed else extra[name]), 0) / factor[name]
    return out


def error_growth(pair: Estimate, offsets: Mapping[str, Array]) -> Array:
    """The factor on each row's error in one channel: that of sqrt((C + N)^XX (C + N)^YY) at the new offsets."""
    expected, growth = pair.predict(pair.fiducial), dict.fromkeys("t0eb", np.ones(len(pair.ell)))
    for name, new in offsets.items():
        ratio = safe_ratio(expected[name] + new, expected[name] + pair.offset[name], 1.0)
        growth[name[0]] = np.nan_to_num(ratio, nan=1.0).clip(_LEAST_GROWTH)
    return pair.layout.join({name: np.sqrt(growth[name[0]] * growth[name[1]]) for name in pair.cl})


def _wick_blocks(estimate: Estimate, offsets: Mapping[str, Array]) -> Array:
    """T^XU T^YV + T^XV T^YU with T = C + N, as (band, spectrum, spectrum)."""
    sky = sky_of(estimate)
    total = sky.matrix(estimate.layout.bands.lmax)[estimate.ell.astype(int)]
    ends = sky.ends
    for name, values in offsets.items():
        end = ends.index(estimate.spectra[name].ends[0])
        total[:, end, end] += np.nan_to_num(values)
    x, y = np.array([[ends.index(end) for end in spectrum.ends] for spectrum in estimate.spectra.values()]).T
    return wick(total, total, x, y)


def _adding(covariance: Array, change: Array) -> Array:
    """T such that T V T^T = V + change, but that no error falls below the least growth."""
    root = scipy.linalg.cholesky(covariance, lower=True)
    inverse = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    factor = symmetric_function(inverse @ change @ inverse.T, lambda v: np.sqrt(np.maximum(1 + v, _LEAST_GROWTH**2)))
    return np.asarray(root @ factor @ inverse)


def joint_covariance(estimate: Estimate, offsets: Mapping[str, Array]) -> Array:
    """The covariance of several pairs at the new offsets.

    A factor on each row would spoil the cancellation of the sky between pairs. So each band's block takes on
    the change of Wick's formula, for the number of modes that the block's own diagonal implies.
    """
    old, new = _wick_blocks(estimate, {n: estimate.offset[n] for n in offsets}), _wick_blocks(estimate, offsets)
    blocks, order = [], []
    for rows, before, after in zip(estimate.layout.table, old, new, strict=True):
        if (held := rows >= 0).any():
            block = estimate.covariance[np.ix_(rows[held], rows[held])]
            scale = np.sqrt(safe_ratio(block.diagonal(), before.diagonal()[held]))
            blocks.append(_adding(block, (after - before)[np.ix_(held, held)] * np.outer(scale, scale)))
            order.append(rows[held])
    places = np.argsort(np.concatenate(order))
    matrix = scipy.sparse.block_diag(blocks, "csr")[places][:, places]
    return np.asarray(matrix @ (matrix @ estimate.covariance).T)
