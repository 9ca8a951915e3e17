"""Our posteriors against those of the exact pixel likelihood, simulation by simulation."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from validation.tools import cases
from validation.tools.cases import Spectra, operators_for, planck_mask
from validation.tools.posterior_grid import amplitude_tilt_grid, moments, with_floor
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import simulations

N_SIMULATIONS = 300
#: The last multipole that the likelihoods use.
LMAX = 29
DEFAULT_FORM = "hamimeche_lewis"
OTHER_FORMS = ["rescaled", "gaussian", "offset_lognormal", "wmap"]


def low_resolution_masks() -> dict[str, Any]:
    """Return the masks for nside 16, as `cases.experiment` takes them."""
    return {"cut": 10, "planck": planck_mask(16)}


def low_polarisation(mask: Any, uk_arcmin: float) -> hl.Experiment:
    """Return an experiment with Q and U at nside 16, for a noise level that is quoted in temperature."""
    noise = {"polarisation": {"uK_arcmin": uk_arcmin * np.sqrt(2), "hits": "planck_like"}}
    return cases.experiment(mask, noise, nside=16, lmax=40, fwhm_arcmin=300, fields="QU")


def with_fiducial_above_lmax(theory: Spectra, fiducial: Spectra) -> Spectra:
    """Return the theory up to LMAX and the fiducial above, so that both likelihoods see the same change."""
    return {name: np.concatenate([theory[name][: LMAX + 1], cl[LMAX + 1 :]]) for name, cl in fiducial.items()}


class Agreement(NamedTuple):
    """Our posteriors against the exact ones, over the simulations. Each array has one value for each parameter."""

    mean_shift: np.ndarray  # of the posterior's mean, in exact standard deviations
    rms_shift: np.ndarray
    width_ratio: np.ndarray


class Comparison:
    """The simulations of one experiment, ready for our likelihood and for the exact one."""

    def __init__(self, name: str, experiment: hl.Experiment) -> None:
        self.operators = operators_for(name, experiment)
        maps = list(simulations(experiment, N_SIMULATIONS, seed=7))
        self._estimates = [self.operators.estimate(sky, check=False) for sky in maps]
        self._exact_likelihoods = hl.PixelLikelihood(experiment, lmax=LMAX).for_skies(maps)
        self._fiducial = experiment.fiducial

    def agreements(self, axes: list[np.ndarray], theories: list[Spectra], forms: Sequence[str]) -> dict[str, Agreement]:
        """Compare the posteriors on a grid, which has these axes and theories, for each form of our likelihood."""
        theories = [with_fiducial_above_lmax(theory, self._fiducial) for theory in theories]
        exact_by_theory = np.array([self._exact_likelihoods(theory) for theory in theories])
        exact_moments = [moments(axes, log_likelihood) for log_likelihood in exact_by_theory.T]
        exact_means, exact_widths = np.swapaxes(exact_moments, 0, 1)

        agreements = {}
        for form in forms:
            our_moments = []
            for estimate in self._estimates:
                likelihood = hl.SpectrumLikelihood(estimate, form, lmax=LMAX)
                log_likelihood = np.array([likelihood(theory) for theory in theories])
                our_moments.append(moments(axes, with_floor(log_likelihood)))
            means, widths = np.swapaxes(our_moments, 0, 1)
            shifts = (means - exact_means) / exact_widths
            agreements[form] = Agreement(
                mean_shift=shifts.mean(axis=0),
                rms_shift=np.sqrt(np.mean(shifts**2, axis=0)),
                width_ratio=np.mean(widths / exact_widths, axis=0),
            )
        return agreements


def temperature(card: Scorecard) -> None:
    """Compare the amplitude and the tilt, on skies that end at LMAX and on skies that go on to the maps' limit."""
    for (mask_name, mask), signal_lmax in product(low_resolution_masks().items(), (LMAX, 47)):
        lmax = min(signal_lmax, 40)
        experiment = cases.experiment(mask, {"rms": 1}, nside=16, lmax=lmax, signal_lmax=signal_lmax, fwhm_arcmin=300)
        comparison = Comparison(f"low_{mask_name}_to_{signal_lmax}", experiment)
        axes, theories = amplitude_tilt_grid(comparison.operators.expected, pivot=18, sigmas=7, points=11, lmax=LMAX)
        forms = [DEFAULT_FORM, *OTHER_FORMS] if signal_lmax > LMAX else [DEFAULT_FORM]
        for form, (mean_shift, rms_shift, width_ratio) in comparison.agreements(axes, theories, forms).items():
            card.note(
                f"{mask_name}, signal to l = {signal_lmax}, {form}: (amplitude, tilt) "
                f"mean shift {mean_shift.round(3)}, rms {rms_shift.round(3)}, width {width_ratio.round(3)}"
            )
            if form == DEFAULT_FORM:
                card.check("  rms shift", rms_shift.max(), high=0.1)
                card.check("  error of the widths", np.abs(width_ratio - 1).max(), high=0.02)


def difference(first: Spectra, second: Spectra) -> Spectra:
    return {kind: first[kind] - second[kind] for kind in first}


def changed(fiducial: Spectra, change: Spectra, factor: float = 1) -> Spectra:
    """Return the fiducial plus a multiple of a change, which may reach higher multipoles."""
    return {kind: cl + factor * change[kind][: len(cl)] for kind, cl in fiducial.items()}


def polarisation(card: Scorecard) -> None:
    """Compare the posteriors of tau, at a fixed A_s exp(-2 tau), and those of r."""
    scalar = camb_spectra({}, 100)
    taus = np.linspace(0.02, 0.085, 27)
    spectra_by_tau = [camb_spectra({"tau": tau, "logA": 3.0448 + 2 * (tau - 0.0543)}, 100) for tau in taus]
    tau_changes = [difference(spectra, scalar) for spectra in spectra_by_tau]
    reference_r = 0.1
    tensor = difference(camb_spectra({"r": reference_r}, 100), scalar)

    for name, mask in low_resolution_masks().items():
        for uk_arcmin, largest_r in ((35, 1.5), (2, 0.02)):
            experiment = low_polarisation(mask, uk_arcmin)
            comparison = Comparison(f"low_{name}_{uk_arcmin}", experiment)
            ratios = largest_r * np.linspace(0, 1, 27) ** 2
            grids = {
                "tau": (taus, [changed(experiment.fiducial, change) for change in tau_changes]),
                "r": (ratios, [changed(experiment.fiducial, tensor, r / reference_r) for r in ratios]),
            }
            for parameter, (axis, theories) in grids.items():
                agreement = comparison.agreements([axis], theories, [DEFAULT_FORM])[DEFAULT_FORM]
                label = (
                    f"{name}, {uk_arcmin} uK arcmin, {parameter}: mean shift {agreement.mean_shift[0]:.3f}, "
                    f"width {agreement.width_ratio[0]:.3f}, rms shift"
                )
                card.check(label, agreement.rms_shift[0], high=0.2)


if __name__ == "__main__":
    run_parts("posteriors", temperature, polarisation)
