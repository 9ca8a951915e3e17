"""Amplitude posteriors from channels with different masks, over simulated skies."""

import numpy as np

import hybrid_likelihood as hl
from validation.tools.cases import operators_for
from validation.tools.posterior_grid import moments
from validation.tools.scorecard import Scorecard, run_parts

SKIES = 300


def amplitude_figures(expected: hl.Estimate, estimates, **options) -> tuple[float, float, float]:
    """For ln(amplitude) of the common theory, on skies of the fiducial: the mean of the posterior means and their
    scatter, both over the posterior width, and the mean -2 ln L at the truth over the number of rows."""
    common = {kind: cl for kind, cl in expected.fiducial.items() if " " not in kind}

    def scaled(log_amplitude):
        return {kind: np.exp(log_amplitude) * cl for kind, cl in common.items()}

    gaussian = hl.SpectrumLikelihood(expected, **{**options, "form": "gaussian"})
    rows = sum(np.isfinite(expected.cl[name]).sum() for name in gaussian.spectra)
    axis, results = np.linspace(-7, 7, 9) * 1e-3 / np.sqrt(-2 * gaussian(scaled(1e-3))), []
    for estimate in estimates:
        likelihood = hl.SpectrumLikelihood(estimate, **options)
        values = np.array([likelihood(scaled(x)) for x in axis])
        results.append([*moments([axis], np.maximum(values, values.max() - 500))[:, 0], -2 * values[4] / rows])
    mean, width, chi_squared = np.transpose(results)
    return mean.mean() / width.mean(), mean.std() / width.mean(), chi_squared.mean()


def experiment(fields: str, cuts_deg, noise, **more) -> hl.Experiment:
    """A channel for each Galactic cut. `noise` gives the first one's, and the others have more."""
    maps = [
        {
            "channel": name,
            "mask": {"galactic_cut_deg": cut},
            "beam": {"fwhm_arcmin": fwhm_arcmin},
            "noise": noise(factor),
        }
        for name, cut, fwhm_arcmin, factor in zip(
            ("100", "143", "217"), cuts_deg, (400, 340, 300), (1, 1.2, 1.6), strict=False
        )
    ]
    settings = {"nside": 16, "fields": fields, "mask": "none", "maps": maps, "qml": {"lmax": 8}}
    return hl.Experiment.from_dict(settings | more)


def measure(card: Scorecard, name: str, made: hl.Experiment) -> None:
    operators = operators_for("channels_" + name.replace(", ", "_"), made)
    estimates = [operators.estimate(hl.simulate(made, seed=7, index=k), check=False) for k in range(SKIES)]
    bias, scatter, chi_squared = amplitude_figures(operators.expected, estimates)
    card.check(f"{name}: bias over the width", bias, -0.2, 0.2)
    card.check("  scatter over the width", scatter, 0.88, 1.12)
    card.check("  -2 ln L for each row", chi_squared, 0.9, 1.15)


def white(rms: float):
    return lambda factor: {"rms": factor * rms, "hits": "planck_like"}


def temperature(card: Scorecard) -> None:
    for name, rms in {"noisy": 100, "signal-dominated": 2}.items():
        measure(card, f"T, {name}", experiment("T", (8, 12, 16), white(rms), lmax=32))


def polarisation(card: Scorecard) -> None:
    for name, (t, p) in {"noisy": (100, 0.5), "signal-dominated": (2, 0.02)}.items():

        def noise(factor, t=t, p=p):
            return {"temperature": white(t)(factor), "polarisation": white(p)(factor)}

        measure(card, f"TQU, {name}", experiment("TQU", (8, 14), noise, lmax=24))


if __name__ == "__main__":
    run_parts("channel_posteriors", temperature, polarisation)
