"""B modes on patches at 2 uK arcmin: calibration, the gain over NaMaster's purified estimate, and filtered maps."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import healpy
import numpy as np
import scipy.stats

import hybrid_likelihood as hl
from benchmarks.timing import peak_bytes
from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from validation.surveys.patch_bound import fisher_samples
from validation.surveys.purified import best_results
from validation.tools import cases
from validation.tools.cases import OUTPUT, Spectra, data_folder, holed_cap, read_at_nside
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import band_power_vectors, rms, simulations, standard_deviations

NSIDE = 128
LMAX = 201
N_SIMULATIONS = 1000
#: The error on r is taken from the bands that start above this multipole.
R_LMIN = 30

MapFilter = Callable[[np.ndarray], np.ndarray]


def patch(
    mask: np.ndarray,
    hits: np.ndarray | None = None,
    *,
    nside: int = NSIDE,
    lmax: int = LMAX,
    fwhm_arcmin: float = 60,
    map_filter: MapFilter | None = None,
) -> hl.Experiment:
    """Return an experiment with one map of Q and U, whose noise is 2 uK arcmin at the mean hit count."""
    noise: dict[str, Any] = {"uK_arcmin": 2}
    if hits is not None:
        noise["hits"] = hits
    entry: dict[str, Any] = {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"polarisation": noise}}
    if map_filter is not None:
        entry["filter"] = map_filter
    settings = {"fields": "QU", "nside": nside, "lmax": lmax, "bins": 10, "mask": mask, "maps": [entry]}
    return hl.Experiment.from_dict(settings)


def survey_maps(nside: int = NSIDE) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask and the hits of the Simons Observatory's small-aperture survey."""
    mask = read_at_nside(data_folder() / "so_sat/mask_apodized_r7.fits", nside)
    hits = read_at_nside(data_folder() / "so_sat/nhits_SAT_r7.FITS", nside)
    return mask * (hits > 0), hits


def tensor_bb(lmax: int) -> np.ndarray:
    """Return the BB of tensors with r = 1 and no tilt."""
    lensing = camb_spectra({}, lmax)["bb"]
    with_tensors = camb_spectra({"r": 0.1, "nt": 0}, lmax)["bb"]
    return (with_tensors - lensing)[: lmax + 1] / 0.1


def timed_precompute(card: Scorecard, experiment: hl.Experiment, max_seconds: float = 300) -> hl.Operators:
    start = time.perf_counter()
    processor_start = time.process_time()
    operators = hl.precompute(experiment)
    metadata = operators.metadata
    card.note(f"{operators}; QML to l = {metadata['qml_lmax']}; {metadata['sampling']}")
    card.note(f"  notes: {metadata['notes']}; {time.process_time() - processor_start:.0f} s of processor time")
    card.check("  seconds", time.perf_counter() - start, high=max_seconds)
    card.check("  GiB", peak_bytes() / 2**30, high=8)
    return operators


def check_calibration(card: Scorecard, operators: hl.Operators, vectors: np.ndarray, tolerance: float) -> None:
    """Check each spectrum's mean over simulations of the fiducial, and its scatter over the claimed error."""
    expected = operators.expected
    count = len(vectors)
    # The expected mean comes from the precompute's own simulations, and so has an error too.
    variance_of_mean = 1 / count + 1 / operators.metadata["sampling"]["skies"]
    for kind in expected.layout.held:
        rows = expected.layout.rows[kind]
        covariance = expected.covariance[rows, rows]
        residuals = (vectors - expected.vector)[:, rows]
        pulls = residuals / standard_deviations(covariance)

        largest_bias = np.abs(pulls.mean(axis=0)).max()
        card.note(f"  {kind.upper()}: biases of {largest_bias:.3f} sigma at most, +- {1 / np.sqrt(count):.3f}")
        mean = residuals.mean(axis=0)
        chi2 = mean @ np.linalg.solve(covariance, mean) / variance_of_mean
        card.check("    the probability of a larger chi^2 of the mean", scipy.stats.chi2.sf(chi2, len(mean)), low=0.001)

        scatters = pulls.std(axis=0, ddof=1)
        card.check("    scatter over the claim, rms over bands", rms(scatters), 1 - tolerance, 1 + tolerance)
        scatter_errors = np.sqrt((scipy.stats.kurtosis(pulls, fisher=False) - 1) / (4 * count))
        excess = (np.abs(scatters - 1) - tolerance) / scatter_errors
        label = f"    by band it is {scatters.min():.3f} to {scatters.max():.3f}; past the target, in its errors, by"
        card.check(label, excess.max(), high=3)


def check_against_components(card: Scorecard, expected: hl.Estimate) -> None:
    least_ratios = []
    for component in expected.components.values():
        bands = np.searchsorted(expected.ell, component.ell)  # a compensated weight lacks the lowest
        hybrid_errors = expected.errors["bb"][bands]
        least_ratios.append(np.min(component.errors["bb"] / hybrid_errors))
    card.check("  the least BB error of a component over the hybrid's", min(least_ratios), low=1 - 1e-6)


def sigma_r(band_powers: np.ndarray, slope: np.ndarray, edges: np.ndarray) -> float:
    """Return the error on r, from the simulations' own covariance and the band powers' derivative by r."""
    is_used = edges[:-1] > R_LMIN
    covariance = np.cov(band_powers[:, is_used].T)
    information = slope[is_used] @ np.linalg.solve(covariance, slope[is_used])
    return float(1 / np.sqrt(information))


def compare_with_bound(card: Scorecard, experiment: hl.Experiment, expected: hl.Estimate, tensor: np.ndarray) -> float:
    """Return the claimed error on r over the least possible one, when all else is known."""
    first = expected.edges[expected.edges > R_LMIN][0]
    used = slice(first, expected.edges[-1])
    template = np.zeros_like(tensor)
    template[used] = tensor[used]
    slope = expected.mean({"ee": np.zeros_like(tensor), "bb": template})
    our_information = slope @ np.linalg.solve(expected.covariance, slope)

    samples = fisher_samples(experiment, template, 20)
    bound = 1 / np.sqrt(samples.mean())
    relative_error = samples.std(ddof=1) / samples.mean() / 2 / np.sqrt(len(samples))
    ratio = float(np.sqrt(samples.mean() / our_information))
    card.note(f"  the Cramer-Rao bound on r is {bound:.3g}, and ours {ratio:.3f} +- {relative_error:.3f} times that")
    return ratio


def compare_with_namaster(card: Scorecard, name: str, experiment: hl.Experiment, radii_deg: Sequence[float]) -> None:
    """Check our BB, and compare its scatter with that of NaMaster's best tapers on the same simulations."""
    operators = timed_precompute(card, experiment)
    expected = operators.expected
    vectors = band_power_vectors(operators, simulations(experiment, N_SIMULATIONS, seed=7))
    check_calibration(card, operators, vectors, tolerance=0.03)
    check_against_components(card, expected)

    our_bb = vectors[:, expected.layout.rows["bb"]]
    results = best_results(experiment, expected.edges, radii_deg, simulations(experiment, N_SIMULATIONS, seed=7))
    their_bb: dict[str, Any] = {weight: result.band_powers for weight, result in results.items()}
    np.savez(OUTPUT / f"ground_{name}.npz", ours=our_bb, **their_bb)
    their_least_scatter = np.min([band_powers.std(axis=0) for band_powers in their_bb.values()], axis=0)
    ratios = our_bb.std(axis=0) / their_least_scatter
    card.note(f"  BB scatter over that of NaMaster's best of {', '.join(results)}:\n    {ratios.round(3).tolist()}")
    card.check("  the largest of those", ratios.max(), high=1)

    tensor = tensor_bb(3 * experiment.nside - 1)
    lensing = expected.fiducial["bb"]
    with_tensors = expected.fiducial | {"bb": lensing + tensor[: len(lensing)]}
    our_sigma = sigma_r(our_bb, expected.predict(with_tensors)["bb"] - expected.cl["bb"], expected.edges)
    their_sigma = min(
        sigma_r(result.band_powers, result.estimator.response(tensor), expected.edges) for result in results.values()
    )
    gain = our_sigma / their_sigma
    card.note(f"  sigma(r) from l > {R_LMIN} is {our_sigma:.3g}, which is {gain:.3f} times NaMaster's")
    over_bound = compare_with_bound(card, experiment, expected, tensor)
    card.require("  it is 10% below that, or within 2% of the bound", gain < 0.9 or over_bound < 1.02)


def survey(card: Scorecard) -> None:
    """Check the Simons Observatory's patch, with its uneven depth."""
    mask, hits = survey_maps()
    compare_with_namaster(card, "survey", patch(mask, hits), radii_deg=(2, 5, 10, 20))


def small(card: Scorecard) -> None:
    """Check a cap of 1% of the sky, with 12 holes of half a degree in radius."""
    mask = holed_cap(NSIDE, fsky=0.01, holes=12, radius_deg=0.5)
    compare_with_namaster(card, "small", patch(mask), radii_deg=(1, 2, 3, 5))


def wide(card: Scorecard) -> None:
    """Check the 62% of the sky that a telescope in Chile sees between the declinations -60 and 22 degrees."""
    to_equatorial = healpy.Rotator(coord="GC")
    declinations = np.degrees(np.arcsin(to_equatorial(*cases.pixel_directions(NSIDE))[2]))
    mask = 1.0 * (declinations > -60) * (declinations < 22)
    compare_with_namaster(card, "wide", patch(mask), radii_deg=(5, 10, 20))


def caps(card: Scorecard) -> None:
    """Check the default bands of T on caps, and the cost of TQU on a thousandth of the sky."""
    for radius_deg in (10, 20, 37):
        mask = holed_cap(32, fsky=(1 - np.cos(np.radians(radius_deg))) / 2, holes=0)
        experiment = cases.experiment(mask, "none", nside=32, lmax=80, fwhm_arcmin=180)
        operators = hl.precompute(experiment)
        vectors = band_power_vectors(operators, simulations(experiment, N_SIMULATIONS, seed=1))
        card.note(f"A cap of {radius_deg} degrees has the edges {operators.expected.edges[:5].tolist()} ...")
        negative_shares = np.mean(vectors < 0, axis=0)
        card.check("  the largest share of skies on which a band is negative", negative_shares.max(), high=0.01)

    mask = holed_cap(256, fsky=0.001, holes=0)
    tiny = cases.experiment(mask, {"uK_arcmin": 2}, nside=256, lmax=512, fwhm_arcmin=30, fields="TQU")
    timed_precompute(card, tiny, max_seconds=np.inf)


def without_low_m(values: np.ndarray, nside: int) -> np.ndarray:
    """Remove the Fourier modes m < 6 from each ring of pixels."""
    ring_starts, ring_lengths, *_ = healpy.ringinfo(nside, np.arange(1, 4 * nside))
    filtered = np.empty(values.shape)
    for length in np.unique(ring_lengths):
        pixels = ring_starts[ring_lengths == length][:, None] + np.arange(length)
        modes = np.fft.rfft(values[..., pixels])
        modes[..., :6] = 0
        filtered[..., pixels] = np.fft.irfft(modes, length)
    return filtered


def high_pass(values: np.ndarray, is_observed: np.ndarray) -> np.ndarray:
    """Remove from the observed Q and U all that they hold below l = 20, and a falling share up to l = 30."""
    lmax = 30
    observed_values = values * is_observed
    above_20 = np.maximum(np.arange(lmax + 1) - 20, 0)
    removed_share = np.cos(np.pi / 20 * above_20) ** 2
    low_alm = [healpy.almxfl(alm, removed_share) for alm in healpy.map2alm_spin(observed_values, 2, lmax=lmax)]
    return observed_values - healpy.alm2map_spin(low_alm, healpy.get_nside(is_observed), 2, lmax)


def check_filter(card: Scorecard, mask: np.ndarray, hits: np.ndarray, map_filter: MapFilter) -> None:
    """Check a filtered map, at the fiducial and with tensors. The maps are filtered here, and not by `simulate`."""
    nside = healpy.get_nside(mask)
    filtered = patch(mask, hits, nside=nside, lmax=101, fwhm_arcmin=120, map_filter=map_filter)
    unfiltered = patch(mask, hits, nside=nside, lmax=101, fwhm_arcmin=120)
    operators = timed_precompute(card, filtered)

    def filtered_band_powers(theory: Spectra, count: int, seed: int) -> np.ndarray:
        maps = (map_filter(sky) for sky in simulations(unfiltered, count, seed, theory=theory))
        return band_power_vectors(operators, maps)

    fiducial = filtered.fiducial
    check_calibration(card, operators, filtered_band_powers(fiducial, N_SIMULATIONS, seed=1000), tolerance=0.05)

    with_tensors = fiducial | {"bb": fiducial["bb"] + 0.03 * tensor_bb(3 * nside - 1)}
    vectors = filtered_band_powers(with_tensors, count=300, seed=300)
    biases = np.abs(vectors.mean(axis=0) - operators.expected.mean(with_tensors)) / vectors.std(axis=0)
    card.check("  with r = 0.03, the largest bias in the skies' scatter, +- 0.06,", biases.max(), high=0.25)


def filters(card: Scorecard, nside: int = 64) -> None:
    """Check two map-makers' filters on the Simons Observatory's patch."""
    mask, hits = survey_maps(nside)
    map_filters = {"m < 6": partial(without_low_m, nside=nside), "high-pass": partial(high_pass, is_observed=hits > 0)}
    for name, map_filter in map_filters.items():
        card.note(f"Filter: {name}")
        check_filter(card, mask, hits, map_filter)


if __name__ == "__main__":
    run_parts("ground", survey, small, wide, caps, filters)
