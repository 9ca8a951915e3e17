"""CAMB's spectra to second order in the parameters, as a Cobaya theory. It makes a long chain affordable."""

from itertools import combinations
from typing import Any

import numpy as np
from cobaya.theory import Theory
from getdist import MCSamples

from hybrid_likelihood import SpectrumLikelihood
from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from validation.tools.cases import Spectra
from validation.tools.scorecard import Scorecard

#: The length of a finite difference, in standard deviations of the parameters.
STEP_SIGMAS = 2
#: The spectra go on so far past lmax, because the band powers' windows do.
EXTRA_MULTIPOLES = 400


class Expansion:
    """A second-order Taylor series of ln C_l for TT, EE and BB, and of the correlation coefficient of T with E.

    Parameters
    ----------
    centre : dict
        The parameters' values about which the series is taken.
    covariance : (n_parameters, n_parameters) array
        The parameters' expected covariance. The finite differences run along the columns of its Cholesky factor, so
        the series is good where a chain goes.
    lmax : int
        The last multipole of the band powers.
    """

    def __init__(self, centre: dict[str, float], covariance: np.ndarray, lmax: int) -> None:
        self.names = list(centre)
        self.lmax = lmax
        self._centre = np.array(list(centre.values()))
        self._step_matrix = STEP_SIGMAS * np.linalg.cholesky(covariance)

        count = len(centre)
        unit_steps = np.eye(count)
        self._value = self._from_camb(np.zeros(count))
        forward = np.array([self._from_camb(step) for step in unit_steps]) - self._value
        backward = np.array([self._from_camb(-step) for step in unit_steps]) - self._value
        self._slope = (forward - backward) / 2

        self._curvature = np.zeros((count, count, len(self._value)))
        self._curvature[np.diag_indices(count)] = forward + backward
        for a, b in combinations(range(count), 2):
            mixed = self._from_camb(unit_steps[a] + unit_steps[b]) - self._value - forward[a] - forward[b]
            self._curvature[a, b] = mixed
            self._curvature[b, a] = mixed

    def _from_camb(self, step: np.ndarray) -> np.ndarray:
        """Return ln TT, ln EE, ln BB and the T-E correlation end to end, each from l = 2, a step from the centre."""
        point = self._centre + self._step_matrix @ step
        spectra = camb_spectra(dict(zip(self.names, point.tolist(), strict=True)), self.lmax)
        tt, te, ee, bb = (spectra[kind][2 : self.lmax + EXTRA_MULTIPOLES] for kind in ("tt", "te", "ee", "bb"))
        return np.concatenate([np.log(tt), np.log(ee), np.log(bb), te / np.sqrt(tt * ee)])

    def __call__(self, values: dict[str, float]) -> Spectra:
        """Return C_l in uK^2 at these values of the parameters."""
        point = np.array([values[name] for name in self.names])
        step = np.linalg.solve(self._step_matrix, point - self._centre)
        mean_slope = self._slope + np.tensordot(step, self._curvature, 1) / 2
        series = (self._value + step @ mean_slope).reshape(4, -1)

        tt, ee, bb = np.exp(series[:3])
        te = series[3] * np.sqrt(tt * ee)
        from_quadrupole = {"tt": tt, "te": te, "ee": ee, "bb": bb}
        return {kind: np.concatenate([[0, 0], cl]) for kind, cl in from_quadrupole.items()}


def check_expansion(card: Scorecard, expansion: Expansion, likelihood: SpectrumLikelihood, chain: MCSamples) -> None:
    """Compare the chi^2 of the expansion with that of CAMB's own spectra, at 20 of a chain's points."""
    nuisance_names = likelihood.parameters.keys() & chain.index.keys()
    chi2_changes = []
    for row in np.linspace(0, chain.numrows - 1, 20).astype(int):
        cosmology = {name: float(chain[name][row]) for name in expansion.names}
        nuisance = {name: float(chain[name][row]) for name in nuisance_names}
        approximate = likelihood(expansion(cosmology), **nuisance)
        exact = likelihood(camb_spectra(cosmology, expansion.lmax), **nuisance)
        chi2_changes.append(2 * (approximate - exact))
    card.check("  chi^2 from the expansion less that from CAMB, rms over the chain", np.std(chi2_changes), high=0.2)


def theory_class(expansion: Expansion) -> type[Theory]:
    """Return a Cobaya theory that gives the expansion's spectra."""

    class Taylor(Theory):
        def get_requirements(self) -> list[str]:
            return expansion.names

        def calculate(self, state: dict, want_derived: bool = True, **values: float) -> None:
            state["Cl"] = expansion({name: self.provider.get_param(name) for name in expansion.names})

        def get_Cl(self, **_: Any) -> Spectra:
            return self.current_state["Cl"]

    return Taylor
