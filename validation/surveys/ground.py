"""B modes on patches at 2 uK arcmin: calibration, the gain over NaMaster's purified estimate, and filtered maps."""

import resource
import time
from functools import partial

import healpy
import numpy as np
import scipy.stats

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.fiducial import camb_spectra
from hybrid_likelihood.spectra.theory import dl_factor
from validation.surveys.patch_bound import fisher_samples
from validation.surveys.purified import best_estimates
from validation.tools.cases import OUTPUT, data_folder, experiment, holed_cap
from validation.tools.scorecard import Scorecard, run_parts

NSIDE, LMAX, SKIES = 128, 201, 1000


def patch(mask, noise: dict, *, nside: int = NSIDE, lmax: int = LMAX, fwhm: float = 60, entry=None, **more):
    own = {"beam": {"fwhm_arcmin": fwhm}, "noise": {"polarisation": {"uK_arcmin": 2, **noise}}, **(entry or {})}
    settings = {"fields": "QU", "nside": nside, "lmax": lmax, "bins": 10, "mask": mask, "maps": [own]}
    return hl.Experiment.from_dict(settings | more)


def survey_maps(nside: int = NSIDE) -> tuple[np.ndarray, np.ndarray]:
    """The mask and the hits of the Simons Observatory's small-aperture survey."""
    names = ("mask_apodized_r7.fits", "nhits_SAT_r7.FITS")
    mask, hits = (healpy.ud_grade(healpy.read_map(data_folder() / "so_sat" / name), nside) for name in names)
    return mask * (hits > 0), hits


def tensor_bb(lmax: int) -> np.ndarray:
    """For r = 1."""
    return (camb_spectra({"r": 0.1, "nt": 0}, lmax)["bb"] - camb_spectra({}, lmax)["bb"])[: lmax + 1] / 0.1


def timed(card: Scorecard, made: hl.Experiment, seconds: float = 300) -> hl.Operators:
    start, used, operators = time.perf_counter(), time.process_time(), hl.precompute(made)
    card.note(f"{operators}; QML to l = {operators.metadata['qml_lmax']}; {operators.metadata['sampling']}")
    card.note(f"  notes: {operators.metadata['notes']}; {time.process_time() - used:.0f} s of processor time")
    card.check("  seconds", time.perf_counter() - start, high=seconds)
    card.check("  GiB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, high=8)
    return operators


def calibration(card: Scorecard, operators: hl.Operators, vectors: np.ndarray, truth: np.ndarray, most: float) -> None:
    """The precompute's own skies add 1 / their number to the variance of a mean."""
    expected, count = operators.expected, len(vectors)
    for kind in expected.layout.held:
        rows = expected.layout.rows[kind]
        pulls = ((vectors - truth) / np.sqrt(expected.covariance.diagonal()))[:, rows]
        ratios, error = (
            pulls.std(axis=0, ddof=1),
            np.sqrt(scipy.stats.kurtosis(pulls, fisher=False) - 1) / 2 / count**0.5,
        )
        mean = (vectors - truth)[:, rows].mean(axis=0)
        chi2 = mean @ np.linalg.solve(expected.covariance[rows, rows], mean)
        chance = scipy.stats.chi2.sf(chi2 / (1 / count + 1 / operators.metadata["sampling"]["skies"]), len(mean))
        card.note(
            f"  {kind.upper()}: biases of {np.abs(pulls.mean(axis=0)).max():.3f} sigma at most, +- {count**-0.5:.3f}"
        )
        card.check("    the probability of a larger chi^2 of the mean", chance, low=0.001)
        card.check("    scatter over the claim, rms over bands", np.sqrt(np.mean(ratios**2)), 1 - most, 1 + most)
        label = f"    by band it is {ratios.min():.3f} to {ratios.max():.3f}; past the target, in its errors, by"
        card.check(label, np.max((np.abs(ratios - 1) - most) / error), high=3)


def sigma_r(values: np.ndarray, slope: np.ndarray, used: np.ndarray) -> float:
    """From the skies' own covariance."""
    return float(slope[used] @ np.linalg.solve(np.cov(values[:, used].T), slope[used])) ** -0.5


def against_bound(card: Scorecard, made: hl.Experiment, expected: hl.Estimate, bb: np.ndarray) -> float:
    """The claimed error on the tensors in the bands above l = 30, over the least possible. All else is known."""
    ell = np.arange(len(bb))
    template = bb * (ell >= expected.edges[expected.edges > 30][0]) * (ell < expected.edges[-1])
    samples, slope = fisher_samples(made, template, 20), expected.mean({"ee": 0 * bb, "bb": template})
    ratio = float(np.sqrt(samples.mean() / (slope @ np.linalg.solve(expected.covariance, slope))))
    error = samples.std(ddof=1) / samples.mean() / 2 / np.sqrt(len(samples))
    card.note(
        f"  the Cramer-Rao bound on r is {samples.mean() ** -0.5:.3g}, and ours {ratio:.3f} +- {error:.3f} times that"
    )
    return ratio


def against_namaster(card: Scorecard, made: hl.Experiment, radii: tuple[float, ...], name: str) -> None:
    expected = (operators := timed(card, made)).expected
    sky, bb = (lambda k: hl.simulate(made, seed=7, index=k)), tensor_bb(3 * NSIDE - 1)
    vectors = np.array([operators.estimate(sky(k), check=False).vector for k in range(SKIES)])
    calibration(card, operators, vectors, expected.vector, 0.03)
    worst = min(
        (own.errors["bb"] / expected.errors["bb"][: len(own.ell)]).min() for own in expected.components.values()
    )
    card.check("  the least BB error of a component over the hybrid's", worst, low=1 - 1e-6)
    ours, used = vectors[:, expected.layout.rows["bb"]], expected.edges[:-1] > 30
    with_r = expected.fiducial | {"bb": expected.fiducial["bb"] + bb[: len(expected.fiducial["bb"])]}
    own_sigma = sigma_r(ours, expected.predict(with_r)["bb"] - expected.cl["bb"], used)
    theirs = best_estimates(made, expected.edges, radii, sky, SKIES)
    np.savez(OUTPUT / f"ground_{name}.npz", ours=ours, **{key: values for key, (_, values) in theirs.items()})
    ratios = ours.std(axis=0) / np.min([values.std(axis=0) for _, values in theirs.values()], axis=0)
    card.note(f"  BB scatter over that of NaMaster's best of {', '.join(theirs)}:\n    {ratios.round(3).tolist()}")
    card.check("  the largest of those", ratios.max(), high=1)
    best = min(sigma_r(values, one.response(bb) / dl_factor(expected.ell), used) for one, values in theirs.values())
    card.note(f"  sigma(r) from l > 30 is {own_sigma:.3g}, which is {own_sigma / best:.3f} times NaMaster's")
    over_bound = against_bound(card, made, expected, bb)
    card.require("  it is 10% below that, or within 2% of the bound", own_sigma < 0.9 * best or over_bound < 1.02)


def survey(card: Scorecard) -> None:
    mask, hits = survey_maps()
    against_namaster(card, patch(mask, {"hits": hits}), (2, 5, 10, 20), "survey")


def small(card: Scorecard) -> None:
    """A cap of 1% of the sky, with 12 holes of half a degree in radius."""
    against_namaster(card, patch(holed_cap(NSIDE, 0.01, 12, 0.5), {}), (1, 2, 3, 5), "small")


def caps(card: Scorecard) -> None:
    """The default bands of T on caps, and the cost of TQU on a thousandth of the sky."""
    for radius in (10, 20, 37):
        mask = holed_cap(32, (1 - np.cos(np.radians(radius))) / 2, 0)
        operators = hl.precompute(made := experiment(mask, "none", nside=32, lmax=80, fwhm_arcmin=180))
        found = np.array(
            [operators.estimate(hl.simulate(made, seed=1, index=k), check=False).vector for k in range(SKIES)]
        )
        card.note(f"A cap of {radius} degrees has the edges {operators.expected.edges[:5].tolist()} ...")
        card.check(
            "  the largest share of skies on which a band is negative", (found < 0).mean(axis=0).max(), high=0.01
        )
    timed(
        card,
        experiment(holed_cap(256, 0.001, 0), {"uK_arcmin": 2}, nside=256, lmax=512, fwhm_arcmin=30, fields="TQU"),
        np.inf,
    )


def without_low_m(values: np.ndarray, nside: int) -> np.ndarray:
    """Each ring of pixels less its Fourier modes below 6."""
    start, count = healpy.ringinfo(nside, np.arange(1, 4 * nside))[:2]
    out = np.empty(values.shape)
    for size in np.unique(count):
        pixels = start[count == size][:, None] + np.arange(size)
        out[..., pixels] = np.fft.irfft(np.fft.rfft(values[..., pixels]) * (np.arange(size // 2 + 1) >= 6), size)
    return out


def high_pass(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """What was observed, less all that it holds below l = 20 and part of what it holds below 30."""
    alm = healpy.map2alm_spin(values * observed, 2, lmax=30)
    low = [healpy.almxfl(own, np.cos(np.pi / 20 * (np.arange(31) - 20).clip(0)) ** 2) for own in alm]
    return values * observed - healpy.alm2map_spin(low, healpy.get_nside(observed), 2, 30)


def filters(card: Scorecard, nside: int = 64) -> None:
    """The skies are filtered here, and not by `simulate`."""
    mask, hits = survey_maps(nside)
    cases = {"m < 6": partial(without_low_m, nside=nside), "high-pass": partial(high_pass, observed=hits > 0)}
    for name, function in cases.items():
        card.note(f"Filter: {name}")
        plain = {"nside": nside, "lmax": 101, "fwhm": 120}
        made, before = (patch(mask, {"hits": hits}, **plain, entry=own) for own in ({"filter": function}, {}))
        operators = timed(card, made)

        def vectors(count: int, theory: dict, operators=operators, function=function, before=before) -> np.ndarray:
            skies = (function(hl.simulate(before, seed=count, index=k, theory=theory)) for k in range(count))
            return np.array([operators.estimate(sky, check=False).vector for sky in skies])

        calibration(card, operators, vectors(SKIES, made.fiducial), operators.expected.vector, 0.05)
        theory = made.fiducial | {"bb": made.fiducial["bb"] + 0.03 * tensor_bb(3 * nside - 1)}
        found = vectors(300, theory)
        bias = np.abs(found.mean(axis=0) - operators.expected.mean(theory)) / found.std(axis=0)
        card.check("  with r = 0.03, the largest bias in the skies' scatter, +- 0.06,", bias.max(), high=0.25)


if __name__ == "__main__":
    run_parts("ground", survey, small, caps, filters)
