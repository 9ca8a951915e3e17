"""The experiments that the validations share. All use the default estimator."""

import os
from pathlib import Path

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.plotting.figures import save

OUTPUT = Path("output/validation")
T_CMB_UK = 2.7255e6
NOISY = {"rms": 1e-4 * T_CMB_UK, "hits": "planck_like"}
CLEAN = {"rms": 10, "hits": "planck_like"}


def data_folder() -> Path:
    folder = os.environ.get("HYBRID_LIKELIHOOD_TEST_DATA", "")
    if not (Path(folder) / "planck").is_dir():
        raise SystemExit("This needs real data. Set HYBRID_LIKELIHOOD_TEST_DATA to their folder (docs/validation.md).")
    return Path(folder).resolve()


def planck_mask() -> str:
    return str(data_folder() / "planck/com_mask_cutoff_0.9_nside_128.fits")


def holed_cap(nside: int, fsky: float = 0.1, holes: int = 60, radius_deg: float = 1.0) -> np.ndarray:
    """A cap off the grid's pole, with round holes at seeded places."""
    centre, mask = healpy.ang2vec(0.7, 1.0), np.zeros(12 * nside**2)
    inside = healpy.query_disc(nside, centre, np.arccos(1 - 2 * fsky))
    mask[inside] = 1
    for pixel in np.random.default_rng(1).choice(inside, holes):
        mask[healpy.query_disc(nside, healpy.pix2vec(nside, pixel), np.radians(radius_deg))] = 0
    return mask


def experiment(mask, noise, *, nside=128, lmax=200, fwhm_arcmin=60.0, nmaps=1, **more) -> hl.Experiment:
    """`mask` is a Galactic cut in degrees, or anything that the key takes."""
    mask = {"galactic_cut_deg": mask} if isinstance(mask, int) else mask
    maps = [{"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise}] * nmaps
    return hl.Experiment.from_dict({"nside": nside, "lmax": lmax, "mask": mask, "maps": maps, **more})


def polarised(mask, uk_arcmin: float, **more) -> hl.Experiment:
    noise = {"uK_arcmin": uk_arcmin, "hits": "planck_like"}
    return experiment(mask, noise, nside=64, lmax=128, fwhm_arcmin=90, fields="TQU", **more)


CASES = {
    "a": lambda: experiment(10, NOISY),
    "b": lambda: experiment(10, CLEAN),
    "c": lambda: experiment(10, "none"),
    "d": lambda: experiment(planck_mask(), NOISY),
    "e": lambda: experiment(planck_mask(), "none", lmax=300),
    "f": lambda: experiment(30, NOISY),
    "g": lambda: experiment(holed_cap(128), CLEAN),
    "h": lambda: experiment(planck_mask(), NOISY, nmaps=2),
    "p1": lambda: polarised(10, 35),
    "p2": lambda: polarised(10, 2),
    "p3": lambda: polarised(planck_mask(), 35),
    "p4": lambda: polarised(planck_mask(), 2),
    "p5": lambda: polarised(planck_mask(), 35, bins=30, qml={"lmax": 31}),
}


def operators_for(name: str, made: hl.Experiment) -> hl.Operators:
    """Precompute once for all the validations. The file is made again whenever the package has changed."""
    path = OUTPUT / "operators" / f"{name}.h5"
    sources = Path(hl.__file__).parent.rglob("*.py")
    if path.exists() and path.stat().st_mtime > max(file.stat().st_mtime for file in sources):
        stored = hl.Operators.load(path)
        if stored.metadata["fingerprints"] == made.fingerprints:
            return stored
    operators = hl.precompute(made)
    operators.save(path)
    return operators


def tilted(fiducial, amplitude: float, tilt: float, pivot: float = 30) -> dict[str, np.ndarray]:
    """The spectra times amplitude (l / pivot)^tilt."""
    return {k: amplitude * cl * (np.maximum(np.arange(len(cl)), 1) / pivot) ** tilt for k, cl in fiducial.items()}


def redraw(figure, name: str, dpi: int) -> None:
    """Replace one of the manual's figures, whether or not it carries the mark of this package's plots."""
    path = Path(f"docs/figures/{name}.png")
    path.unlink(missing_ok=True)
    save(figure, path, dpi=dpi)
