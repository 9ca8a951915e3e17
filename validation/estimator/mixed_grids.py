"""Maps with their own nside, kind of pixels or coordinates: simulations, and CatWISE crossed with Planck's lensing."""

import healpy
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import hybrid_likelihood as hl
from hybrid_likelihood.sphere.pixels.window import pixel_window
from validation.estimator.channels import holes
from validation.tools.cases import data_folder, operators_for
from validation.tools.scorecard import Scorecard, run_parts

SIMULATIONS = 1000
CUT = {"galactic_cut_deg": 15}


def entry(channel: str, fwhm_arcmin: float, noise: dict, **keys) -> dict:
    return {"channel": channel, "beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise, **keys}


def two_resolutions() -> hl.Experiment:
    coarse = entry("coarse", 300, {"uK_arcmin": 1500, "hits": "planck_like"}, nside=32)
    fine = entry("fine", 70, {"uK_arcmin": 800, "hits": "planck_like"}, nside=128, mask=holes(128, 40, seed=1))
    return hl.Experiment.from_dict({"lmax": 256, "mask": CUT, "maps": [coarse, fine]})


class Image(np.ndarray):
    """An array with a WCS, as pixell's maps have."""


def patch_and_full_sky() -> hl.Experiment:
    """An equatorial patch of 60 by 120 degrees with 1/f noise, and a Galactic map of the whole sky."""
    step, shape = 0.75, (80, 160)
    cards = {"CTYPE1": "RA---CAR", "CDELT1": -step, "CRVAL1": 20.0, "CRPIX1": 80.5}
    cards |= {"CTYPE2": "DEC--CAR", "CDELT2": step, "CRVAL2": 0.0, "CRPIX2": 80.5}
    blank = np.zeros(shape).view(Image)
    blank.wcs = WCS(fits.Header(cards))
    patch = entry("patch", 100, {"uK_arcmin": 600, "knee": 30, "slope": -2}, file=blank)
    sky = entry("sky", 140, {"uK_arcmin": 1200, "hits": "planck_like"}, nside=64, coordinates="galactic")
    return hl.Experiment.from_dict({"lmax": 128, "mask": CUT, "maps": [patch, sky]})


def two_frames() -> hl.Experiment:
    """The equatorial map lacks the sky north of a declination of 30 degrees."""

    def noise(uk_arcmin: float) -> dict:
        polarisation = {"uK_arcmin": uk_arcmin, "hits": "planck_like"}
        return {"temperature": {"uK_arcmin": 50 * uk_arcmin}, "polarisation": polarisation}

    south = np.float32(healpy.pix2vec(32, np.arange(12 * 32**2))[2] < 0.5)
    maps = [
        entry("equatorial", 280, noise(6), coordinates="equatorial", mask=south),
        entry("galactic", 250, noise(10), coordinates="galactic"),
    ]
    keys = {"fields": "TQU", "nside": 32, "lmax": 64, "bins": 3, "qml": {"lmax": 16}}
    return hl.Experiment.from_dict({**keys, "mask": CUT, "maps": maps})


def check_simulations(card: Scorecard, name: str, experiment: hl.Experiment) -> None:
    """The error of one band is known to 2.2% from 1000 simulations, so each spectrum's bands are pooled."""
    operators = operators_for(f"mixed_{name}", experiment)
    report = hl.validate(experiment, operators, count=SIMULATIONS, seed=1)
    card.note(f"{name}: {experiment!r}")
    by_spectrum: dict[str, list] = {}
    for row in report.select("scatter"):
        by_spectrum.setdefault(row.spectrum, []).append(row)
    ratios = [
        np.average([row.value for row in rows], weights=[row.error**-2 for row in rows])
        for rows in by_spectrum.values()
    ]
    card.check("  least scatter / claimed error of a spectrum", min(ratios), 0.97, 1.03)
    card.check("  largest", max(ratios), 0.97, 1.03)
    pulls = np.array([row.value / row.error for row in report.select("bias")])
    card.check(f"  largest of {len(pulls)} biases, in Monte Carlo errors", np.abs(pulls).max(), high=4)
    card.check("  joint chi^2 / dof", report.select("chi2")[-1].value, 0.97, 1.03)
    card.require(f"  {report.summary}", report.passed)


def resolutions(card: Scorecard) -> None:
    check_simulations(card, "resolutions", two_resolutions())


def patch(card: Scorecard) -> None:
    check_simulations(card, "patch", patch_and_full_sky())


def frames(card: Scorecard) -> None:
    check_simulations(card, "frames", two_frames())


def to_equatorial(galactic_map: np.ndarray, nside: int) -> np.ndarray:
    """Each equatorial pixel of `nside` takes the value of the Galactic pixel that holds its centre."""
    directions = healpy.Rotator(coord=["C", "G"])(np.array(healpy.pix2vec(nside, np.arange(12 * nside**2))))
    return galactic_map[healpy.vec2pix(healpy.get_nside(galactic_map), *directions)]


def quasars_times_lensing(quasars: dict) -> hl.Estimate:
    folder = data_folder() / "lensing"
    lensing_file = str(folder / "planck_pr4_kappa_nside64.fits")
    multipoles, noise, _ = np.loadtxt(folder / "planck_2018_mv_nlkk.dat", unpack=True)
    lensing = {
        "channel": "kappa",
        "tracer": "convergence",
        "file": lensing_file,
        "column": "kappa",
        "coordinates": "galactic",
        "pixel_window": False,
        "mask": {"file": lensing_file, "column": "mask"},
        "noise": {"spectrum": np.interp(np.arange(192), multipoles, noise)},
    }
    counts = {"channel": "quasars", "tracer": "counts", "templates": ["ecliptic_latitude"], **quasars}
    keys = {"lmax": 100, "bins": 10, "mask": "none", "signal_lmax": 191, "maps": [counts, lensing]}
    experiment = hl.Experiment.from_dict(keys)
    return hl.precompute(experiment).estimate(experiment.read_maps(), check=False).pair("quasars", "kappa")


def catwise(card: Scorecard) -> None:
    """The counts are known only by Galactic pixel, so the equatorial maps are smoothed by those pixels.

    Equatorial pixels of 1/16 the area keep nearly all that the counts say. Pixels of the same size skip some
    Galactic pixels and repeat others, which changes the noise in each band.
    """
    counts = healpy.reorder(np.load(data_folder() / "catwise/catwise_S21_probably.npy"), n2r=True)
    is_kept = np.isfinite(counts)
    counts = np.nan_to_num(counts)

    def turned(nside: int) -> hl.Estimate:
        maps = {"file": to_equatorial(counts, nside) * (64 / nside) ** 2, "mask": to_equatorial(is_kept, nside)}
        beam = {"beam": pixel_window(64, 191) ** 2, "pixel_window": False}  # of averaging, and then of displacing
        return quasars_times_lensing({**maps, **beam, "noise": {"dispersion": 1}, "coordinates": "equatorial"})

    def significance(estimate: hl.Estimate) -> float:
        return float(np.sqrt(estimate.vector @ np.linalg.solve(estimate.covariance, estimate.vector)))

    galactic = quasars_times_lensing({"file": counts, "mask": is_kept, "coordinates": "galactic"})
    errors = np.sqrt(galactic.covariance.diagonal())
    matched = np.linalg.solve(galactic.covariance, galactic.vector)
    card.note(f"CatWISE x lensing: {significance(galactic):.1f} sigma in Galactic coordinates")
    for nside, most_change in ((256, 0.3), (64, 1.0)):
        equatorial = turned(nside)
        card.note(f"  equatorial counts at nside {nside}:")
        card.check("    amplitude", matched @ equatorial.vector / (matched @ galactic.vector), 0.97, 1.03)
        changes = (equatorial.vector - galactic.vector) / errors
        card.check("    largest change of a band, in its errors", np.abs(changes).max(), high=most_change)
    unturned = quasars_times_lensing({"file": counts, "mask": is_kept, "coordinates": "equatorial"})
    card.check("  sigma if the Galactic counts are called equatorial", significance(unturned), high=6)


if __name__ == "__main__":
    run_parts("mixed_grids", resolutions, patch, frames, catwise)
