"""Small experiments that several test files share. Each is precomputed once in a process."""

from functools import cache

import hybrid_likelihood as hl

ENTRY = {"beam": {"fwhm_arcmin": 240}, "noise": {"rms": 40, "hits": "planck_like"}}
SETTINGS = {
    "nside": 16,
    "lmax": 32,
    "mask": {"galactic_cut_deg": 10},
    "maps": [ENTRY],
    "qml": {"lmax": 10},
    "probes": 32,
}
POLARISED = {"beam": {"fwhm_arcmin": 480}, "noise": {"rms": 0.05, "hits": "planck_like"}}
CHANGES = {
    "T": {},
    "cross": {"maps": [ENTRY, {**ENTRY, "beam": {"fwhm_arcmin": 300}}]},
    "TQU": {"fields": "TQU", "nside": 8, "lmax": 14, "maps": [POLARISED], "qml": {"lmax": 8}},
}


@cache
def experiment(name="T"):
    return hl.Experiment.from_dict(SETTINGS | CHANGES[name])


@cache
def operators(name="T"):
    return hl.precompute(experiment(name))


@cache
def estimate(name="T"):
    return operators(name).estimate(hl.simulate(experiment(name), seed=1))
