"""The inputs that we and the peers share."""

import ducc0
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.arrays import Array
from hybrid_likelihood.config.masks.masks import galactic_cut
from hybrid_likelihood.noise.scan import planck_like_hits
from hybrid_likelihood.sphere.pixels.grids import healpix

#: So that one map and six get the same weights, QML and probes
FIXED_WORK = {"hybrid": True, "weights": ["equal", {"apodised_deg": 0.5}, {"inverse_variance": 0.5}], "probes": 0}


def holed_mask(nside: int, cut_deg: float = 10, seed: int = 0) -> Array:
    """A Galactic cut, and 500 holes of radius 0.3 degrees."""
    mask, rng = galactic_cut(healpix(nside), cut_deg), np.random.default_rng(seed)
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    for centre in np.c_[np.arccos(rng.uniform(-1, 1, 500)), rng.uniform(0, 2 * np.pi, 500)]:
        for start, stop in base.query_disc(centre, np.radians(0.3)):
            mask[start:stop] = 0
    return mask


def settings(nside: int, lmax: int, *, hybrid: bool, **more) -> dict:
    """The hybrid has the default settings and uneven noise. Otherwise, as NaMaster does, it has one weight, even
    noise and an analytic covariance that nothing checks."""
    noise = {"uK_arcmin": 45, **({"hits": planck_like_hits(nside)} if hybrid else {})}
    maps = [{"beam": {"fwhm_arcmin": 5 * 2048 / nside}, "noise": noise}]
    estimator = {} if hybrid else {"weights": ["equal"], "qml": False, "probes": "none"}
    return {"lmax": lmax, "mask": holed_mask(nside), "maps": maps, "bins": 1, **estimator, **more}


def channel_settings(nside: int, lmax: int, *, own_masks: bool, **more) -> dict:
    """The hybrid of `FIXED_WORK` for three channels of two splits, each channel with its own beam and noise."""
    keys, maps = settings(nside, lmax, **FIXED_WORK), []
    for k, (name, width, level) in enumerate((("100", 1.3, 1.5), ("143", 1.0, 1.0), ("217", 0.8, 1.4))):
        entry = {
            "channel": name,
            "mask": holed_mask(nside, 10 + 5 * k, k) if own_masks else keys["mask"],
            "beam": {"fwhm_arcmin": width * keys["maps"][0]["beam"]["fwhm_arcmin"]},
            "noise": {"uK_arcmin": 45 * level * 2**0.5, "hits": planck_like_hits(nside)},
        }
        maps += [entry] * 2
    return {**keys, "mask": "none", "maps": maps, **more}


def paper_settings() -> dict:
    """The last example of Efstathiou (2004): a 0.2 degree beam, and 2e-5 T0 of noise in a 0.1 degree pixel."""
    noise = {"uK_arcmin": 2e-5 * 2.7255e6 * 6, "hits": "planck_like"}
    return {
        "nside": 512,
        "lmax": 1000,
        "mask": {"galactic_cut_deg": 10},
        "maps": [{"beam": {"fwhm_arcmin": 12}, "noise": noise}],
        "weights": ["equal", {"inverse_variance": 0.5, "lmin": 500}],
    }


def sky(given: dict, seed: int = 1) -> Array:
    return hl.simulate(hl.Experiment.from_dict(given), seed=seed)
