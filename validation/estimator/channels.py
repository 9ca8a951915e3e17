"""Three channels of two splits, each with its own masks, beam and noise, and a foreground in one of them."""

from typing import Any, NamedTuple

import healpy
import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.spectra.theory import dl_factor
from hybrid_likelihood.validation.checks import Row
from hybrid_likelihood.validation.report import Report
from validation.tools.cases import OUTPUT, holes, operators_for
from validation.tools.scorecard import Scorecard, run_cases
from validation.tools.statistics import rms

N_SIMULATIONS = 2000


class Channel(NamedTuple):
    cut_deg: float
    n_holes: int
    fwhm_pixels: float
    noise_factors: tuple[float, float]  # the rms of each split, over that of the quietest map


CHANNELS = {
    "100": Channel(cut_deg=10, n_holes=40, fwhm_pixels=2.8, noise_factors=(1.5, 1.9)),
    "143": Channel(cut_deg=15, n_holes=25, fwhm_pixels=2.2, noise_factors=(1.0, 1.15)),
    "217": Channel(cut_deg=22, n_holes=15, fwhm_pixels=1.8, noise_factors=(1.6, 1.4)),
}
#: The dust's D_l at l = 80, in uK^2.
DUST_DL = {"tt": 150, "te": 0.8, "ee": 0.04, "bb": 0.02}


def map_entries(nside: int, noise_rms: float) -> list[dict[str, Any]]:
    """Return the settings of the six maps. The second split of 143 has missed some pixels."""
    pixel_arcmin = healpy.nside2resol(nside, arcmin=True)
    entries = []
    for seed, (name, channel) in enumerate(CHANNELS.items()):
        channel_holes = holes(nside, channel.n_holes, seed)
        for split, noise_factor in enumerate(channel.noise_factors):
            masks = [{"galactic_cut_deg": channel.cut_deg}, channel_holes]
            if name == "143" and split == 1:
                masks.append(holes(nside, count=4, seed=9, radius_deg=4.0))
            beam = {"fwhm_arcmin": channel.fwhm_pixels * pixel_arcmin}
            noise = {"rms": noise_rms * noise_factor, "hits": "planck_like"}
            entries.append({"channel": name, "mask": masks, "beam": beam, "noise": noise})
    return entries


def three_channels(nside: int, lmax: int, noise_rms: float, fields: str = "T", **more: Any) -> hl.Experiment:
    """Return the experiment, in which the channel 217 sees dust."""
    maps = map_entries(nside, noise_rms)
    settings = {"fields": fields, "nside": nside, "lmax": lmax, "mask": "none", "maps": maps, **more}
    cmb = hl.Experiment.from_dict(settings).fiducial
    ell = np.maximum(np.arange(3 * nside), 2)
    with_dust = {kind: cl + DUST_DL[kind] * (ell / 80) ** -0.4 / dl_factor(ell) for kind, cl in cmb.items()}
    return hl.Experiment.from_dict({**settings, "pair_fiducials": {"217 x 217": with_dust}})


CASES = {
    "T": lambda: three_channels(nside=64, lmax=128, noise_rms=25),
    "TQU": lambda: three_channels(nside=32, lmax=64, noise_rms=0.15, fields="TQU", bins=2, qml={"lmax": 15}),
}


def note_ratios(card: Scorecard, label: str, rows: list[Row], tolerance: float) -> None:
    """Note the extremes of some ratios of scatter to claimed error, and how many are further than this from 1."""
    if not rows:
        return
    ratios = np.array([row.value for row in rows])
    typical_error = np.median([row.error for row in rows])
    n_off = np.sum(np.abs(ratios - 1) > tolerance)
    card.note(
        f"  {label}: {ratios.min():.3f}-{ratios.max():.3f}, with errors of about {typical_error:.3f}; "
        f"{n_off} of {len(rows)} are off by over {tolerance:.0%}"
    )


def summarise(card: Scorecard, report: Report) -> None:
    for check, tolerance in (("scatter", 0.03), ("sum", 0.05), ("difference", 0.05)):
        rows = report.select(check)
        note_ratios(card, f"{check}, to l = 10", [row for row in rows if row.lmax <= 10], tolerance)
        note_ratios(card, f"{check}, above", [row for row in rows if row.lmax > 10], tolerance)

    fits = [*report.select("amplitude"), *report.select("tilt")]
    card.note(
        "  " + ", ".join(f"{fit.spectrum.upper()} {fit.check} {fit.value:.3f} +- {fit.error:.3f}" for fit in fits)
    )
    pulls = np.array([row.value / row.error for row in report.select("bias")])
    card.note(f"  bias: rms {rms(pulls):.2f} and at most {np.abs(pulls).max():.1f} Monte Carlo errors")
    card.check("  joint chi^2 / dof", report.select("chi2")[-1].value, 0.98, 1.02)
    card.require(f"  {report.summary}", report.passed)


def run(card: Scorecard, name: str) -> None:
    experiment = CASES[name]()
    operators = operators_for(f"channels_{name}", experiment)
    card.note(f"{name}: {operators}; {operators.metadata['probes']} probes; repairs {operators.metadata['repairs']}")
    report = hl.validate(experiment, operators, count=N_SIMULATIONS, seed=1)
    report.band_powers.save(OUTPUT / f"channels_{name}.h5")
    summarise(card, report)


if __name__ == "__main__":
    run_cases("channels", run, CASES)
