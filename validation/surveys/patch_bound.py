"""The Cramer-Rao bound on an amplitude of BB, from all of a patch's pixels, by conjugate gradients."""

import numpy as np
import scipy.sparse.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.model.cropping import cropped
from hybrid_likelihood.sphere import alm as harmonic


def fisher_samples(experiment: hl.Experiment, template: np.ndarray, count: int) -> np.ndarray:
    """Estimate the Fisher information on the amplitude of a template of BB, with all else known.

    The information is tr(G^2) / 2, where G = T^1/2 Y^T C^-1 Y T^1/2, T is the template, Y takes a_lm to the map, and
    C is the map's covariance. For a vector z of random signs, |G z|^2 has the mean tr(G^2).

    Parameters
    ----------
    experiment : Experiment
        One map of Q and U, with white noise.
    template : (signal_lmax + 1,) array
        The C_l of BB for an amplitude of 1, in uK^2.
    count : int
        The number of random vectors.

    Returns
    -------
    (count,) array
        Independent unbiased estimates of the information.
    """
    rng = np.random.default_rng(5)
    (observed,) = cropped(experiment.analysis).survey
    lmax = observed.signal_lmax
    inverse_rms = (observed.masks[0] > 0) / np.sqrt(observed.fields[0].noise.variance)
    signal_cl = np.array([experiment.fiducial[kind][: lmax + 1] for kind in ("ee", "bb")])
    template_root = np.sqrt(template)

    # The maps are flattened, and are in units of their noise. The noise covariance is then the identity.
    def to_map(alm: np.ndarray) -> np.ndarray:
        return (observed.observe(alm) * inverse_rms).ravel()

    def to_alm(values: np.ndarray) -> np.ndarray:
        return observed.observe_adjoint(values.reshape(2, -1) * inverse_rms, lmax)

    def apply_covariance(values: np.ndarray) -> np.ndarray:
        return values + to_map(harmonic.scale(to_alm(values), signal_cl))

    size = 2 * inverse_rms.size
    covariance = scipy.sparse.linalg.LinearOperator((size, size), apply_covariance, dtype=float)
    samples = []
    for _ in range(count):
        signs = rng.choice([-1.0, 1.0], (2, (lmax + 1) ** 2))
        signs[0] = 0  # the template has no E modes
        source = to_map(harmonic.scale(harmonic.from_real(signs), template_root))
        weighted_map, status = scipy.sparse.linalg.cg(covariance, source, rtol=1e-3)
        if status != 0:
            raise RuntimeError("The conjugate gradients of the Cramer-Rao bound did not converge.")
        _, b_alm = to_alm(weighted_map)
        response = harmonic.to_real(harmonic.scale(b_alm, template_root))
        samples.append(np.sum(response**2) / 2)
    return np.array(samples)
