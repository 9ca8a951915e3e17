"""The analyses whose results are pinned, and the figures that are kept of each. They use released names alone.

`python -m tests.released.cases` wrote pinned.npz and format_1/untidy_* with release 0.1.0 (commit a6dd1a4).
Never run it with a later one. They have no probes, whose random numbers are no part of a release.
"""

from pathlib import Path

import healpy as hp
import numpy as np

import hybrid_likelihood as hl

FOLDER = Path(__file__).parent


def ragged(nside, cut=0.2):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return ((np.abs(z + 0.1 * x) > cut) & (x + y + z < 1.6)).astype(float)


def dust(nside):
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    return np.exp(-4 * z**2) * (1.5 + np.sin(9 * x) * np.cos(7 * y))


def entry(fwhm_arcmin, rms, **more):
    return {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"rms": rms, "hits": "planck_like"}, **more}


T = {"nside": 16, "lmax": 32, "mask": ragged(16), "maps": [entry(240, 40)], "qml": {"lmax": 10}, "probes": 0}
SMALL = {**T, "lmax": 26, "qml": {"lmax": 6}}
POLARISED_NOISE = {"polarisation": {"rms": 0.05, "hits": "planck_like"}}
CASES = {
    "T": T,
    "T, bands, one weight": {**T, "nside": 32, "lmax": 70, "mask": ragged(32), "bins": 4, "qml": False}
    | {"weights": [{"apodised_deg": 8}], "maps": [entry(120, 30)]},
    "QU": {**SMALL, "fields": "QU", "maps": [{"beam": {"fwhm_arcmin": 240}, "noise": POLARISED_NOISE}]},
    "TQU": {**SMALL, "fields": "TQU", "maps": [entry(240, 0.05)], "bins": 2},
    "two maps": {**T, "maps": [entry(240, 40), entry(300, 70)]},
    "two like maps, TQU": {**SMALL, "fields": "TQU", "maps": [entry(240, 0.1)] * 2, "bins": 3},
    "two like maps, auto-spectra": {**T, "maps": [entry(240, 40)] * 2, "auto_spectra": True},
    "template": {**T, "templates": [dust(16)]},
    "noise spectrum": {**T, "maps": [{"noise": {"rms": 10, "spectrum": 200 / (np.arange(48) + 1)}}]},
    "low resolution": {**T, "maps": [entry(240, 40, low_resolution={"nside": 8, "noise": {"rms": 30}})]},
}
UNTIDY = {
    "nside": 4,
    "lmax": 8,
    "mask": ragged(4, 0.1),
    "maps": [entry(600, rms, low_resolution={"nside": 2, "noise": {"rms": rms}}) for rms in (20, 30)],
    "templates": [dust(4)],
    "qml": {"lmax": 3, "mask": "none"},
    "weights": ["equal", "wmap"],
    "bins": 1,
}


def tilted(fiducial):
    return {name: 1.1 * cl * (np.arange(len(cl)) / 10 + 0.1) ** 0.1 for name, cl in fiducial.items()}


def figures(settings):
    """Band powers are under names that end in "vector", each with its standard deviations under "... errors"."""
    experiment = hl.Experiment.from_dict(settings)
    operators, sky, theory = hl.precompute(experiment), hl.simulate(experiment, seed=1), tilted(experiment.fiducial)
    estimate = operators.estimate(sky, check=False)
    convolved = {f"convolved {name}": one for name, one in operators.convolved(sky).items()}
    out = {}
    for name, one in {"hybrid": estimate, **estimate.components, **convolved}.items():
        out[f"{name} vector"], out[f"{name} errors"] = one.vector, np.sqrt(one.covariance.diagonal())
        out[f"{name} predicted vector"] = np.concatenate(list(one.predict(theory).values()))
    sigma = out["hybrid errors"]
    out["correlation sums"] = (estimate.covariance / np.outer(sigma, sigma)).sum(axis=1)
    out["totals"] = np.concatenate([operators.expected.cl[name] + values for name, values in estimate.offset.items()])
    out["shares"] = np.array(list(estimate.shares.values()))
    forms = ("hamimeche_lewis", "gaussian", "rescaled", "offset_lognormal", "wmap")
    out["log likelihoods"] = np.array([hl.SpectrumLikelihood(estimate, form)(theory) for form in forms])
    if settings["qml"]:
        out["fisher diagonal"] = operators.fisher_matrix.diagonal()
    return out


if __name__ == "__main__":
    pinned = {f"{case}: {key}": v for case, settings in CASES.items() for key, v in figures(settings).items()}
    np.savez_compressed(FOLDER / "pinned.npz", **pinned)
    made = hl.Experiment.from_dict(UNTIDY)
    built = hl.precompute(made)
    built.save(FOLDER / "format_1/untidy_operators.h5")
    built.estimate(hl.simulate(made, seed=1), check=False).save(FOLDER / "format_1/untidy_estimate.h5")
