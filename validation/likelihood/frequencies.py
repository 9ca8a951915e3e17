"""From Planck-like maps at 100, 143 and 217 GHz in TQU to LCDM, with foregrounds and calibrations."""

import time
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from getdist import MCSamples

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nuisance_fit import NuisanceFit
from hybrid_likelihood.forecasting.derivatives import central_value
from hybrid_likelihood.foregrounds.parameters import Parameter
from validation.likelihood import planck_like
from validation.likelihood.planck_like import FAR_FOREGROUNDS, NEAR_FOREGROUNDS, TRUE_COSMOLOGY, Foregrounds
from validation.tools.cases import OUTPUT, operators_for
from validation.tools.cosmology import LCDM, LIKELIHOOD, run_chain
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import standard_deviations
from validation.tools.taylor_theory import Expansion, check_expansion, theory_class

TAU_PRIOR = 0.007
#: The steps of the finite differences, in standard deviations. They are long because ln L is rounded to about 1e-3.
STEP = 0.15
CURVATURE_STEP = 0.5
LIKELIHOOD_OPTIONS: dict[str, Any] = {"spectra": ["tt", "te", "ee"], "instrument": {"calibration": ["100", "217"]}}

Cost = Callable[[np.ndarray], float]


def gradient(cost: Cost, point: np.ndarray) -> np.ndarray:
    """Return the first derivatives, by central differences."""
    steps = STEP * np.eye(len(point))
    return np.array([cost(point + step) - cost(point - step) for step in steps]) / (2 * STEP)


def hessian(cost: Cost, point: np.ndarray) -> np.ndarray:
    """Return the matrix of second derivatives, by central differences along the axes and their diagonals."""
    steps = CURVATURE_STEP * np.eye(len(point))
    central_cost = cost(point)

    def curvature_along(step: np.ndarray) -> float:
        return (cost(point + step) + cost(point - step) - 2 * central_cost) / CURVATURE_STEP**2

    matrix = np.diag([curvature_along(step) for step in steps])
    for a, b in combinations(range(len(point)), 2):
        matrix[a, b] = (curvature_along(steps[a] + steps[b]) - matrix[a, a] - matrix[b, b]) / 2
        matrix[b, a] = matrix[a, b]
    return matrix


def find_peak(cost: Cost, n_parameters: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the minimum of -ln(posterior) and the Hessian there. The parameters must be whitened."""
    start = np.zeros(n_parameters)
    fit = scipy.optimize.minimize(cost, start, jac=partial(gradient, cost), method="BFGS", options={"gtol": 0.02})
    curvature = hessian(cost, fit.x)
    eigenvalues = np.linalg.eigvalsh(curvature)
    if not eigenvalues[0] > 0:
        print(f"A peak has the curvatures {eigenvalues[:3]}, so it takes the Fisher widths.")
        curvature = np.eye(n_parameters)
    distance = np.sqrt(fit.jac @ np.linalg.solve(curvature, fit.jac))
    if not distance < 0.1:
        raise RuntimeError(f"A fit stopped {distance:.2f} sigma from its peak.")
    return fit.x, curvature


class Posterior:
    """The posterior of LCDM and the nuisance parameters of one experiment.

    Attributes
    ----------
    theory : Expansion
        A fast stand-in for CAMB near the true cosmology.
    priors : dict of Parameter
        The parameters that are varied.
    covariance : (n_parameters, n_parameters) array
        The Fisher covariance of the parameters, in the order of `priors`.
    """

    def __init__(self, experiment: hl.Experiment, operators: hl.Operators) -> None:
        forecast = hl.forecast(
            experiment, operators, parameters=list(LCDM), priors={"tau": TAU_PRIOR}, **LIKELIHOOD_OPTIONS
        )

        def covariance_of(names: list[str]) -> np.ndarray:
            indices = [list(forecast.values).index(name) for name in names]
            return forecast.covariance[np.ix_(indices, indices)]

        self.theory = Expansion(TRUE_COSMOLOGY, covariance_of(list(LCDM)), experiment.lmax)
        self.priors = {name: Parameter(central_value(name, {}), min=0, max=2 * TRUE_COSMOLOGY[name]) for name in LCDM}
        self.priors["tau"] = Parameter(TRUE_COSMOLOGY["tau"], mean=TRUE_COSMOLOGY["tau"], sigma=TAU_PRIOR)
        self.priors |= NuisanceFit(hl.SpectrumLikelihood(operators.expected, **LIKELIHOOD_OPTIONS)).parameters
        self.priors.pop("A_planck", None)
        self.covariance = covariance_of(list(self.priors))

    def truth(self, foregrounds: Foregrounds) -> dict[str, float]:
        """Return the true value of each varied parameter, in simulations with these foregrounds."""
        true_values = planck_like.true_values(foregrounds)
        return {name: true_values.get(name, prior.value) for name, prior in self.priors.items()}

    def pulls(self, estimate: hl.Estimate, truth: dict[str, float], rng: np.random.Generator) -> np.ndarray:
        """Return the posterior's peak less the truth, over the widths that the curvature at the peak gives.

        A Gaussian prior stands for an outside measurement, so its centre is drawn anew about the truth.
        """
        likelihood = hl.SpectrumLikelihood(estimate, **LIKELIHOOD_OPTIONS)
        root = np.linalg.cholesky(self.covariance)
        true_point = np.array(list(truth.values()))
        prior_sigmas = np.array([prior.sigma for prior in self.priors.values()])
        prior_errors = np.where(np.isfinite(prior_sigmas), prior_sigmas, 0) * rng.standard_normal(len(truth))
        prior_centres = true_point + prior_errors

        def cost(whitened_offset: np.ndarray) -> float:
            point = true_point + root @ whitened_offset
            values = dict(zip(truth, point.tolist(), strict=True))
            nuisance = {name: value for name, value in values.items() if name not in LCDM}
            prior_chi2 = np.sum(((point - prior_centres) / prior_sigmas) ** 2)
            return float(prior_chi2 / 2 - likelihood(self.theory(values), **nuisance))

        peak, curvature = find_peak(cost, len(truth))
        covariance_at_peak = root @ np.linalg.solve(curvature, root.T)
        return root @ peak / standard_deviations(covariance_at_peak)

    def sample(self, card: Scorecard, path: Path, options: dict[str, Any], r_minus_1_stop: float) -> MCSamples:
        """Run a chain on a stored estimate, with these options of the likelihood, and check that it converged."""
        mcmc = {
            "covmat": self.covariance,
            "covmat_params": list(self.priors),
            "Rminus1_stop": r_minus_1_stop,
            "Rminus1_cl_stop": 0.5,
            "oversample_power": 0,
            "seed": 1,
        }
        info = {
            "likelihood": {LIKELIHOOD: {"data_file": str(path), **options}},
            "theory": {"taylor": theory_class(self.theory)},
            "params": {name: self.priors[name].for_cobaya() | {"ref": self.priors[name].value} for name in LCDM},
            "sampler": {"mcmc": mcmc},
        }
        start = time.perf_counter()
        samples, r_minus_1 = run_chain(info, burn_in=0.1)
        seconds = time.perf_counter() - start
        card.check(f"{path.name}: {samples.numrows} samples in {seconds:.0f} s, R - 1", r_minus_1, high=0.05)
        return samples


def precompute_and_report(card: Scorecard, experiment: hl.Experiment) -> hl.Operators:
    start = time.perf_counter()
    operators = operators_for(f"frequencies_{experiment.nside}", experiment)
    card.note(f"{operators}: precomputed or loaded in {time.perf_counter() - start:.0f} s")
    card.note(f"  {operators.metadata['probes']} probes; warnings: {operators.metadata['notes']}")
    if operators.metadata["self_check"]:
        ratios = [figure["ratio"] for figure in operators.metadata["self_check"]["figures"]]
        card.note(f"  its own check gives true errors of {min(ratios):.3f} to {max(ratios):.3f} times the claimed ones")
    else:
        card.note(f"  its covariance is from simulations: {operators.metadata['sampling']}")
    return operators


def compare_chains(card: Scorecard, full: MCSamples, cmb_only: MCSamples) -> None:
    """Check that the CMB-only estimate gives the same cosmology as the full one."""
    for name in LCDM:
        effective_samples = [samples.getEffectiveSamples(samples.index[name]) for samples in (full, cmb_only)]
        sampling_error = np.sqrt(sum(1 / count for count in effective_samples))
        width_ratio = cmb_only.std(name) / full.std(name)
        shift = (cmb_only.mean(name) - full.mean(name)) / full.std(name)
        label = f"  {name}: {width_ratio:.3f} times as wide; its shift in sigma, +- {sampling_error:.3f},"
        card.check(label, shift, -0.1, 0.1)


def chain(card: Scorecard, nside: int = 1024, lmax: int = 1500) -> None:
    """Take one simulation to a converged chain, and to another chain on its CMB-only estimate."""
    experiment = planck_like.fiducial_experiment(nside, lmax, list(FAR_FOREGROUNDS))
    operators = precompute_and_report(card, experiment)
    maps = planck_like.simulate_maps(planck_like.true_experiment(nside, lmax, FAR_FOREGROUNDS), index=0)
    estimate = operators.estimate(maps)
    full_path = OUTPUT / "frequencies.h5"
    cmb_only_path = OUTPUT / "cmb_only.h5"
    estimate.save(full_path)
    hl.cmb_only(estimate, **LIKELIHOOD_OPTIONS).save(cmb_only_path)

    posterior = Posterior(experiment, operators)
    samples = posterior.sample(card, full_path, LIKELIHOOD_OPTIONS, r_minus_1_stop=0.02)
    for name, true_value in posterior.truth(FAR_FOREGROUNDS).items():
        mean = samples.mean(name)
        width = samples.std(name)
        label = f"  {name} = {mean:.5g} +- {width:.2g}, from {true_value:g} in sigma"
        card.check(label, (mean - true_value) / width, -3, 3)
    check_expansion(card, posterior.theory, hl.SpectrumLikelihood(estimate, **LIKELIHOOD_OPTIONS), samples)
    compare_chains(card, samples, posterior.sample(card, cmb_only_path, {}, r_minus_1_stop=0.002))


def skies(card: Scorecard, nside: int = 128, lmax: int = 256) -> None:
    """Check the best fits of many simulations, with the foregrounds that these multipoles can tell apart."""
    foreground_names = list(NEAR_FOREGROUNDS)
    experiment = planck_like.fiducial_experiment(nside, lmax, foreground_names)
    operators = precompute_and_report(card, experiment)
    posterior = Posterior(experiment, operators)

    def pulls_by_parameter(foregrounds: Foregrounds, count: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(1)
        truth = planck_like.true_experiment(nside, lmax, {name: foregrounds[name] for name in foreground_names})
        pulls = []
        for index in range(count):
            estimate = operators.estimate(planck_like.simulate_maps(truth, index), check=False)
            pulls.append(posterior.pulls(estimate, posterior.truth(foregrounds), rng))
        return dict(zip(posterior.priors, np.transpose(pulls), strict=True))

    count = 600
    for name, pulls in pulls_by_parameter(NEAR_FOREGROUNDS, count).items():
        card.check(f"  {name}: bias over the width, +- {1 / np.sqrt(count):.3f},", pulls.mean(), -0.15, 0.15)
        card.check(f"    scatter over the width, +- {1 / np.sqrt(2 * count):.3f},", pulls.std(), 0.9, 1.1)

    count = 200
    card.note(f"With dust far from the fiducial's, over {count} skies:")
    for name, pulls in pulls_by_parameter(FAR_FOREGROUNDS, count).items():
        card.note(f"  {name}: bias {pulls.mean():.2f}, scatter {pulls.std():.2f}")


if __name__ == "__main__":
    run_parts("frequencies", skies, chain)
