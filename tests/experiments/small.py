"""Small experiments that several test files share. Each is precomputed once in a process."""

from functools import cache

import numpy as np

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
ELL = np.arange(64)


def channel(name, cut_deg, fwhm_arcmin, rms):
    """The entry of a map with a Galactic cut of its own and uneven noise."""
    noise = {"rms": rms, "hits": "planck_like"}
    return {
        "channel": name,
        "mask": {"galactic_cut_deg": cut_deg},
        "beam": {"fwhm_arcmin": fwhm_arcmin},
        "noise": noise,
    }


def polarised(entry):
    """A map's entry with noise in Q and U as well, 400 times lower."""
    noise = entry["noise"]
    return entry | {"noise": {"temperature": noise, "polarisation": noise | {"rms": noise["rms"] / 400}}}


CHANNELS = {
    "channels": {
        "mask": "none",
        "maps": [
            channel("100", 8, 300, 50),
            channel("143", 12, 240, 40),
            channel("143", 12, 240, 55),
            channel("217", 16, 200, 60),
        ],
        "qml": {"lmax": 8},
    },
    "channels TQU": {
        **CHANGES["TQU"],
        "mask": "none",
        "maps": [
            polarised(channel("100", 6, 540, 24)),
            polarised(channel("143", 12, 480, 20)),
            polarised(channel("143", 12, 480, 28)),
        ],
        "qml": {"lmax": 6},
    },
}
FOREGROUND = {"tt": 2000 / (ELL + 1.0) ** 2.4, "ee": 0.05 / (ELL + 1.0) ** 2.4, "bb": 0.03 / (ELL + 1.0) ** 2.4}


@cache
def experiment(name="T"):
    """A case of CHANGES, or one of CHANNELS with the foreground in its last channel."""
    if name in CHANGES:
        return hl.Experiment.from_dict(SETTINGS | CHANGES[name])
    clean = hl.Experiment.from_dict(SETTINGS | CHANNELS[name])
    dusty_cls = {}
    for kind, cl in clean.fiducial.items():
        foreground = FOREGROUND[kind][: len(cl)] if kind in FOREGROUND else 0
        dusty_cls[kind] = np.where(cl != 0, cl + foreground, 0)
    last_channel = clean.channels[-1]
    return clean.replace(pair_fiducials={f"{last_channel} x {last_channel}": dusty_cls})


@cache
def operators(name="T"):
    return hl.precompute(experiment(name))


@cache
def estimate(name="T"):
    return operators(name).estimate(hl.simulate(experiment(name), seed=1))


@cache
def report(name="channels", count=400):
    return hl.validate(experiment(name), operators(name), count=count, seed=2)
