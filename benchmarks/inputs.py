"""The inputs that we and the peers share."""

from typing import Any

import ducc0
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.arrays import Array
from hybrid_likelihood.config.masks.masks import galactic_cut
from hybrid_likelihood.noise.scan import planck_like_hits
from hybrid_likelihood.sphere.pixels.grids import healpix
from validation.tools import cases

Settings = dict[str, Any]

UK_ARCMIN = 45
N_HOLES = 500
HOLE_RADIUS_DEG = 0.3
#: Weights that are stated, and not chosen, so that one map and six maps do the same work for each pair.
FIXED_WEIGHTS = ["equal", {"apodised_deg": 0.5}, {"inverse_variance": 0.5}]
#: Each channel's beam width and noise rms, over those of the single map.
CHANNEL_FACTORS = {"100": (1.3, 1.5), "143": (1.0, 1.0), "217": (0.8, 1.4)}


def holed_mask(nside: int, cut_deg: float = 10, seed: int = 0) -> Array:
    """Return a Galactic cut with holes at random places."""
    rng = np.random.default_rng(seed)
    colatitudes = np.arccos(rng.uniform(-1, 1, N_HOLES))
    longitudes = rng.uniform(0, 2 * np.pi, N_HOLES)
    mask = galactic_cut(healpix(nside), cut_deg)
    pixels = ducc0.healpix.Healpix_Base(nside, "RING")
    for centre in np.column_stack([colatitudes, longitudes]):
        for start, stop in pixels.query_disc(centre, np.radians(HOLE_RADIUS_DEG)):
            mask[start:stop] = 0
    return mask


def _fwhm_arcmin(nside: int) -> float:
    """Return a beam that is as many pixels wide as 5 arcmin are at nside 2048."""
    return 5 * 2048 / nside


def _one_map(nside: int, lmax: int, noise: Settings) -> Settings:
    entry = {"beam": {"fwhm_arcmin": _fwhm_arcmin(nside)}, "noise": noise}
    return {"lmax": lmax, "mask": holed_mask(nside), "maps": [entry], "bins": 1}


def hybrid_settings(nside: int, lmax: int, **more: Any) -> Settings:
    """Return one map with uneven noise, for the default estimator."""
    return _one_map(nside, lmax, {"uK_arcmin": UK_ARCMIN, "hits": planck_like_hits(nside)}) | more


def one_weight_settings(nside: int, lmax: int, **more: Any) -> Settings:
    """Return one map with even noise, for NaMaster's estimator: one weight, and an unchecked analytic covariance."""
    estimator = {"weights": ["equal"], "qml": False, "probes": "none"}
    return _one_map(nside, lmax, {"uK_arcmin": UK_ARCMIN}) | estimator | more


def real_hits_settings(nside: int, lmax: int, **more: Any) -> Settings:
    """Return `hybrid_settings` with the hit counts of one of Planck's detectors, which vary from pixel to pixel."""
    return _one_map(nside, lmax, {"uK_arcmin": UK_ARCMIN, "hits": cases.real_hits(nside)}) | more


def planck_mask_settings(nside: int, lmax: int, *, has_noise: bool) -> Settings:
    """Return `one_weight_settings` in bands of 30, under Planck's mask with further holes."""
    settings = one_weight_settings(nside, lmax, bins=30, mask=cases.holed_planck_mask(nside, N_HOLES, HOLE_RADIUS_DEG))
    if not has_noise:
        settings["maps"][0]["noise"] = "none"
    return settings


def cap_settings(sky_fraction: float) -> Settings:
    """Return one deep map in TQU on a round patch, for the default estimator."""
    entry = {"beam": {"fwhm_arcmin": 30}, "noise": {"uK_arcmin": 2}}
    return {"fields": "TQU", "lmax": 512, "mask": cases.holed_cap(256, sky_fraction, holes=0), "maps": [entry]}


def fixed_weight_settings(nside: int, lmax: int) -> Settings:
    """Return one map, for a hybrid with FIXED_WEIGHTS whose covariance is checked but not corrected."""
    return hybrid_settings(nside, lmax, weights=FIXED_WEIGHTS, probes=0)


def channel_settings(nside: int, lmax: int, *, separate_masks: bool, **more: Any) -> Settings:
    """Return three channels of two splits, each with its own beam and noise, for the hybrid with FIXED_WEIGHTS."""
    single_map = fixed_weight_settings(nside, lmax)
    maps = []
    for index, (name, (beam_factor, noise_factor)) in enumerate(CHANNEL_FACTORS.items()):
        mask = holed_mask(nside, cut_deg=10 + 5 * index, seed=index) if separate_masks else single_map["mask"]
        beam = {"fwhm_arcmin": beam_factor * _fwhm_arcmin(nside)}
        split_noise = {"uK_arcmin": UK_ARCMIN * noise_factor * 2**0.5, "hits": planck_like_hits(nside)}
        split = {"channel": name, "mask": mask, "beam": beam, "noise": split_noise}
        maps += [split, split]
    return single_map | {"mask": "none", "maps": maps} | more


def paper_settings() -> Settings:
    """Return the last example of Efstathiou (2004): a 0.2 degree beam, and 2e-5 T0 of noise in a 0.1 degree pixel."""
    t_cmb_uk = 2.7255e6
    pixel_arcmin = 6
    noise = {"uK_arcmin": 2e-5 * t_cmb_uk * pixel_arcmin, "hits": "planck_like"}
    return {
        "nside": 512,
        "lmax": 1000,
        "mask": {"galactic_cut_deg": 10},
        "maps": [{"beam": {"fwhm_arcmin": 12}, "noise": noise}],
        "weights": ["equal", {"inverse_variance": 0.5, "lmin": 500}],
    }


def simulate(settings: Settings, seed: int = 1) -> Any:
    """Return the maps of one simulation: an array for one map, and a list for several."""
    return hl.simulate(hl.Experiment.from_dict(settings), seed=seed)
