"""The ground example: six bands with 1/f noise and PySM's dust and synchrotron, from maps to chains in r."""

import time
from itertools import product

import cobaya
import healpy
import numpy as np
import scipy.optimize
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nuisance_fit import NuisanceFit
from validation.estimator.real_sky import EXAMPLES, example
from validation.surveys.ground import tensor_bb
from validation.tools.cases import OUTPUT, data_folder, operators_for
from validation.tools.scorecard import Scorecard, run_parts

TRUE_R, SKIES = (0.0, 0.01), 40


class Ground:
    def __init__(self, card: Scorecard) -> None:
        self.made, start = example("ground", data_folder()), time.process_time()
        self.operators = operators_for("ground", self.made)
        card.note(f"{self.operators}: {time.process_time() - start:.0f} s of processor time")
        card.note(f"  {self.operators.metadata['sampling']}; notes: {self.operators.metadata['notes']}")
        self._bare = self.made.replace(foreground_model="none")
        self._tensor, self._foregrounds = tensor_bb(len(self._bare.fiducial["bb"]) - 1), []
        for one, channel in zip(self.made.analysis.survey, self.made.channels, strict=True):
            values = healpy.read_map(data_folder() / f"so_sat/map_d1s1_equ_{channel:0>3}ghz_r7_uKcmb_qu.fits", None)
            alm = healpy.map2alm([0 * values[0], *values], lmax=one.signal_lmax)
            self._foregrounds.append(one.observe(alm[1:]))

    def theory(self, r: float) -> dict:
        return self._bare.fiducial | {"bb": self._bare.fiducial["bb"] + r * self._tensor}

    def estimate(self, r: float, index: int, *, is_gaussian: bool = False) -> hl.Estimate:
        """With PySM's foregrounds, or with Gaussian ones of the fiducial model."""
        if is_gaussian:
            theory = {k: cl + r * self._tensor * k.endswith("bb") for k, cl in self.made.fiducial.items()}
            return self.operators.estimate(hl.simulate(self.made, seed=3, index=index, theory=theory), check=False)
        maps = hl.simulate(self._bare, seed=3, index=index, theory=self.theory(r))
        return self.operators.estimate([a + b for a, b in zip(maps, self._foregrounds, strict=True)], check=False)

    def best_r(self, estimate: hl.Estimate, start: dict[str, float], covariance: np.ndarray) -> float:
        """The peak of the posterior in some parameters, of which r is the first and may be negative."""
        likelihood = hl.SpectrumLikelihood(estimate, spectra=["bb"])
        fit, root, centre = NuisanceFit(likelihood), np.linalg.cholesky(covariance), np.array(list(start.values()))

        def cost(white: np.ndarray) -> float:
            values = likelihood.parameters | dict(zip(start, (centre + root @ white).tolist(), strict=True))
            theory, prior = self.theory(values.pop("r")), fit.prior(np.array([values[name] for name in fit.parameters]))
            return min(prior / 2 - likelihood(theory, **values), 1e10)

        options = {"gtol": 0.02, "eps": 0.01}
        return float(root[0] @ scipy.optimize.minimize(cost, np.zeros(len(root)), method="BFGS", options=options).x)


def fits(card: Scorecard) -> None:
    """The forecast, and the best fits of many skies, with and without decorrelation."""
    forecast = hl.forecast((ground := Ground(card)).made, ground.operators)
    card.note(forecast.table())
    plain = np.array(["delta" not in name for name in forecast.values])
    start = {name: value for name, value in forecast.values.items() if "delta" not in name}
    narrow = np.linalg.inv(np.linalg.inv(forecast.covariance)[np.ix_(plain, plain)])
    models = {"with decorrelation": (forecast.values, forecast.covariance), "without": (start, narrow)}
    for (label, is_gaussian), r in product((("Gaussian", True), ("PySM's", False)), TRUE_R):
        estimates = [ground.estimate(r, k, is_gaussian=is_gaussian) for k in range(SKIES)]
        for name, (values, covariance) in models.items():
            found, sigma = [ground.best_r(one, values, covariance) for one in estimates], covariance[0, 0] ** 0.5
            mean, scatter = np.mean(found), np.std(found, ddof=1)
            card.note(f"{label} foregrounds, r = {r}, {name}: the mean is {mean:.5f} +- {scatter / SKIES**0.5:.5f}")
            card.note(f"  scatter {scatter:.5f}; forecast error {sigma:.5f}")
            if values is forecast.values:
                card.check("  its bias over that error", (mean - r) / sigma, -1, 1)


def chains(card: Scorecard) -> None:
    forecast = hl.forecast((ground := Ground(card)).made, ground.operators)
    for r in TRUE_R:
        ground.estimate(r, 0).save(path := OUTPUT / f"ground_r_{r:g}.h5")
        info = yaml_load_file(str(EXAMPLES / "ground_chain.yaml")) | {"output": None}
        info["likelihood"]["hybrid_likelihood.HybridLikelihood"]["data_file"] = str(path)
        info["sampler"]["mcmc"] |= {"covmat": forecast.covariance, "covmat_params": list(forecast.values), "seed": 1}
        start, sampler = time.perf_counter(), cobaya.run(info, debug=30)[1]
        samples = sampler.samples(skip_samples=0.2, to_getdist=True)
        card.check(f"r = {r}: {time.perf_counter() - start:.0f} s, R - 1", sampler.Rminus1_last, high=0.05)
        card.note("  " + ", ".join(f"{n} = {samples.mean(n):.4g} +- {samples.std(n):.2g}" for n in forecast.values))
        card.note(f"  r < {samples.confidence('r', 0.05, upper=True):.4f} (95%)")
        card.check("  the mean less the input, in sigma", (samples.mean("r") - r) / samples.std("r"), -3, 3)


if __name__ == "__main__":
    run_parts("ground_chain", fits, chains)
