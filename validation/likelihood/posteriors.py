"""Our posteriors against those of the exact pixel likelihood, sky by sky."""

from itertools import product

import numpy as np

import hybrid_likelihood as hl
from hybrid_likelihood.config.fiducial.fiducial import camb_spectra
from validation.tools.cases import data_folder, experiment, operators_for
from validation.tools.posterior_grid import amplitude_tilt_grid, moments
from validation.tools.scorecard import Scorecard, run_parts

SKIES, LMAX = 300, 29


def masks() -> dict:
    return {"cut": 10, "planck": str(data_folder() / "planck/com_mask_cutoff_0.9_nside_16.fits")}


def low_polarisation(mask, uk_arcmin: float) -> hl.Experiment:
    """Q and U at nside 16, for a noise level quoted in temperature."""
    noise = {"polarisation": {"uK_arcmin": uk_arcmin * np.sqrt(2), "hits": "planck_like"}}
    return experiment(mask, noise, nside=16, lmax=40, fwhm_arcmin=300, fields="QU")


def only_low(theory, fiducial):
    """The theory up to LMAX and the fiducial above, so that both likelihoods see the same change."""
    return {name: np.r_[theory[name][: LMAX + 1], cl[LMAX + 1 :]] for name, cl in fiducial.items()}


class Comparison:
    def __init__(self, name: str, made: hl.Experiment) -> None:
        self.operators = operators_for(name, made)
        skies = [hl.simulate(made, seed=7, index=k) for k in range(SKIES)]
        self._estimates = [self.operators.estimate(sky, check=False) for sky in skies]
        self._exact, self._fiducial = hl.PixelLikelihood(made, lmax=LMAX).for_skies(skies), made.fiducial

    def shifts(self, axes, theories, forms):
        """For each form and parameter: the mean and rms shift in sigma, and the mean ratio of the widths."""
        theories = [only_low(theory, self._fiducial) for theory in theories]
        exact = np.array([moments(axes, row) for row in np.array([self._exact(t) for t in theories]).T])
        for form in forms:
            likelihoods = (hl.SpectrumLikelihood(estimate, form, lmax=LMAX) for estimate in self._estimates)
            values = (np.array([likelihood(t) for t in theories]) for likelihood in likelihoods)
            ours = np.array([moments(axes, np.maximum(row, row.max() - 500)) for row in values])
            shift = (ours[:, 0] - exact[:, 0]) / exact[:, 1]
            yield form, shift.mean(axis=0), np.sqrt((shift**2).mean(axis=0)), (ours[:, 1] / exact[:, 1]).mean(axis=0)


def temperature(card: Scorecard) -> None:
    """On skies that end at LMAX, and on skies that go on to the maps' limit."""
    for (mask_name, mask), top in product(masks().items(), (LMAX, 47)):
        made = experiment(mask, {"rms": 1}, nside=16, lmax=min(top, 40), signal_lmax=top, fwhm_arcmin=300)
        comparison, name = Comparison(f"low_{mask_name}_to_{top}", made), f"{mask_name}, signal to l = {top}"
        axes, theories = amplitude_tilt_grid(comparison.operators.expected, pivot=18, sigmas=7, points=11, lmax=LMAX)
        forms = ["hamimeche_lewis", "rescaled", "gaussian", "offset_lognormal", "wmap"][: 5 if top > LMAX else 1]
        for form, mean, rms, width in comparison.shifts(axes, theories, forms):
            card.note(
                f"{name}, {form}: (amplitude, tilt) mean shift {mean.round(3)}, rms {rms.round(3)}, width "
                f"{width.round(3)}"
            )
            if form == forms[0]:
                card.check("  rms shift", rms.max(), high=0.1)
                card.check("  error of the widths", np.abs(width - 1).max(), high=0.02)


def polarisation(card: Scorecard) -> None:
    taus = np.linspace(0.02, 0.085, 27)
    by_tau = [camb_spectra({"tau": tau, "logA": 3.0448 + 2 * (tau - 0.0543)}, 100) for tau in taus]
    scalar, tensor = camb_spectra({}, 100), camb_spectra({"r": 0.1}, 100)
    for name, mask in masks().items():
        for level, largest in ((35, 1.5), (2, 0.02)):
            made = low_polarisation(mask, level)
            comparison, ratios = Comparison(f"low_{name}_{level}", made), largest * np.linspace(0, 1, 27) ** 2
            base = made.fiducial
            theories = {
                "tau": (taus, [{k: cl + (t[k] - scalar[k])[: len(cl)] for k, cl in base.items()} for t in by_tau]),
                "r": (
                    ratios,
                    [{k: cl + 10 * r * (tensor[k] - scalar[k])[: len(cl)] for k, cl in base.items()} for r in ratios],
                ),
            }
            for parameter, (axis, spectra) in theories.items():
                _, mean, rms, width = next(comparison.shifts([axis], spectra, ["hamimeche_lewis"]))
                label = (
                    f"{name}, {level} uK arcmin, {parameter}: mean shift {mean[0]:.3f}, width {width[0]:.3f}, rms shift"
                )
                card.check(label, rms[0], high=0.2)


if __name__ == "__main__":
    run_parts("posteriors", temperature, polarisation)
