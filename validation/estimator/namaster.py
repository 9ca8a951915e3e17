"""With one PCL weight, each pair's spectrum and covariance against NaMaster's, for two different masks.

It needs `pymaster`, which is not among the package's dependencies.
"""

from itertools import combinations_with_replacement

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.pixels.apodise import apodise
from validation.estimator.channels import holes
from validation.tools.scorecard import Scorecard

NSIDE, LMAX, WIDTH = 128, 241, 8
SIGNAL_LMAX = 2 * NSIDE + 1 + 4 * WIDTH
PAIRS = list(combinations_with_replacement(range(2), 2))


def two_channels() -> hl.Experiment:
    z, maps = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2], []
    for k, (cut, fwhm_arcmin, rms) in enumerate(((0.17, 40, 60), (0.35, 30, 90))):
        mask = apodise((np.abs(z) > cut) * holes(NSIDE, 20, k), 4)
        entry = {"channel": "ab"[k], "mask": mask, "beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"rms": rms}}
        maps.append(entry | {"pixel_window": False})
    keys = {"lmax": LMAX, "signal_lmax": SIGNAL_LMAX, "mask": "none", "maps": maps, "bins": WIDTH, "probes": 0}
    return hl.Experiment.from_dict({**keys, "qml": False, "weights": ["equal"]})


def namaster(experiment: hl.Experiment, sky: list) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its band powers, their mean at the fiducial, and their covariance, over the pairs and our bands."""
    import pymaster

    survey, top, count = experiment.analysis.survey, SIGNAL_LMAX, (LMAX - 1) // WIDTH
    bins = pymaster.NmtBin.from_lmax_linear(top, WIDTH, is_Dell=True)
    beams, fields = [one.transfer(top)[:, 0] for one in survey], []
    for one, values, beam in zip(survey, sky, beams, strict=True):
        fields.append(
            pymaster.NmtField(one.masks[0].astype(float), [values], beam=beam, n_iter=0, n_iter_mask=0, lmax=top)
        )
    spaces = {(a, b): pymaster.NmtWorkspace.from_fields(fields[a], fields[b], bins) for a, b in PAIRS}
    cl, vector, mean, total = experiment.fiducial["tt"], [], [], {}
    for (a, b), space in spaces.items():
        overlap = np.mean(survey[a].masks[0] * survey[b].masks[0], dtype=float)
        noise, signal = (a == b) * survey[a].noise_level(top).T * overlap, space.couple_cell([cl])
        vector.append(space.decouple_cell(pymaster.compute_coupled_cell(fields[a], fields[b]) - noise)[0, :count])
        mean.append(space.decouple_cell(signal)[0, :count])
        total[a, b] = total[b, a] = (signal + noise) / overlap

    def block(a, b, c, d):
        space = pymaster.NmtCovarianceWorkspace.from_fields(fields[a], fields[b], fields[c], fields[d])
        spectra = total[a, c], total[a, d], total[b, c], total[b, d]
        return space.gaussian_covariance(*spectra, spaces[a, b], wb=spaces[c, d])[:count, :count]

    return np.concatenate(vector), np.concatenate(mean), np.block([[block(*p, *q) for q in PAIRS] for p in PAIRS])


def compare(card: Scorecard) -> None:
    """In units of each code's own mean, above the bands that our removal of the monopole and dipole changes."""
    experiment = two_channels()
    operators, sky = hl.precompute(experiment), hl.simulate(experiment, seed=1)
    vector, mean, covariance = namaster(experiment, sky)
    estimate, ours = operators.estimate(sky), operators.expected.vector
    rows = np.flatnonzero(np.tile(estimate.ell, len(PAIRS)) > 20)
    mine = (estimate.covariance / np.outer(ours, ours))[np.ix_(rows, rows)]
    theirs = (covariance / np.outer(mean, mean))[np.ix_(rows, rows)]
    sigma, other = np.sqrt(mine.diagonal()), np.sqrt(theirs.diagonal())
    shift = (estimate.vector / ours - vector / mean)[rows] / sigma
    card.check("spectra differ, rms in sigma", np.sqrt(np.mean(shift**2)), high=0.1)
    card.check("errors differ, at most", np.abs(other / sigma - 1).max(), high=0.03)
    difference = np.abs(mine / np.outer(sigma, sigma) - theirs / np.outer(other, other))
    # NaMaster's covariance is analytic at every l, and ours is exact at the lowest.
    high = np.tile(estimate.ell, len(PAIRS))[rows] > operators.metadata["exact_lmax"] + WIDTH
    card.note(f"correlations within and between pairs differ by at most {difference.max():.4f}")
    card.check("  where both are analytic", difference[np.ix_(high, high)].max(), high=0.02)
    # The pseudo-spectra need no convention, so they must agree to rounding once the same modes are removed.
    masks = [one.masks[0].astype(float) for one in experiment.analysis.survey]
    lowest = np.array([np.ones(sky[0].size), *healpy.pix2vec(NSIDE, np.arange(sky[0].size))])
    cleaned = [
        x - np.linalg.solve(lowest * w @ lowest.T, lowest @ (w * x)) @ lowest for x, w in zip(sky, masks, strict=True)
    ]
    import pymaster

    fields = [pymaster.NmtField(w, [x], n_iter=0, lmax=LMAX) for x, w in zip(cleaned, masks, strict=True)]
    single = hl.precompute(experiment.replace(bins=1)).convolved(sky, pair="a x b")["equal"].vector
    card.check(
        "pseudo-spectra differ, at most",
        np.abs(single / pymaster.compute_coupled_cell(*fields)[0, 2:] - 1).max(),
        high=1e-6,
    )


if __name__ == "__main__":
    scorecard = Scorecard("namaster")
    compare(scorecard)
    scorecard.finish()
