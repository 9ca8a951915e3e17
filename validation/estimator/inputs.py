"""Users' inputs at their real size, and the rate of false alarms."""

import tempfile
import warnings
from pathlib import Path

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.far import far_notes
from hybrid_likelihood.covariance.correction.whitening import Whitening
from hybrid_likelihood.sphere.pixels.window import pixel_window
from validation.estimator.hard_cases import holed_planck_mask, holes, real_hits
from validation.tools.cases import experiment
from validation.tools.scorecard import Scorecard, run_parts


def false_alarms(card: Scorecard, count: int = 1000) -> None:
    """How often right skies on a cap are called far from the fiducial, from the fewest bands to the most."""
    for radius_deg in (10, 20, 37):
        mask = np.zeros(12 * 64**2)
        mask[healpy.query_disc(64, [0.6, 0, 0.8], np.radians(radius_deg))] = 1
        for fields, keys in (("T", {}), ("T", {"bins": 60}), ("T", {"lmax": 48}), ("TQU", {"qml": False})):
            made = experiment(mask, {"rms": 3}, **({"nside": 64, "lmax": 160, "fields": fields} | keys))
            operators = hl.precompute(made)
            estimates = (operators.estimate(hl.simulate(made, seed=seed), check=False) for seed in range(count))
            rate = np.mean([bool(far_notes(one, operators.expected)) for one in estimates])
            card.check(f"{radius_deg} degrees, {fields}, {len(operators.expected.ell)} bands", rate, high=0.01)


def averaged(card: Scorecard, count: int = 12) -> None:
    """healpy's skies at nside 2048, with NaN under the mask, analysed at nside 256."""
    fine, top, rng = 2048, 3071, np.random.default_rng(1)
    mask, hits = holed_planck_mask(fine, 2000, 0.2).astype(np.float32), real_hits(fine).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        healpy.write_map(path := Path(folder, "map.fits"), mask, dtype=np.float32, column_units="uK")
        entry = {"file": str(path), "beam": {"fwhm_arcmin": 7}, "noise": {"rms": 400, "hits": hits}}
        made = hl.Experiment.from_dict({"nside": 256, "lmax": 600, "mask": mask, "maps": [entry], "probes": 0})
        operators, vectors = hl.precompute(made), []
        cl = (
            made.fiducial["tt"][: top + 1] * (healpy.gauss_beam(np.radians(7 / 60), top) * pixel_window(fine, top)) ** 2
        )
        for _ in range(count):
            sky = healpy.synfast(cl, fine, lmax=top) + 400 * np.sqrt(hits.mean() / hits) * rng.standard_normal(
                hits.size
            )
            healpy.write_map(path, np.where(mask, sky, np.nan), dtype=np.float32, column_units="uK", overwrite=True)
            vectors.append(operators.estimate(made.read_maps()).vector)
    expected = operators.expected
    card.note(f"It keeps {operators.metadata['fsky']:.1%} of the sky, of {mask.mean():.1%}")
    whitening = Whitening.of(expected.covariance, expected.layout)
    white = whitening.whiten(np.array(vectors) - expected.vector).reshape(count, -1)
    allowed = max(0.02, 3 * np.sqrt(2 / white.size))
    card.check("  chi^2 / dof", np.mean(white**2), 1 - allowed, 1 + allowed)
    for low, high in ((2, 256), (257, 512), (513, 600)):
        template = whitening.whiten((expected.vector * (expected.ell >= low) * (expected.ell <= high))[None]).ravel()
        error = 1 / np.linalg.norm(template) / np.sqrt(count)
        amplitude = 1 + white.mean(axis=0) @ template / (template @ template)
        card.check(f"  the amplitude at l = {low}-{high}", amplitude, 1 - 3 * error, 1 + 3 * error)


def low_resolution(card: Scorecard) -> None:
    """The sky that the QML's own maps keep under 2000 small holes."""
    mask = holes(512, 2000, 0, 0.15) * (np.abs(healpy.pix2vec(512, np.arange(12 * 512**2))[2]) > np.sin(np.radians(10)))
    for nside in (8, 16):
        entry = {"noise": {"rms": 1}, "low_resolution": {"nside": nside, "noise": {"rms": 1}}}
        with warnings.catch_warnings(action="ignore"):
            made = hl.Experiment.from_dict({"nside": 512, "lmax": 600, "mask": mask, "maps": [entry]})
        kept = np.mean(made.analysis.low_resolution.masks[0] > 0)
        card.check(f"The share kept at nside {nside}, of {mask.mean():.3f}", kept, low=0.9 * mask.mean())


if __name__ == "__main__":
    np.random.seed(1)  # noqa: NPY002  (healpy draws its skies from it)
    run_parts("inputs", false_alarms, averaged, low_resolution)
