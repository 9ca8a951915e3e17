"""Our errors against the Cramer-Rao bound from dense pixel matrices."""

from itertools import pairwise

import numpy as np

import hybrid_likelihood as hl
from validation.cases import experiment, operators_for, planck_mask
from validation.posteriors import low_polarisation, masks
from validation.scorecard import Scorecard, run_parts


def bound(made: hl.Experiment, top: int) -> dict[str, np.ndarray]:
    """The least error of each multipole when all up to `top` are unknown."""
    errors = np.sqrt(np.linalg.inv(hl.PixelLikelihood(made, lmax=top).fisher_matrix()).diagonal())
    return dict(zip(made.analysis.survey.stokes.spectra, errors.reshape(-1, top - 1), strict=True))


def by_range(ratio: np.ndarray, edges: list[int]) -> str:
    return ", ".join(f"l {a}-{b - 1}: {ratio[a - 2 : b - 2].mean():.3f}" for a, b in pairwise(edges))


def ratios(card: Scorecard, made: hl.Experiment, least: np.ndarray) -> tuple[float, float]:
    """The largest of our errors over the bound, and over the best component's."""
    expected = hl.precompute(made).expected
    ratio, errors = expected.errors["tt"] / least, expected.errors["tt"]
    card.note(f"  QML to {expected.metadata['qml_lmax']}; {', '.join(expected.components)}")
    excess = max((errors[one.edges[:-1] - 2] / one.errors["tt"]).max() for one in expected.components.values())
    card.note(
        f"  {by_range(ratio, [2, 41, 51, 65])}; at most {ratio.max():.3f}, and {excess:.3f} of the best component's"
    )
    return ratio.max(), excess


def temperature(card: Scorecard) -> None:
    for name, mask in {"cut": 10, "planck": planck_mask()}.items():
        for rms in (15, 70):
            made = experiment(mask, {"rms": rms, "hits": "planck_like"}, nside=32, lmax=64, fwhm_arcmin=180)
            least = bound(made, 72)["tt"][:63]
            card.note(f"{name}, {rms} uK a pixel")
            largest, excess = ratios(card, made, least)
            card.check("  error over the bound", largest, high=1.05)
            card.check("  error over the best component's", excess, high=1 + made.analysis.options.tolerance)
            ratios(card, made.replace(qml={"lmax": 40}), least)


def polarisation(card: Scorecard) -> None:
    for name, mask in masks().items():
        for level in (35, 2):
            made = low_polarisation(mask, level)
            expected, least = operators_for(f"low_{name}_{level}", made).expected, bound(made, 40)
            for spectrum in ("ee", "bb"):
                ours = expected.errors[spectrum]
                alone = np.min([c.errors[spectrum] for k, c in expected.components.items() if k != "qml"], axis=0)
                card.note(
                    f"{name}, {level} uK arcmin, {spectrum}: best PCL over ours, "
                    f"{by_range(alone / ours, [2, 6, 11, 31])}"
                )
                card.check("  largest ratio to the bound at l <= 30", (ours / least[spectrum])[:29].max(), high=1.05)


if __name__ == "__main__":
    run_parts("cramer_rao", temperature, polarisation)
