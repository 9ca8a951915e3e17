"""The experiments whose results are pinned. They use the public interface alone."""

import healpy as hp
import numpy as np

import hybrid_likelihood as hl
from tests.experiments import car_maps


def directions(nside):
    """Return x, y and z of the pixels' centres."""
    return hp.pix2vec(nside, np.arange(12 * nside**2))


def ragged(nside, cut=0.2):
    """A mask with a tilted band and one hole."""
    x, y, z = directions(nside)
    return ((np.abs(z + 0.1 * x) > cut) & (x + y + z < 1.6)).astype(float)


def cap(nside, sky_fraction):
    x, _, z = directions(nside)
    return (0.6 * x + 0.8 * z > 1 - 2 * sky_fraction).astype(float)


def dust(nside):
    x, y, z = directions(nside)
    return np.exp(-4 * z**2) * (1.5 + np.sin(9 * x) * np.cos(7 * y))


def entry(fwhm_arcmin, rms, **keys):
    """A map with uneven white noise."""
    return {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"rms": rms, "hits": "planck_like"}, **keys}


def polarised_entry(fwhm_arcmin, rms, noise_keys=None, **keys):
    """A map with uneven white noise of this rms in Q and U, and 400 times as much in T."""
    noise = {
        "temperature": {"rms": 400 * rms, "hits": "planck_like"},
        "polarisation": {"rms": rms, "hits": "planck_like", **(noise_keys or {})},
    }
    return {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise, **keys}


def car_mask(step_deg, shape, radius_deg):
    """A cap in the middle of a CAR patch."""
    cards = car_maps.header(step_deg, 90.0, -75.0)
    longitudes, latitudes = car_maps.angles(cards, shape)
    middle = (shape[0] // 2, shape[1] // 2)
    centre = (longitudes[middle], latitudes[middle])
    return car_maps.enmap(car_maps.cap(longitudes, latitudes, centre, radius_deg), cards)


def remove_ring_means(values):
    """A map-maker's filter that takes 70% of the mean from each ring of pixels."""
    nside = hp.npix2nside(values.shape[-1])
    ring = hp.pix2ring(nside, np.arange(values.shape[-1])) - 1
    means = np.array([np.bincount(ring, row) / np.bincount(ring) for row in np.atleast_2d(values)])
    return values - 0.7 * means[:, ring].reshape(values.shape)


T = {"nside": 16, "lmax": 32, "mask": ragged(16), "maps": [entry(240, 40)], "qml": {"lmax": 10}, "probes": 8}
QU = T | {"fields": "QU", "lmax": 26, "qml": {"lmax": 6}, "maps": [polarised_entry(240, 0.05)]}
TQU = QU | {"fields": "TQU", "bins": 2}
TINY = {"nside": 8, "lmax": 14, "mask": ragged(8), "qml": {"lmax": 6}, "probes": 0}
CAR = {"lmax": 40, "bins": 8, "mask": car_mask(3.0, (40, 60), 55)}
CAR |= {"maps": [{"beam": {"fwhm_arcmin": 240}, "noise": {"uK_arcmin": 30}}]}

ELL = np.arange(24)
SHAPE = (ELL > 1) / (1 + ELL / 5)
X, Y, _ = directions(8)
COUNTS = {"tracer": "counts", "selection": 0.7 + 0.3 * X, "noise": {"mean_count": 80}}
SHEAR = {"tracer": "shear", "weight": 300 * (1.2 + Y) * (X < 0.9), "noise": {"sigma_e": 0.25}}
GALAXIES = TINY | {"maps": [COUNTS, SHEAR], "fiducial": {"00": 1e-3 * SHAPE, "0e": 6e-5 * SHAPE, "ee": 1e-5 * SHAPE}}


def with_measured_noise():
    splits = hl.Experiment.from_dict(T | {"maps": [entry(240, 40)] * 2})
    maps = [{"file": sky, "beam": {"fwhm_arcmin": 240}, "noise": "auto"} for sky in hl.simulate(splits, seed=5)]
    return T | {"maps": maps}


def with_fitted_fiducial():
    counts = hl.simulate(hl.Experiment.from_dict(GALAXIES), seed=5)[0]
    return TINY | {"maps": [COUNTS | {"file": counts}]}


def with_dense_noise():
    vectors = np.array(directions(4))
    covariance = 300 * np.eye(192) + 100 * np.exp(4 * (vectors.T @ vectors - 1))
    maps = [{"beam": {"fwhm_arcmin": 600}, "noise": {"covariance": covariance}}]
    return {"nside": 4, "lmax": 8, "mask": ragged(4, 0.1), "maps": maps}


#: Each case's settings, or a function that makes them.
CASES = {
    # The covariance is exact at low l and analytic above, and is then checked and corrected.
    "T": T,
    "T with every default": {"nside": 32, "lmax": 64, "mask": ragged(32), "maps": [entry(120, 30)]},
    "T in bands with one weight": T
    | {"nside": 32, "lmax": 70, "mask": ragged(32), "maps": [entry(120, 30)]}
    | {"bins": 4, "qml": False, "weights": [{"apodised_deg": 8}]},
    "QU": QU,
    "TQU": TQU,
    "TQU with listed weights": TQU | {"weights": ["equal", {"apodised_deg": 10}]},  # and so with no pure B
    "splits": T | {"maps": [entry(240, 40), entry(300, 70)]},
    "splits with auto-spectra": T | {"maps": [entry(240, 40)] * 2, "auto_spectra": True},
    "splits in TQU": TQU | {"maps": [polarised_entry(240, 0.1)] * 2, "bins": 3},
    "channels": T
    | {
        "maps": [
            entry(300, 50, channel="100", frequency=100),
            entry(240, 40, channel="217", frequency=217, mask=ragged(16, 0.3)),
            entry(240, 55, channel="217", frequency=217, mask=ragged(16, 0.3)),
        ],
        "foreground_model": [{"dust": {"A_dust_tt": 3e3}}],
    },
    "channels in TQU": TINY
    | {"fields": "TQU", "maps": [polarised_entry(540, 0.06, channel="a"), polarised_entry(480, 0.05, channel="b")]},
    "template": T | {"templates": [dust(16)]},
    "noise spectrum": T | {"maps": [{"noise": {"rms": 10, "spectrum": 200 / (np.arange(48) + 1)}}]},
    "uneven 1/f noise with a Q-U correlation": QU
    | {"maps": [polarised_entry(240, 0.05, {"knee": 10, "slope": -1.5, "qu_correlation": 0.3})]},
    "measured noise": with_measured_noise,
    "dense noise": with_dense_noise,
    "low resolution": T | {"maps": [entry(240, 40, low_resolution={"nside": 8, "noise": {"rms": 30}})]},
    "averaged map": TINY | {"averaged_from": 32, "maps": [entry(200, 20)]},
    "CAR": CAR | {"qml": False, "probes": 8},
    "counts and shear": GALAXIES | {"dipole": "keep"},
    "counts with a fitted fiducial": with_fitted_fiducial,
    # The covariance comes from pairs of simulations.
    "patch with pure B": QU
    | {"mask": cap(16, 0.25), "lmax": 32, "bins": [4, 10, 16, 22, 28, 33], "qml": {"lmax": 15}, "tolerance": 0.05}
    | {"weights": [{"apodised_deg": 15}, {"pure_b": [16, 32]}]},
    "CAR patch in TQU": CAR
    | {"fields": "TQU", "lmax": 24, "qml": {"lmax": 12}, "tolerance": 0.05}
    | {"weights": [{"apodised_deg": 10, "purify": True}]},
    "filtered map": TINY
    | {"bins": 3, "tolerance": 0.05, "maps": [entry(480, 30, filter={"function": remove_ring_means})]},
}


def settings_of(case):
    settings = CASES[case]
    return settings() if callable(settings) else settings
