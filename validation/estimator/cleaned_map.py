"""Many frequencies with dust and synchrotron, against their cleaned map and against their dense pixel likelihood."""

from typing import Any

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from tests.experiments import litebird
from tests.oracles import multi_frequency
from validation.surveys.ground import survey_maps, tensor_bb
from validation.tools.cases import Spectra, data_folder, planck_mask, read_at_nside
from validation.tools.scorecard import Scorecard, run_parts

#: The foregrounds' free parameters, each with its component, its fiducial value and the step of its derivative.
FOREGROUND_STEPS = {
    "A_dust_ee": ("dust", 300, 3),
    "A_dust_bb": ("dust", 160, 2),
    "alpha_dust_ee": ("dust", -0.42, 0.01),
    "alpha_dust_bb": ("dust", -0.42, 0.01),
    "beta_dust": ("dust", 1.59, 1e-5),
    "A_sync_ee": ("synchrotron", 20, 0.2),
    "A_sync_bb": ("synchrotron", 5, 0.05),
    "alpha_sync_ee": ("synchrotron", -0.6, 0.01),
    "alpha_sync_bb": ("synchrotron", -0.6, 0.01),
    "beta_sync": ("synchrotron", -3.1, 1e-4),
}


def r_and_tau_slopes(lmax: int) -> list[Spectra]:
    """Return dC_l/dr, and dC_l/dtau at a fixed A_s exp(-2 tau), up to lmax."""
    step = 0.002
    above, below = (
        camb_spectra({"tau": 0.0543 + change, "As": 2.1e-9 * np.exp(2 * change)}, lmax)["ee"][: lmax + 1]
        for change in (step, -step)
    )
    return [{"bb": tensor_bb(lmax)}, {"ee": (above - below) / (2 * step)}]


def check_ratios(card: Scorecard, label: str, errors: np.ndarray, best_errors: np.ndarray) -> None:
    for name, error, best_error in zip(("r", "tau"), errors, best_errors, strict=True):
        card.check(f"{label}: sigma({name}) is {error:.3g}; the ratio", error / best_error, 0.95, 1.05)


def compare_with_cleaned_map(card: Scorecard, label: str, sky: dict[str, Any], **noise: Any) -> None:
    """Compare the errors from 3, 6 and 15 bands with those from their cleaned map."""
    slopes = r_and_tau_slopes(sky["lmax"])
    for nbands in litebird.SUBSETS:
        maps = litebird.maps(nbands, **noise)
        settings = litebird.small_settings(maps=maps, signal_lmax=3 * sky["nside"] - 1, **sky)
        experiments = hl.Experiment.from_dict(settings), multi_frequency.cleaned_experiment(settings)
        errors = [litebird.cmb_errors(hl.precompute(experiment).expected, slopes) for experiment in experiments]
        check_ratios(card, f"{label}, {nbands} bands, over the cleaned map", *errors)


def galactic_cut(card: Scorecard) -> None:
    compare_with_cleaned_map(card, "A cut of 20 degrees", {"nside": 16, "lmax": 32})


def planck(card: Scorecard) -> None:
    compare_with_cleaned_map(
        card, "Planck's mask", {"nside": 16, "lmax": 32, "mask": read_at_nside(planck_mask(16), 16)}
    )


def ground_patch(card: Scorecard) -> None:
    mask, hits = survey_maps(32)
    compare_with_cleaned_map(card, "The ground patch", {"nside": 32, "lmax": 61, "bins": 10, "mask": mask}, hits=hits)


def pixel_likelihood(card: Scorecard) -> None:
    """Compare the Fisher errors with those of all the pixels, with the foregrounds known and with them free."""
    latitudes = healpy.pix2ang(8, np.arange(768), lonlat=True)[1]
    mask = 1.0 * (np.abs(latitudes) > 20)
    for nbands in litebird.SUBSETS:
        settings = litebird.small_settings(maps=litebird.maps(nbands), mask=mask)
        expected = hl.precompute(hl.Experiment.from_dict(settings)).expected
        cmb_slopes = [litebird.in_every_pair(expected, slope) for slope in r_and_tau_slopes(settings["lmax"])]
        slopes = cmb_slopes + multi_frequency.foreground_slopes(settings, FOREGROUND_STEPS)
        ours = litebird.fisher_matrix(expected, slopes)
        dense = multi_frequency.pixel_fisher_matrix(settings, np.flatnonzero(mask), slopes)
        for label, count in ("known", 2), ("free", len(slopes)):
            errors = [np.sqrt(np.linalg.inv(fisher[:count, :count]).diagonal()) for fisher in (ours, dense)]
            check_ratios(card, f"{nbands} bands, foregrounds {label}, over the pixels", errors[0][:2], errors[1][:2])
        card.note(f"  the foregrounds' own errors, over the pixels': {np.round(errors[0][2:] / errors[1][2:], 2)}")


def pysm_patterns(lmax: int) -> dict[str, np.ndarray]:
    """Return the a_lm of PySM's dust at 280 GHz and of its synchrotron at 27 GHz, in Galactic coordinates."""
    patterns = {}
    for component, ghz in ("dust", "280"), ("synchrotron", "027"):
        q, u = healpy.read_map(data_folder() / f"so_sat/map_d1s1_equ_{ghz}ghz_r7_uKcmb_qu.fits", field=None)
        patterns[component] = healpy.Rotator(coord="CG").rotate_alm(healpy.map2alm([0 * q, q, u], lmax=lmax))
    return patterns


def spectral_shapes(ghz: np.ndarray) -> dict[str, np.ndarray]:
    """Return the fiducial shapes in CMB temperature, each as 1 at the frequency of its `pysm_patterns`."""

    def in_cmb_units(ghz: Any) -> tuple[Any, Any]:
        h_over_k = 0.04799243  # K / GHz
        x = h_over_k * ghz / 2.7255
        from_rayleigh_jeans = np.expm1(x) ** 2 / (x**2 * np.exp(x))
        return from_rayleigh_jeans * ghz**2.59 / np.expm1(h_over_k * ghz / 19.6), from_rayleigh_jeans * ghz**-3.1

    dust, synchrotron = in_cmb_units(ghz)
    return {"dust": dust / in_cmb_units(280.0)[0], "synchrotron": synchrotron / in_cmb_units(27.0)[1]}


def check_pysm_residual(card: Scorecard, experiment: hl.Experiment, operators: hl.Operators) -> None:
    """Check what PySM's patterns leave in the combination of LiteBIRD's bands that removes their spectral shapes."""
    bands = litebird.SUBSETS[len(experiment.channels)]
    shapes = spectral_shapes(litebird.GHZ[bands])
    lmax = experiment.analysis.survey.signal_lmax
    patterns = pysm_patterns(lmax)
    maps = []
    for channel, band in enumerate(bands):
        alm = sum(shapes[component][channel] * pattern for component, pattern in patterns.items())
        fwhm = litebird.FWHM_ARCMIN[band] * multi_frequency.ARCMIN
        maps.append(healpy.alm2map(alm, experiment.nside, fwhm=fwhm)[1:])
    estimate = operators.estimate(maps, check=False)
    noise_only = operators.estimate([1e-9 * values for values in maps], check=False)

    noise = litebird.UK_ARCMIN[bands]
    weights = np.linalg.pinv(np.column_stack([np.ones(len(bands)), *shapes.values()]) / noise[:, None])[0] / noise
    for kind in "ee", "bb":
        combination = litebird.spectrum_of_combination(estimate, weights, kind)
        errors = np.sqrt(litebird.covariance_of(estimate, combination).diagonal())
        residual = combination @ (estimate.vector - noise_only.vector) / errors
        label = (
            f"{len(bands)} bands at nside {experiment.nside}: the most that PySM leaves in {kind.upper()}, in sigma,"
        )
        card.check(label, np.abs(residual).max(), high=0.1)


def pysm(card: Scorecard) -> None:
    """Check 3 and 6 bands. validation/likelihood/litebird.py checks all 15, at nside 64."""
    for nbands in 3, 6:
        maps = litebird.maps(nbands)
        settings = litebird.small_settings(maps=maps, nside=32, lmax=64, signal_lmax=95, bins=3)
        experiment = hl.Experiment.from_dict(settings)
        check_pysm_residual(card, experiment, hl.precompute(experiment))


if __name__ == "__main__":
    run_parts("cleaned_map", galactic_cut, planck, ground_patch, pixel_likelihood, pysm)
