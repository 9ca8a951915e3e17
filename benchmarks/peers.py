"""The peers, run on arrays with their fastest fair settings. A missing one raises ImportError.

Spectra are C_l of the sky from l = 0, with the beam divided out. Results run over l = 2 to lmax.
"""

from math import isqrt

import numpy as np

from hybrid_likelihood.arrays import Array


def namaster(sky: Array, weight: Array, transfer: Array, total_cl: Array, lmax: int) -> tuple[Array, Array]:
    """NaMaster's unbinned spectrum of one weighted map, and its Gaussian covariance.

    `transfer` is the beam times the pixel window, and `total_cl` the map's own spectrum,
    transfer^2 C_l + N_l. No noise bias is subtracted. Transforms stop at lmax and are not iterated.
    """
    import pymaster

    field = pymaster.NmtField(
        weight, [sky], beam=transfer[: lmax + 1], n_iter=0, n_iter_mask=0, lmax=lmax, lmax_mask=lmax, lite=True
    )
    workspace = pymaster.NmtWorkspace.from_fields(field, field, pymaster.NmtBin.from_lmax_linear(lmax, 1))
    spectrum = workspace.decouple_cell(pymaster.compute_coupled_cell(field, field))[0]
    couplings = pymaster.NmtCovarianceWorkspace.from_fields(field, field)
    return spectrum, couplings.gaussian_covariance(*[[total_cl[: lmax + 1]]] * 4, workspace)


def qube_fisher(mask: Array, variance: Array | float, transfer: Array, cl: Array, lmax: int, basis="auto") -> Array:
    """QUBE's TT Fisher matrix, for white noise of this variance in a pixel.

    The maps hold signal as far as `transfer` reaches. The monopole and dipole are not marginalised.
    """
    import qube

    keep, signal_lmax = mask > 0, len(transfer) - 1
    settings = {
        "nside": isqrt(mask.size // 12),
        "spins": [0],
        "labels": ["T"],
        "lmax": lmax,
        "lmax_signal": signal_lmax,
        "smoothing_type": "file",
        "apply_pixwin": False,
        "feedback": 0,
    }
    fisher = qube.Fisher(
        settings,
        basis=basis,
        mask=keep.astype(float),
        noise_cov1=np.diag(np.broadcast_to(variance, mask.shape)[keep].astype(float)),
        cls_data={"TT": cl[: signal_lmax + 1]},
        fiducial_cls={"TT": cl[: signal_lmax + 1]},
        beam=np.tile(transfer, (3, 1)),
    )
    fisher.run()
    return fisher.get_fisher_matrix()
