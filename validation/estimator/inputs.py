"""Users' inputs at their real size, and the rate of false alarms."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.far import far_notes
from hybrid_likelihood.covariance.whitening import Whitening
from hybrid_likelihood.sphere.pixels.window import pixel_window
from validation.tools import cases
from validation.tools.cases import holed_planck_mask, holes, pixel_directions, real_hits
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import check_whitened_chi2

#: Settings that give a cap few bands or many.
CAP_SETTINGS: list[dict[str, Any]] = [
    {"fields": "T", "lmax": 160},
    {"fields": "T", "lmax": 160, "bins": 60},
    {"fields": "T", "lmax": 48},
    {"fields": "TQU", "lmax": 160, "qml": False},
]


def false_alarms(card: Scorecard, count: int = 1000) -> None:
    """Check how often a simulation of the fiducial on a cap is called far from the fiducial."""
    nside = 64
    for radius_deg in (10, 20, 37):
        mask = np.zeros(12 * nside**2)
        mask[healpy.query_disc(nside, [0.6, 0, 0.8], np.radians(radius_deg))] = 1
        for settings in CAP_SETTINGS:
            experiment = cases.experiment(mask, {"rms": 3}, nside=nside, **settings)
            operators = hl.precompute(experiment)
            n_alarms = 0
            for seed in range(count):
                estimate = operators.estimate(hl.simulate(experiment, seed=seed), check=False)
                if far_notes(estimate, operators.expected):
                    n_alarms += 1
            label = f"{radius_deg} degrees, {settings['fields']}, {len(operators.expected.ell)} bands"
            card.check(label, n_alarms / count, high=0.01)


def check_amplitudes(card: Scorecard, expected: hl.Estimate, vectors: np.ndarray) -> None:
    """Check the simulations' chi^2, and their mean amplitude in three ranges of multipoles."""
    count = len(vectors)
    whitening = Whitening.of(expected.covariance, expected.layout)
    whitened = whitening.whiten(vectors - expected.vector).reshape(count, -1)
    check_whitened_chi2(card, "  chi^2 / dof", whitened)
    for first, last in ((2, 256), (257, 512), (513, 600)):
        is_inside = (expected.ell >= first) & (expected.ell <= last)
        signal = np.where(is_inside, expected.vector, 0)
        template = whitening.whiten(signal[None]).ravel()
        amplitude = 1 + whitened.mean(axis=0) @ template / (template @ template)
        error = 1 / np.linalg.norm(template) / np.sqrt(count)
        card.check(f"  the amplitude at l = {first}-{last}", amplitude, 1 - 3 * error, 1 + 3 * error)


def averaged(card: Scorecard, count: int = 12) -> None:
    """Analyse at nside 256 the files of healpy's simulations at nside 2048, which have NaN under the mask."""
    fine_nside = 2048
    signal_lmax = 3071
    fwhm_arcmin = 7
    noise_rms = 400
    rng = np.random.default_rng(1)
    mask = holed_planck_mask(fine_nside, 2000, 0.2).astype(np.float32)
    hits = real_hits(fine_nside).astype(np.float32)
    transfer = healpy.gauss_beam(np.radians(fwhm_arcmin / 60), signal_lmax) * pixel_window(fine_nside, signal_lmax)

    vectors = []
    with tempfile.TemporaryDirectory() as folder:
        # The precompute reads only the file's header, so any values will do until the simulations replace them.
        path = Path(folder, "map.fits")
        healpy.write_map(path, mask, dtype=np.float32, column_units="uK")
        entry = {"file": str(path), "beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"rms": noise_rms, "hits": hits}}
        experiment = hl.Experiment.from_dict({"nside": 256, "lmax": 600, "mask": mask, "maps": [entry], "probes": 0})
        operators = hl.precompute(experiment)
        cl = experiment.fiducial["tt"][: signal_lmax + 1] * transfer**2
        for _ in range(count):
            sky = healpy.synfast(cl, fine_nside, lmax=signal_lmax)
            sky += noise_rms * np.sqrt(hits.mean() / hits) * rng.standard_normal(hits.size)
            healpy.write_map(path, np.where(mask, sky, np.nan), dtype=np.float32, column_units="uK", overwrite=True)
            vectors.append(operators.estimate(experiment.read_maps()).vector)

    card.note(f"It keeps {operators.metadata['fsky']:.1%} of the sky, of {mask.mean():.1%}")
    check_amplitudes(card, operators.expected, np.array(vectors))


def low_resolution(card: Scorecard) -> None:
    """Check how much sky the QML's low-resolution maps keep under 2000 small holes."""
    _, _, z = pixel_directions(512)
    is_off_the_plane = np.abs(z) > np.sin(np.radians(10))
    mask = holes(512, count=2000, seed=0, radius_deg=0.15) * is_off_the_plane
    for nside in (8, 16):
        entry = {"noise": {"rms": 1}, "low_resolution": {"nside": nside, "noise": {"rms": 1}}}
        with warnings.catch_warnings(action="ignore"):
            experiment = hl.Experiment.from_dict({"nside": 512, "lmax": 600, "mask": mask, "maps": [entry]})
        coarse_survey = experiment.analysis.low_resolution
        assert coarse_survey is not None
        sky_fraction = np.mean(coarse_survey.masks[0] > 0)
        card.check(f"The share kept at nside {nside}, of {mask.mean():.3f}", sky_fraction, low=0.9 * mask.mean())


if __name__ == "__main__":
    cases.seed_healpy(1)
    run_parts("inputs", false_alarms, averaged, low_resolution)
