"""The ground example: six bands with 1/f noise and PySM's dust and synchrotron, from maps to chains in r."""

import time
from itertools import product

import healpy
import numpy as np
import scipy.optimize

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nuisance_fit import NuisanceFit
from validation.surveys.ground import tensor_bb
from validation.tools.cases import OUTPUT, Spectra, data_folder, example, operators_for
from validation.tools.cosmology import LIKELIHOOD, example_chain, run_chain
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import conditional_covariance

TRUE_RATIOS = (0.0, 0.01)
N_SIMULATIONS = 40
SEED = 3
#: Stands in for an infinite -ln(posterior), which the minimiser cannot take.
MAX_COST = 1e10


def pysm_maps(experiment: hl.Experiment) -> list[np.ndarray]:
    """Return Q and U of PySM's dust and synchrotron as each channel sees them, through its beam."""
    maps = []
    for observed, channel in zip(experiment.analysis.survey, experiment.channels, strict=True):
        path = data_folder() / f"so_sat/map_d1s1_equ_{channel:0>3}ghz_r7_uKcmb_qu.fits"
        q, u = healpy.read_map(path, field=None)
        teb_alm = healpy.map2alm([np.zeros_like(q), q, u], lmax=observed.signal_lmax)
        maps.append(observed.observe(teb_alm[1:]))
    return maps


class GroundExample:
    """The example's operators, with its simulations and their best fits."""

    def __init__(self, card: Scorecard) -> None:
        self.experiment = example("ground", data_folder())
        start = time.process_time()
        self.operators = operators_for("ground", self.experiment)
        card.note(f"{self.operators}: {time.process_time() - start:.0f} s of processor time")
        card.note(f"  {self.operators.metadata['sampling']}; notes: {self.operators.metadata['notes']}")

        self._without_foregrounds = self.experiment.replace(foreground_model="none")
        self._lensing_only = self._without_foregrounds.fiducial
        self._tensor = tensor_bb(len(self._lensing_only["bb"]) - 1)
        self._pysm_maps = pysm_maps(self.experiment)

    def cmb_theory(self, r: float) -> Spectra:
        return self._lensing_only | {"bb": self._lensing_only["bb"] + r * self._tensor}

    def estimate_with_pysm(self, r: float, index: int) -> hl.Estimate:
        """Return the estimate from a simulation of the CMB and the noise, plus PySM's foregrounds."""
        cmb_maps = hl.simulate(self._without_foregrounds, seed=SEED, index=index, theory=self.cmb_theory(r))
        maps = [cmb + foreground for cmb, foreground in zip(cmb_maps, self._pysm_maps, strict=True)]
        return self.operators.estimate(maps, check=False)

    def estimate_with_gaussian_foregrounds(self, r: float, index: int) -> hl.Estimate:
        """Return the estimate from a simulation whose foregrounds are drawn from the fiducial model."""
        fiducial = self.experiment.fiducial
        theory = fiducial | {name: cl + r * self._tensor for name, cl in fiducial.items() if name.endswith("bb")}
        maps = hl.simulate(self.experiment, seed=SEED, index=index, theory=theory)
        return self.operators.estimate(maps, check=False)

    def best_r(self, estimate: hl.Estimate, start: dict[str, float], covariance: np.ndarray) -> float:
        """Return r at the peak of the posterior. It may be negative.

        `start` names the parameters that are varied, of which r is the first, and `covariance` is their forecast.
        """
        likelihood = hl.SpectrumLikelihood(estimate, spectra=["bb"])
        nuisance_fit = NuisanceFit(likelihood)
        root = np.linalg.cholesky(covariance)
        start_point = np.array(list(start.values()))

        def cost(whitened_offset: np.ndarray) -> float:
            point = start_point + root @ whitened_offset
            values = likelihood.parameters | dict(zip(start, point.tolist(), strict=True))
            theory = self.cmb_theory(values.pop("r"))
            prior_chi2 = nuisance_fit.prior(np.array([values[name] for name in nuisance_fit.parameters]))
            return min(prior_chi2 / 2 - likelihood(theory, **values), MAX_COST)

        fit = scipy.optimize.minimize(cost, np.zeros(len(start)), method="BFGS", options={"gtol": 0.02, "eps": 0.01})
        return float(start_point[0] + root[0] @ fit.x)


def fits(card: Scorecard) -> None:
    """Compare the forecast with the best fits of many simulations, with and without decorrelation."""
    ground = GroundExample(card)
    forecast = hl.forecast(ground.experiment, ground.operators)
    card.note(forecast.table())

    coherent_values = {name: value for name, value in forecast.values.items() if "delta" not in name}
    coherent_indices = [list(forecast.values).index(name) for name in coherent_values]
    models = {
        "with decorrelation": (forecast.values, forecast.covariance),
        "without": (coherent_values, conditional_covariance(forecast.covariance, coherent_indices)),
    }
    simulators = {"Gaussian": ground.estimate_with_gaussian_foregrounds, "PySM's": ground.estimate_with_pysm}
    for foregrounds, r in product(simulators, TRUE_RATIOS):
        estimates = [simulators[foregrounds](r, index) for index in range(N_SIMULATIONS)]
        for model, (start, covariance) in models.items():
            best_fits = [ground.best_r(estimate, start, covariance) for estimate in estimates]
            mean = np.mean(best_fits)
            scatter = np.std(best_fits, ddof=1)
            error_of_mean = scatter / np.sqrt(N_SIMULATIONS)
            forecast_error = np.sqrt(covariance[0, 0])
            card.note(f"{foregrounds} foregrounds, r = {r}, {model}: the mean is {mean:.5f} +- {error_of_mean:.5f}")
            card.note(f"  scatter {scatter:.5f}; forecast error {forecast_error:.5f}")
            if model == "with decorrelation":
                card.check("  its bias over that error", (mean - r) / forecast_error, -1, 1)


def chains(card: Scorecard) -> None:
    """Run the example's chain on one simulation with PySM's foregrounds, for each true r."""
    ground = GroundExample(card)
    forecast = hl.forecast(ground.experiment, ground.operators)
    for r in TRUE_RATIOS:
        path = OUTPUT / f"ground_r_{r:g}.h5"
        ground.estimate_with_pysm(r, index=0).save(path)
        info = example_chain("ground")
        info["likelihood"][LIKELIHOOD]["data_file"] = str(path)
        info["sampler"]["mcmc"] |= {"covmat": forecast.covariance, "covmat_params": list(forecast.values), "seed": 1}
        start = time.perf_counter()
        samples, r_minus_1 = run_chain(info, burn_in=0.2)
        card.check(f"r = {r}: {time.perf_counter() - start:.0f} s, R - 1", r_minus_1, high=0.05)

        constraints = [f"{name} = {samples.mean(name):.4g} +- {samples.std(name):.2g}" for name in forecast.values]
        card.note("  " + ", ".join(constraints))
        card.note(f"  r < {samples.confidence('r', 0.05, upper=True):.4f} (95%)")
        card.check("  the mean less the input, in sigma", (samples.mean("r") - r) / samples.std("r"), -3, 3)


if __name__ == "__main__":
    run_parts("ground_chain", fits, chains)
