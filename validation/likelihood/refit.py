"""Best fits to skies that are far from the fiducial, after `estimate` has refitted their covariance.

Each is compared with the fit to the same band powers under the covariance of the true sky, which depends on no data.
"""

from typing import Any

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.follow_data import with_refitted_covariance
from hybrid_likelihood.likelihood.refit.rescaling import at_fiducial
from tests.experiments import litebird
from validation.tools.cases import Spectra, operators_for
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import simulations


def check_refits(
    card: Scorecard, name: str, experiment: hl.Experiment, truth: hl.Experiment, form: str, count: int
) -> None:
    """Fit an amplitude of each of the true CMB's TT, EE and BB, and any foregrounds."""
    operators = operators_for(f"refit_{name}", experiment)
    cmb = litebird.cmb_of(truth.fiducial)
    start = {kind: 1.0 for kind in ("tt", "ee", "bb") if kind in cmb}
    options: dict[str, Any] = {"form": form, "calibration": None}

    def theory(**amplitudes: float) -> Spectra:
        return {kind: amplitude * cmb[kind] for kind, amplitude in amplitudes.items()}

    def fit(estimate: hl.Estimate) -> list[list[float]]:
        peak = hl.best_fit(hl.SpectrumLikelihood(estimate, **options), theory, start)
        return [[peak.values[kind], peak.errors[kind]] for kind in start]

    results = []
    nrefitted = 0
    for sky in simulations(truth, count, seed=11):
        estimate = operators.estimate(sky, check=False)
        refitted = with_refitted_covariance(experiment, estimate)
        nrefitted += "refit" in refitted.metadata
        results.append([fit(refitted), fit(at_fiducial(estimate, truth.fiducial))])

    card.note(f"{name}, {form}: {nrefitted} of {count} were refitted")
    for kind, ((values, errors), (ideal_values, _)) in zip(start, np.transpose(results, (2, 1, 3, 0)), strict=True):
        shifts = (values - ideal_values) / errors.mean()
        shift_error = shifts.std() / np.sqrt(count)
        card.check(f"  {kind}: the refit's bias over the width, +- {shift_error:.3f},", shifts.mean(), -0.1, 0.1)
        margin = 3 / np.sqrt(2 * count)
        card.check("    scatter over the width", np.std((values - 1) / errors), 1 - margin, 1 + margin)
        card.note(f"    the whole bias is {np.mean(values - 1) / errors.mean():.2f} +- {count**-0.5:.2f}")


def one_map(card: Scorecard) -> None:
    """A sky 20% above the fiducial."""
    entry = {"beam": {"fwhm_arcmin": 120}, "noise": {"rms": 20, "hits": "planck_like"}}
    settings = {"nside": 64, "lmax": 128, "signal_lmax": 191, "mask": {"galactic_cut_deg": 10}, "maps": [entry]}
    experiment = hl.Experiment.from_dict(settings)
    truth = experiment.replace(fiducial={"tt": 1.2 * experiment.fiducial["tt"], "holds": "cl", "unit": "uK"})
    for form in "hamimeche_lewis", "gaussian":
        check_refits(card, "one_map", experiment, truth, form, count=600)


def foregrounds(card: Scorecard) -> None:
    """Six bands whose dust is brighter than the fiducial's, and whose spectral indices are a prior's width away."""
    settings = litebird.small_settings(6, nside=16, lmax=32, signal_lmax=47, bins=3)
    experiment = hl.Experiment.from_dict(settings)
    dust = {"beta_dust": 1.48, "A_dust_ee": 400, "A_dust_bb": 200}
    truth = experiment.replace(foreground_model=[{"dust": dust}, {"synchrotron": {"beta_sync": -2.8}}])
    check_refits(card, "foregrounds", experiment, truth, "hamimeche_lewis", count=200)


if __name__ == "__main__":
    run_parts("refit", one_map, foregrounds)
