"""Set-ups in which an analytic covariance or mean goes wrong, with default settings. Give names to run only those."""

import sys
import time

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.iteration import iterated
from hybrid_likelihood.forecasting.derivatives import STEPS, derivative
from hybrid_likelihood.sphere.pixels.window import pixel_window
from hybrid_likelihood.validation.checks import assess
from validation.estimator.channels import holes
from validation.tools.cases import data_folder, experiment, holed_cap, operators_for, planck_mask
from validation.tools.scorecard import Scorecard

LCDM = ("ombh2", "omch2", "H0", "tau", "logA", "ns")


def real_hits(nside: int) -> np.ndarray:
    """Those of one of Planck's 143 GHz detectors."""
    return healpy.ud_grade(healpy.read_map(min(data_folder().glob("planck_instrument/polmoments_*_hits.fits"))), nside)


def holed_planck_mask(nside: int, count: int = 1000, radius_deg: float = 0.25) -> np.ndarray:
    return healpy.ud_grade(healpy.read_map(planck_mask()), nside) * holes(nside, count, 0, radius_deg)


def source_holes(fields: str, lmax: int) -> hl.Experiment:
    noise = {"rms": 3, "hits": real_hits(512)}
    noise = noise if fields == "T" else {"polarisation": noise}
    return experiment(holed_planck_mask(512), noise, nside=512, lmax=lmax, fwhm_arcmin=20, fields=fields)


def summarise(card: Scorecard, name: str, rows, metadata) -> None:
    check = metadata["self_check"] or {"probes": 0}
    card.note(f"{name}: {metadata['probes']} probes, and {check['probes']} to check")
    for row in rows:
        if row.check in ("amplitude", "tilt", "amplitude_bias"):
            card.note(f"  {row.spectrum.upper()} {row.check}: {row.value:.3f} +- {row.error:.3f}")
    scatter = [row.value for row in rows if row.check == "scatter" and row.lmin > 10]
    card.note(f"  bands above l = 10: {min(scatter):.3f}-{max(scatter):.3f}")
    card.check("  chi^2 / dof", rows[-1].value, 0.98 - 3 * rows[-1].error, 1.02 + 3 * rows[-1].error)
    failed = [f"{r.check} {r.spectrum} {r.lmin}-{r.lmax}: {r.value:.3f}" for r in rows if r.passed is False]
    card.require(f"  failed checks: {failed}", not failed)


def lcdm_slopes(expected: hl.Estimate) -> np.ndarray:
    """The derivatives of the band powers, (parameters, rows)."""
    return np.array([expected.mean(derivative(name, STEPS[name], {}, expected.windows.lmax)) for name in LCDM])


def lcdm(card: Scorecard, expected: hl.Estimate, vectors: np.ndarray) -> None:
    """The scatter of the six parameters' best fits, with the spectrum linear in them, over their claimed widths."""
    slopes = lcdm_slopes(expected)
    weighted = np.linalg.solve(expected.covariance, slopes.T)
    covariance = np.linalg.inv(slopes @ weighted)
    pulls = (vectors - expected.vector) @ weighted @ covariance / np.sqrt(covariance.diagonal())
    for name, own in zip(LCDM, pulls.T, strict=True):
        card.check(f"  {name}: bias {own.mean():.2f} widths; scatter over the width", own.std(), 0.95, 1.05)


def simulated(card: Scorecard, name: str, made: hl.Experiment, count: int) -> None:
    start, operators = time.perf_counter(), operators_for(name, made)
    card.note(f"Precomputed or loaded in {time.perf_counter() - start:.0f} s")
    report = hl.validate(made, operators, count=count, seed=1)
    summarise(card, name, report.rows, operators.metadata)
    if name == "holes_T":
        lcdm(card, operators.expected, report.band_powers.vectors)


def independent(card: Scorecard, name: str, operators: hl.Operators, draw, count: int, truth=None) -> None:
    """On skies that healpy makes. With a `truth`, about the mean that it predicts."""
    expected = operators.expected
    vectors = np.array([operators.estimate(draw(), check=False).vector for _ in range(count)])
    shift = 0 if truth is None else expected.mean(truth) - expected.vector
    summarise(card, name, assess(expected, vectors - shift), operators.metadata)


def smoothed_noise(card: Scorecard, name: str, nside: int = 256, count: int = 600) -> None:
    """Two half missions with `noise: auto`, whose uneven white noise was smoothed by the beam."""
    fwhm_arcmin, hits, top, rng = 7680 / nside, real_hits(nside), 3 * nside - 1, np.random.default_rng(1)
    keys = {"nside": nside, "lmax": 2 * nside - 12, "mask": healpy.ud_grade(healpy.read_map(planck_mask()), nside)}
    beam = healpy.gauss_beam(np.radians(fwhm_arcmin / 60), top)
    cl = hl.Experiment.from_dict({**keys, "maps": [{}]}).fiducial["tt"] * (beam * pixel_window(nside, top)) ** 2

    def draw():
        sky, rms = healpy.synalm(cl), 100 * np.sqrt(hits.mean() / hits)
        noises = (healpy.map2alm(rms * rng.standard_normal(hits.size), iter=0) for _ in range(2))
        return [healpy.alm2map(sky + healpy.almxfl(noise, beam), nside) for noise in noises]

    entry = {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"auto": True, "hits": hits}}
    made = hl.Experiment.from_dict({**keys, "maps": [{**entry, "file": sky} for sky in draw()]})
    independent(card, name, hl.precompute(made), draw, count)


def averaged_down(card: Scorecard, name: str, count: int = 1000) -> None:
    """A beamless map of nside 128, averaged down to 32, with the setting that the warning of aliasing names."""
    keys = {"lmax": 64, "mask": {"galactic_cut_deg": 10}, "maps": [{}]}
    cl = hl.Experiment.from_dict({**keys, "nside": 128}).fiducial["tt"] * pixel_window(128, 383) ** 2
    operators = hl.precompute(hl.Experiment.from_dict({**keys, "nside": 32, "averaged_from": 128}))
    independent(card, name, operators, lambda: healpy.ud_grade(healpy.synfast(cl, 128), 32), count)


def steep_sky(card: Scorecard, name: str, count: int = 1000) -> None:
    """A sky that falls as l^-3.5, iterated from the default fiducial on one realisation."""
    made, ell = experiment(10, "none", nside=64, lmax=128, fwhm_arcmin=120), np.arange(192.0)
    truth = {"tt": np.r_[0, 0, 1e5 * ell[2:] ** -3.5]}
    operators = iterated(made, hl.precompute(made), hl.simulate(made, seed=2, theory=truth), None)
    skies = (hl.simulate(made, seed=3, index=k, theory=truth) for k in range(count))
    residuals = [operators.estimate(sky, check=False).vector - operators.expected.mean(truth) for sky in skies]
    chi2 = np.mean(np.linalg.solve(operators.expected.covariance, np.transpose(residuals)).T * residuals)
    # The fiducial is fitted to one sky, so each of its few knots is itself uncertain by some 5%.
    card.check(f"{name}: chi^2 / dof", chi2, 0.85, 1.15)


def speckled(nside: int = 1024) -> hl.Experiment:
    weight = np.random.default_rng(0).uniform(0.1, 1, 12 * nside**2)
    keys = {"qml": False, "weights": [{"file": weight}], "fiducial": {"tt": np.ones(3 * nside)}, "bins": 10}
    return experiment(10, "none", nside=nside, lmax=600, fwhm_arcmin=0, signal_lmax=3 * nside - 1, **keys)


def small_cap(**more) -> hl.Experiment:
    return experiment(holed_cap(256, 0.01, 0), {"rms": 3}, nside=256, lmax=512, fwhm_arcmin=30, **more)


SIMULATED = {
    "holes_T": (lambda: source_holes("T", 1000), 1000),
    "holes_QU": (lambda: source_holes("QU", 700), 400),
    "wide_beam": (lambda: experiment("none", "none", nside=32, lmax=64, fwhm_arcmin=450), 2000),
    "small_cap": (small_cap, 1000),
    "small_cap_one_weight": (lambda: small_cap(qml=False, weights=["equal"]), 1000),
    "speckled_weight": (speckled, 60),
}
OTHERS = {part.__name__: part for part in (smoothed_noise, averaged_down, steep_sky)}

if __name__ == "__main__":
    chosen = sys.argv[1:] or [*SIMULATED, *OTHERS]
    scorecard = Scorecard("_".join(["hard_cases", *sys.argv[1:]]))
    for case in chosen:
        np.random.seed(1)  # noqa: NPY002  (healpy draws its skies from it)
        if case in SIMULATED:
            simulated(scorecard, case, SIMULATED[case][0](), SIMULATED[case][1])
        else:
            OTHERS[case](scorecard, case)
    scorecard.finish()
