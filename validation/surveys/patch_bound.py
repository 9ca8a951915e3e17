"""The Cramer-Rao bound on an amplitude of BB, from all of a patch's pixels, by conjugate gradients."""

import numpy as np
import scipy.sparse.linalg

import hybrid_likelihood as hl
from hybrid_likelihood.model.cropping import cropped
from hybrid_likelihood.sphere import alm as harmonic


def fisher_samples(experiment: hl.Experiment, template: np.ndarray, count: int) -> np.ndarray:
    """Values whose mean is tr(G^2) / 2, for G = T^1/2 Y^T C^-1 Y T^1/2, with all else known. For white noise."""
    analysis, rng = cropped(experiment.analysis), np.random.default_rng(5)
    one = analysis.survey[0]
    lmax, white = one.signal_lmax, (one.masks[0] > 0) / np.sqrt(one.fields[0].noise.variance)
    spectra, root = np.array([experiment.fiducial[kind][: lmax + 1] for kind in ("ee", "bb")]), np.sqrt(template)

    def times(values: np.ndarray) -> np.ndarray:
        sky = harmonic.scale(one.gather(values.reshape(2, -1) * white, lmax), spectra)
        return values + (one.observe(sky) * white).ravel()

    covariance, out = scipy.sparse.linalg.LinearOperator((2 * white.size,) * 2, times, dtype=float), []
    for _ in range(count):
        alm = harmonic.from_real(rng.choice([-1.0, 1.0], (2, (lmax + 1) ** 2)) * [[0], [1]])
        solved, failed = scipy.sparse.linalg.cg(
            covariance, (one.observe(harmonic.scale(alm, root)) * white).ravel(), rtol=1e-3
        )
        assert not failed
        out.append(
            np.sum(harmonic.to_real(harmonic.scale(one.gather(solved.reshape(2, -1) * white, lmax)[1], root)) ** 2) / 2
        )
    return np.array(out)
