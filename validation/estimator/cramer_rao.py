"""Our errors against the Cramer-Rao bound from dense pixel matrices."""

from itertools import pairwise

import numpy as np

import hybrid_likelihood as hl
from validation.likelihood.posteriors import low_polarisation, masks
from validation.tools.cases import experiment, operators_for, planck_mask
from validation.tools.scorecard import Scorecard, run_parts

SKIES = 4000


def bound(made: hl.Experiment, top: int) -> dict[str, np.ndarray]:
    """The least error of each multipole when all up to `top` are unknown."""
    errors = np.sqrt(np.linalg.inv(hl.PixelLikelihood(made, lmax=top).fisher_matrix()).diagonal())
    return dict(zip(made.analysis.survey.stokes.spectra, errors.reshape(-1, top - 1), strict=True))


def by_range(ratio: np.ndarray, edges: list[int]) -> str:
    return ", ".join(f"l {a}-{b - 1}: {ratio[a - 2 : b - 2].mean():.3f}" for a, b in pairwise(edges))


def ratios(card: Scorecard, made: hl.Experiment, least: np.ndarray) -> float:
    """The largest of our errors over the bound. The components' claimed errors are rough, so skies compare them."""
    operators = hl.precompute(made)
    expected = operators.expected
    ratio = expected.errors["tt"] / least
    card.note(f"  QML to {expected.metadata['qml_lmax']}; {', '.join(expected.components)}")
    card.note(f"  {by_range(ratio, [2, 41, 51, 65])}; at most {ratio.max():.3f}")
    skies = hl.validate(made, operators, count=SKIES, seed=1).band_powers
    scatter = skies.vectors.std(axis=0)
    excess = max(
        (scatter[one.edges[:-1] - 2] / skies.components[name].std(axis=0)).max()
        for name, one in expected.components.items()
    )
    card.check("  scatter over the best component's, at any l", excess, high=1 + 1 / np.sqrt(2 * SKIES))
    return ratio.max()


def temperature(card: Scorecard) -> None:
    for name, mask in {"cut": 10, "planck": planck_mask()}.items():
        for rms in (15, 70):
            made = experiment(mask, {"rms": rms, "hits": "planck_like"}, nside=32, lmax=64, fwhm_arcmin=180)
            least = bound(made, 72)["tt"][:63]
            card.note(f"{name}, {rms} uK a pixel")
            card.check("  error over the bound", ratios(card, made, least), high=1.05)
            if name == "planck":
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
