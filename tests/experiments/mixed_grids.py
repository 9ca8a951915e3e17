"""Small experiments whose maps differ in their pixels, coordinates or fields."""

from functools import cache

import numpy as np

import hybrid_likelihood as hl
from tests.experiments import car_maps

CAR_SHAPE = (26, 60)
CAR_HEADER = car_maps.header(step=4.0, lon=200.0, lat=-70.0)


def entry(channel, fwhm_arcmin, uk_arcmin, **keys):
    return {"channel": channel, "beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"uK_arcmin": uk_arcmin}, **keys}


def car_entry():
    """A patch of 4 degree pixels, with a tapered mask."""
    longitudes, latitudes = car_maps.angles(CAR_HEADER, CAR_SHAPE)
    mask = np.sqrt(car_maps.cap(longitudes, latitudes, (80, -20), 48))
    blank = car_maps.enmap(np.zeros(CAR_SHAPE), CAR_HEADER)
    return entry("patch", 420, 3000, file=blank, mask=car_maps.enmap(mask, CAR_HEADER))


def polarised_noise(uk_arcmin):
    return {"temperature": {"uK_arcmin": 300 * uk_arcmin}, "polarisation": {"uK_arcmin": uk_arcmin}}


SHARED = {"mask": {"galactic_cut_deg": 12}, "qml": {"lmax": 6}, "probes": "none"}
SETTINGS = {
    "resolutions": {"lmax": 30, "maps": [entry("coarse", 700, 4000, nside=8), entry("fine", 300, 4000, nside=16)]},
    "splits": {"lmax": 16, "maps": [entry("both", 700, 4000, nside=nside) for nside in (8, 16, 16)]},
    "car": {"lmax": 26, "maps": [car_entry(), entry("sky", 400, 4000, nside=16, coordinates="galactic")]},
    "frames": {
        "fields": "TQU",
        "nside": 8,
        "lmax": 14,
        "maps": [
            entry(frame, 600, 0, coordinates=frame, noise=polarised_noise(15)) for frame in ("galactic", "equatorial")
        ],
    },
    "fields": {
        "nside": 8,
        "lmax": 14,
        "maps": [entry("t", 650, 4000), entry("tqu", 600, 0, fields="TQU", noise=polarised_noise(15))],
    },
}


@cache
def experiment(name):
    return hl.Experiment.from_dict(SHARED | SETTINGS[name])


@cache
def operators(name):
    return hl.precompute(experiment(name))
