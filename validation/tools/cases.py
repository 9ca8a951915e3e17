"""The masks, experiments and files that the validations share."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from matplotlib.figure import Figure

import hybrid_likelihood as hl
from hybrid_likelihood.io.text import read_yaml
from hybrid_likelihood.plotting.figures import save_figure

OUTPUT = Path("output/validation")
EXAMPLES = Path(__file__).parents[2] / "example_yaml"

T_CMB_UK = 2.7255e6
#: Two levels of uneven white noise, as the rms of a pixel in uK.
NOISY = {"rms": 1e-4 * T_CMB_UK, "hits": "planck_like"}
CLEAN = {"rms": 10, "hits": "planck_like"}

#: Spectra by name, each from l = 0.
Spectra = dict[str, np.ndarray]


def data_folder() -> Path:
    """Return the folder of real data, or exit with a message if there is none."""
    folder = Path(os.environ.get("HYBRID_LIKELIHOOD_TEST_DATA", ""))
    if not (folder / "planck").is_dir():
        raise SystemExit("This needs real data. Set HYBRID_LIKELIHOOD_TEST_DATA to their folder (docs/validation.md).")
    return folder.resolve()


def planck_mask(nside: int = 128) -> str:
    """Return the path of Planck's common mask, which the data hold at nside 16 and 128."""
    return str(data_folder() / f"planck/com_mask_cutoff_0.9_nside_{nside}.fits")


def read_at_nside(path: str | Path, nside: int) -> np.ndarray:
    """Read a HEALPix map, and average or repeat its pixels to reach this nside."""
    return healpy.ud_grade(healpy.read_map(path), nside)


def planck_hits_files() -> list[Path]:
    """Return the files of hit counts of Planck's 143 GHz detectors."""
    return sorted(data_folder().glob("planck_instrument/polmoments_*_hits.fits"))


def real_hits(nside: int) -> np.ndarray:
    """Return the hit counts of one of Planck's 143 GHz detectors."""
    return read_at_nside(planck_hits_files()[0], nside)


def pixel_directions(nside: int) -> np.ndarray:
    """Return the unit vectors of the pixels' centres, with shape (3, npix)."""
    return np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))


def monopole_and_dipoles(nside: int) -> np.ndarray:
    """Return the maps 1, x, y and z, with shape (4, npix)."""
    return np.vstack([np.ones(12 * nside**2), pixel_directions(nside)])


def holes(nside: int, count: int, seed: int, radius_deg: float = 2.0) -> np.ndarray:
    """Return a mask of the whole sky with round holes at random places."""
    rng = np.random.default_rng(seed)
    colatitudes = np.arccos(rng.uniform(-1, 1, count))
    longitudes = rng.uniform(0, 2 * np.pi, count)
    mask = np.ones(12 * nside**2)
    for centre in healpy.ang2vec(colatitudes, longitudes):
        mask[healpy.query_disc(nside, centre, np.radians(radius_deg))] = 0
    return mask


def holed_planck_mask(nside: int, count: int = 1000, radius_deg: float = 0.25) -> np.ndarray:
    """Return Planck's mask with further holes, like those that hide point sources."""
    return read_at_nside(planck_mask(), nside) * holes(nside, count, 0, radius_deg)


def holed_cap(nside: int, fsky: float = 0.1, holes: int = 60, radius_deg: float = 1.0) -> np.ndarray:
    """Return the mask of a cap away from the grid's pole, with round holes at seeded places."""
    centre = healpy.ang2vec(0.7, 1.0)
    cap_pixels = healpy.query_disc(nside, centre, np.arccos(1 - 2 * fsky))
    mask = np.zeros(12 * nside**2)
    mask[cap_pixels] = 1
    for pixel in np.random.default_rng(1).choice(cap_pixels, holes):
        mask[healpy.query_disc(nside, healpy.pix2vec(nside, pixel), np.radians(radius_deg))] = 0
    return mask


def experiment(
    mask: Any, noise: Any, *, nside: int = 128, lmax: int = 200, fwhm_arcmin: float = 60.0, nmaps: int = 1, **more: Any
) -> hl.Experiment:
    """Return an experiment whose `nmaps` maps have one Gaussian beam and one noise level.

    An integer `mask` is a Galactic cut in degrees. Any other `mask`, the `noise` and the further keywords are those
    of an experiment's settings.
    """
    if isinstance(mask, int):
        mask = {"galactic_cut_deg": mask}
    entry = {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise}
    return hl.Experiment.from_dict({"nside": nside, "lmax": lmax, "mask": mask, "maps": [entry] * nmaps, **more})


def example(name: str, data: Path) -> hl.Experiment:
    """Return the experiment of example_yaml/NAME_experiment.yaml, with its files taken from the folder `data`."""
    return hl.Experiment.from_dict(read_yaml(EXAMPLES / f"{name}_experiment.yaml"), folder=data)


def operators_for(name: str, experiment: hl.Experiment) -> hl.Operators:
    """Precompute an experiment, or load the operators that an earlier validation saved under this name.

    The file is made again whenever the package or the experiment's inputs have changed.
    """
    path = OUTPUT / "operators" / f"{name}.h5"
    sources = Path(hl.__file__).parent.rglob("*.py")
    last_change = max(source.stat().st_mtime for source in sources)
    if path.exists() and path.stat().st_mtime > last_change:
        stored = hl.Operators.load(path)
        if stored.metadata["fingerprints"] == experiment.fingerprints:
            return stored
    operators = hl.precompute(experiment)
    operators.save(path)
    return operators


def tilted(fiducial: Mapping[str, np.ndarray], amplitude: float, tilt: float, pivot: float = 30) -> Spectra:
    """Return the spectra times amplitude (l / pivot)^tilt."""
    spectra = {}
    for name, cl in fiducial.items():
        ell = np.maximum(np.arange(len(cl)), 1)
        spectra[name] = amplitude * cl * (ell / pivot) ** tilt
    return spectra


def seed_healpy(seed: int) -> None:
    """Seed `healpy.synalm` and `healpy.synfast`, which draw from NumPy's global generator."""
    np.random.seed(seed)  # noqa: NPY002


def redraw(figure: Figure, name: str, dpi: int) -> None:
    """Replace one of the manual's figures, whether or not it carries the mark of this package's plots."""
    path = Path(f"docs/figures/{name}.png")
    path.unlink(missing_ok=True)
    save_figure(figure, path, dpi=dpi)
