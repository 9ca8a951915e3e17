"""The inputs that we and the peers share."""

import ducc0
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.arrays import Array
from hybrid_likelihood.config.inputs.masks import galactic_cut
from hybrid_likelihood.model.scan import planck_like_hits

THREE_WEIGHTS = ["equal", {"apodised_deg": 0.5}, {"inverse_variance": 0.5}]


def holed_mask(nside: int) -> Array:
    """A cut of +-10 degrees, and 500 holes of radius 0.3 degrees."""
    mask, rng = galactic_cut(nside, 10), np.random.default_rng(0)
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    for centre in np.c_[np.arccos(rng.uniform(-1, 1, 500)), rng.uniform(0, 2 * np.pi, 500)]:
        for start, stop in base.query_disc(centre, np.radians(0.3)):
            mask[start:stop] = 0
    return mask


def settings(nside: int, lmax: int, *, hybrid: bool, **more) -> dict:
    """The hybrid has a QML, three weights and uneven noise. Otherwise there is one weight and even noise."""
    noise = {"uK_arcmin": 45, **({"hits": planck_like_hits(nside)} if hybrid else {})}
    maps = [{"beam": {"fwhm_arcmin": 5 * 2048 / nside}, "noise": noise}]
    estimator = {"weights": THREE_WEIGHTS} if hybrid else {"weights": ["equal"], "qml": False}
    return {"lmax": lmax, "mask": holed_mask(nside), "maps": maps, "bins": 1, **estimator, **more}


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


def sky(given: dict) -> Array:
    return hl.simulate(hl.Experiment.from_dict(given), seed=1)
