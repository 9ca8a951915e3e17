"""Set-ups in which an analytic covariance or mean goes wrong, with default settings. Give names to run only those."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.iteration import iterate_fiducial
from hybrid_likelihood.sphere.pixels.window import pixel_window
from hybrid_likelihood.validation.checks import Row, assess
from validation.tools import cases
from validation.tools.cases import holed_cap, holed_planck_mask, operators_for, planck_mask, read_at_nside, real_hits
from validation.tools.cosmology import LCDM, lcdm_slopes
from validation.tools.scorecard import Scorecard, chosen_names
from validation.tools.statistics import band_power_vectors, chi2_per_dof, simulations, standard_deviations


def summarise(card: Scorecard, name: str, rows: Sequence[Row], metadata: Mapping[str, Any]) -> None:
    """Report the checks of a set of simulations. The last row is their chi^2."""
    self_check = metadata["self_check"] or {"probes": 0}
    card.note(f"{name}: {metadata['probes']} probes, and {self_check['probes']} to check")
    for row in rows:
        if row.check in ("amplitude", "tilt", "amplitude_bias"):
            card.note(f"  {row.spectrum.upper()} {row.check}: {row.value:.3f} +- {row.error:.3f}")
    scatters = [row.value for row in rows if row.check == "scatter" and row.lmin > 10]
    card.note(f"  bands above l = 10: {min(scatters):.3f}-{max(scatters):.3f}")
    chi2 = rows[-1]
    card.check("  chi^2 / dof", chi2.value, 0.98 - 3 * chi2.error, 1.02 + 3 * chi2.error)
    failed_rows = [row for row in rows if row.passed is False]
    failures = [f"{row.check} {row.spectrum} {row.lmin}-{row.lmax}: {row.value:.3f}" for row in failed_rows]
    card.require(f"  failed checks: {failures}", not failures)


def check_lcdm_fits(card: Scorecard, expected: hl.Estimate, vectors: np.ndarray) -> None:
    """Check the scatter of the six parameters' best fits against their claimed widths, for a linearised spectrum."""
    slopes = lcdm_slopes(expected)
    weighted_slopes = np.linalg.solve(expected.covariance, slopes.T)
    parameter_covariance = np.linalg.inv(slopes @ weighted_slopes)
    shifts = (vectors - expected.vector) @ weighted_slopes @ parameter_covariance
    all_pulls = shifts / standard_deviations(parameter_covariance)
    for name, pulls in zip(LCDM, all_pulls.T, strict=True):
        card.check(f"  {name}: bias {pulls.mean():.2f} widths; scatter over the width", pulls.std(), 0.95, 1.05)


def check_our_simulations(card: Scorecard, name: str, experiment: hl.Experiment, count: int) -> None:
    """Judge an experiment on the package's own simulations."""
    start = time.perf_counter()
    operators = operators_for(name, experiment)
    card.note(f"Precomputed or loaded in {time.perf_counter() - start:.0f} s")
    report = hl.validate(experiment, operators, count=count, seed=1)
    summarise(card, name, report.rows, operators.metadata)
    if name == "holes_T":
        check_lcdm_fits(card, operators.expected, report.band_powers.vectors)


def check_healpy_simulations(card: Scorecard, name: str, operators: hl.Operators, maps: Iterable[Any]) -> None:
    """Judge the operators on maps that were made without the package."""
    vectors = band_power_vectors(operators, maps)
    summarise(card, name, assess(operators.expected, vectors), operators.metadata)


def smoothed_noise(card: Scorecard, nside: int = 256, count: int = 600) -> None:
    """Check two half missions with `noise: auto`, whose uneven white noise was smoothed by the beam.

    Each follows the hits of another detector, and the noise dominates above l = 250.
    """
    rng = np.random.default_rng(1)
    fwhm_arcmin = 40 * 256 / nside
    signal_lmax = 3 * nside - 1
    hit_maps = [read_at_nside(path, nside) for path in cases.planck_hits_files()]
    mask = read_at_nside(planck_mask(), nside)
    settings = {"nside": nside, "lmax": 2 * nside - 12, "signal_lmax": signal_lmax, "mask": mask}
    beam = healpy.gauss_beam(np.radians(fwhm_arcmin / 60), signal_lmax)
    fiducial = hl.Experiment.from_dict({**settings, "maps": [{}]}).fiducial
    cl = fiducial["tt"] * (beam * pixel_window(nside, signal_lmax)) ** 2

    def draw_half_missions() -> list[np.ndarray]:
        signal_alm = healpy.synalm(cl)
        maps = []
        for hits in hit_maps:
            white_noise = 160 * np.sqrt(hits.mean() / hits) * rng.standard_normal(hits.size)
            noise_alm = healpy.map2alm(white_noise, iter=0)
            maps.append(healpy.alm2map(signal_alm + healpy.almxfl(noise_alm, beam), nside))
        return maps

    entries = [
        {"file": half_mission, "beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"auto": True, "hits": hits}}
        for half_mission, hits in zip(draw_half_missions(), hit_maps, strict=True)
    ]
    operators = hl.precompute(hl.Experiment.from_dict({**settings, "maps": entries}))
    check_healpy_simulations(card, "smoothed_noise", operators, (draw_half_missions() for _ in range(count)))


def averaged_down(card: Scorecard, count: int = 1000) -> None:
    """Check a beamless map that was averaged from nside 128 to 32, with the setting that describes its aliasing."""
    fine_nside = 128
    nside = 32
    settings = {"lmax": 64, "mask": {"galactic_cut_deg": 10}, "maps": [{}]}
    fiducial = hl.Experiment.from_dict({**settings, "nside": fine_nside}).fiducial
    cl = fiducial["tt"] * pixel_window(fine_nside, 3 * fine_nside - 1) ** 2
    operators = hl.precompute(hl.Experiment.from_dict({**settings, "nside": nside, "averaged_from": fine_nside}))
    maps = (healpy.ud_grade(healpy.synfast(cl, fine_nside), nside) for _ in range(count))
    check_healpy_simulations(card, "averaged_down", operators, maps)


def steep_sky(card: Scorecard, count: int = 1000) -> None:
    """Check a sky that falls as l^-3.5, after iterating from the default fiducial on one realisation."""
    experiment = cases.experiment(10, "none", nside=64, lmax=128, fwhm_arcmin=120)
    cl = np.zeros(3 * 64)
    cl[2:] = 1e5 * np.arange(2.0, len(cl)) ** -3.5
    truth = {"tt": cl}
    sky = hl.simulate(experiment, seed=2, theory=truth)
    operators = iterate_fiducial(experiment, hl.precompute(experiment), sky, None)

    expected = operators.expected
    vectors = band_power_vectors(operators, simulations(experiment, count, seed=3, theory=truth))
    chi2 = chi2_per_dof(vectors - expected.mean(truth), expected.covariance)
    # The fiducial is fitted to one sky, so each of its few knots is itself uncertain by some 5%.
    card.check("steep_sky: chi^2 / dof", chi2, 0.85, 1.15)


def source_holes(fields: str, lmax: int) -> hl.Experiment:
    """Return an experiment with Planck's mask, a thousand small holes, and real hit counts."""
    noise: dict[str, Any] = {"rms": 3, "hits": real_hits(512)}
    if fields != "T":
        noise = {"polarisation": noise}
    return cases.experiment(holed_planck_mask(512), noise, nside=512, lmax=lmax, fwhm_arcmin=20, fields=fields)


def wide_beam() -> hl.Experiment:
    return cases.experiment("none", "none", nside=32, lmax=64, fwhm_arcmin=450)


def small_cap(**more: Any) -> hl.Experiment:
    mask = holed_cap(256, fsky=0.01, holes=0)
    return cases.experiment(mask, {"rms": 3}, nside=256, lmax=512, fwhm_arcmin=30, **more)


def speckled_weight(nside: int = 1024) -> hl.Experiment:
    """Return an experiment with a white sky, whose weight is random from pixel to pixel."""
    weight = np.random.default_rng(0).uniform(0.1, 1, 12 * nside**2)
    return cases.experiment(
        10,
        "none",
        nside=nside,
        lmax=600,
        fwhm_arcmin=0,
        signal_lmax=3 * nside - 1,
        qml=False,
        weights=[{"file": weight}],
        fiducial={"tt": np.ones(3 * nside)},
        bins=10,
    )


#: The cases that `hl.validate` can judge: a function that makes the experiment, and the number of simulations.
PLAIN_CASES: dict[str, tuple[Callable[[], hl.Experiment], int]] = {
    "holes_T": (lambda: source_holes("T", 1000), 1000),
    "holes_QU": (lambda: source_holes("QU", 700), 400),
    "wide_beam": (wide_beam, 2000),
    "small_cap": (small_cap, 1000),
    "small_cap_one_weight": (lambda: small_cap(qml=False, weights=["equal"]), 1000),
    "speckled_weight": (speckled_weight, 60),
}
#: The cases that make their own simulations.
SPECIAL_CASES: dict[str, Callable[[Scorecard], None]] = {
    "smoothed_noise": smoothed_noise,
    "averaged_down": averaged_down,
    "steep_sky": steep_sky,
}


def main() -> None:
    names = chosen_names([*PLAIN_CASES, *SPECIAL_CASES])
    card = Scorecard("_".join(["hard_cases", *sys.argv[1:]]))
    for name in names:
        cases.seed_healpy(1)
        if name in PLAIN_CASES:
            make_experiment, count = PLAIN_CASES[name]
            check_our_simulations(card, name, make_experiment(), count)
        else:
            SPECIAL_CASES[name](card)
    card.finish()


if __name__ == "__main__":
    main()
