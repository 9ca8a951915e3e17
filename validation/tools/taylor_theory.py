"""CAMB's spectra to second order in the parameters, as a Cobaya theory: it makes a long chain affordable."""

from itertools import combinations
from typing import Any

import numpy as np
from cobaya.theory import Theory
from getdist import MCSamples

from hybrid_likelihood import SpectrumLikelihood
from hybrid_likelihood.config.fiducial.fiducial import camb_spectra
from validation.tools.scorecard import Scorecard


class Expansion:
    """ln C_l, and TE's correlation, about `centre` along the axes of `covariance`, from CAMB at two deviations."""

    def __init__(self, centre: dict[str, float], covariance: np.ndarray, lmax: int) -> None:
        self.names, self.lmax = list(centre), lmax
        self._centre, self._root = np.array(list(centre.values())), 2 * np.linalg.cholesky(covariance)
        steps = np.eye(len(centre))
        self._value = self._exact(0 * steps[0])
        up, down = (np.array([self._exact(sign * step) for step in steps]) - self._value for sign in (1, -1))
        self._slope, self._curvature = (up - down) / 2, np.einsum("ab,al->abl", steps, up + down)
        for a, b in combinations(range(len(steps)), 2):
            mixed = self._exact(steps[a] + steps[b]) - self._value - up[a] - up[b]
            self._curvature[a, b] = self._curvature[b, a] = mixed

    def _exact(self, step: np.ndarray) -> np.ndarray:
        values = dict(zip(self.names, (self._centre + self._root @ step).tolist(), strict=True))
        cl = {kind: own[2 : self.lmax + 400] for kind, own in camb_spectra(values, self.lmax).items()}
        return np.r_[np.log([cl["tt"], cl["ee"], cl["bb"]]).ravel(), cl["te"] / np.sqrt(cl["tt"] * cl["ee"])]

    def __call__(self, values: dict[str, float]) -> dict[str, np.ndarray]:
        step = np.linalg.solve(self._root, [values[name] for name in self.names] - self._centre)
        *logs, correlation = (self._value + step @ (self._slope + np.tensordot(step, self._curvature, 1) / 2)).reshape(
            4, -1
        )
        tt, ee, bb = np.exp(logs)
        spectra = {"tt": tt, "te": correlation * np.sqrt(tt * ee), "ee": ee, "bb": bb}
        return {kind: np.r_[0, 0, cl] for kind, cl in spectra.items()}


def check_expansion(card: Scorecard, expansion: Expansion, likelihood: SpectrumLikelihood, chain: MCSamples) -> None:
    """Compare the chi^2 with that of CAMB's own spectra, at 20 of a chain's points."""
    changes, sampled = [], likelihood.parameters.keys() & chain.index.keys()
    for row in np.linspace(0, chain.numrows - 1, 20).astype(int):
        point, nuisance = ({name: float(chain[name][row]) for name in names} for names in (expansion.names, sampled))
        ours, exact = expansion(point), camb_spectra(point, expansion.lmax)
        changes.append(2 * (likelihood(ours, **nuisance) - likelihood(exact, **nuisance)))
    card.check("  chi^2 from the expansion less that from CAMB, rms over the chain", np.std(changes), high=0.2)


def theory_class(expansion: Expansion) -> type[Theory]:
    class Taylor(Theory):
        def get_requirements(self) -> list[str]:
            return expansion.names

        def calculate(self, state: dict, want_derived: bool = True, **values: float) -> None:
            state["Cl"] = expansion({name: self.provider.get_param(name) for name in expansion.names})

        def get_Cl(self, **_: Any) -> dict[str, np.ndarray]:
            return self.current_state["Cl"]

    return Taylor
