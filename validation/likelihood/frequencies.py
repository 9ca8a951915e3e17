"""From Planck-like maps at 100, 143 and 217 GHz in TQU to LCDM, with foregrounds and calibrations."""

import time
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path

import cobaya
import healpy
import numpy as np
import scipy.optimize
from getdist import MCSamples

import hybrid_likelihood as hl
from hybrid_likelihood.fitting.nuisance_fit import NuisanceFit
from hybrid_likelihood.forecasting.derivatives import central_value
from hybrid_likelihood.foregrounds.parameters import Parameter
from validation.estimator.hard_cases import LCDM, holed_planck_mask
from validation.tools.cases import OUTPUT, data_folder, operators_for
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.taylor_theory import Expansion, check_expansion, theory_class

UK_ARCMIN = {"100": (77, 118), "143": (33, 70), "217": (47, 105)}  # in T, and in Q and U
FWHM_ARCMIN = {"100": 9.66, "143": 7.22, "217": 4.9}
TAU_PRIOR = 0.007
STEP = 0.15  # of derivatives, in standard deviations: ln L is rounded to about 1e-4
OPTIONS = {"spectra": ["tt", "te", "ee"], "instrument": {"calibration": ["100", "217"]}}

# The skies differ from the fiducial in all of these.
COSMOLOGY = {"ombh2": 0.02225, "omch2": 0.1185, "H0": 68.0, "tau": 0.058, "logA": 3.05, "ns": 0.97}
CALIBRATIONS = {"cal_100": 1.004, "cal_217": 0.994}
FOREGROUNDS = {
    "dust": {"A_dust_tt": 1.8e4, "A_dust_ee": 330, "rho_dust_te": 0.3, "beta_dust": 1.55},
    "radio": {"A_radio": 48},
    "dusty_sources": {"A_dusty": 8},
    "cib": {"A_cib": 6},
}
# These are about one standard deviation of a small sky from the fiducial, which is where an iteration leaves it.
NEAR = {
    "dust": {"A_dust_tt": 1.93e4, "A_dust_ee": 309, "rho_dust_te": 0.337, "beta_dust": 1.58},
    "radio": {"A_radio": 48},
}
FIXED = {"radio": ("beta_radio", "A_radio_pol"), "dusty_sources": ("beta_dusty",), "cib": ("beta_cib",)}


def planck_like(
    nside: int, lmax: int, components: tuple[str, ...], true: dict | None = None, **more: str
) -> hl.Experiment:
    """Below nside 1024 the beams are Gaussian, and as much wider as the pixels are. Only those of 100 and 143 GHz,
    and the hits of two 143 GHz detectors, are among the test data. `true` gives the foregrounds of the skies."""
    folder, maps = data_folder() / "planck_instrument", []
    hits = [healpy.ud_grade(healpy.read_map(path), nside) for path in sorted(folder.glob("polmoments_*_hits.fits"))]
    for (channel, levels), own in zip(UK_ARCMIN.items(), (hits[0], hits[0] + hits[1], hits[1]), strict=True):
        table = folder / f"Bl_TEB_R3.01_fullsky_{channel}x{channel}.fits"
        gaussian = {"fwhm_arcmin": FWHM_ARCMIN[channel] * max(1024 / nside, 1)}
        bandpass = {"file": str(folder / "HFI_RIMO_R3.00.fits"), "hdu": f"BANDPASS_F{channel}"}
        noise = [{"uK_arcmin": level, "hits": own} for level in levels]
        maps.append(
            {
                "channel": channel,
                "frequency": bandpass,
                "beam": {"file": str(table)} if nside >= 1024 and table.exists() else gaussian,
                "noise": dict(zip(("temperature", "polarisation"), noise, strict=True)),
            }
        )
    model = {name: {key: {"fixed": True} for key in FIXED.get(name, ())} for name in components}
    model["radio"]["A_radio"] = {"value": 40, "min": -1e4, "max": 1e4}
    settings = {
        "fields": "TQU",
        "nside": nside,
        "lmax": lmax,
        "signal_lmax": min(3 * nside - 1, 2048),
        "bins": [2, 8, 16, *range(32, lmax - 14, 30), lmax + 1],
        "qml": {"lmax": 15},
        "weights": [{"apodised_deg": 0.5}],
        "mask": holed_planck_mask(nside, 500, 0.25),
        "maps": maps,
        "fiducial": {"camb": COSMOLOGY if true else {}},
        "foreground_model": [{name: own | (true[name] if true else {})} for name, own in model.items()],
    }
    return hl.Experiment.from_dict(settings | more)


def sky(truth: hl.Experiment, index: int) -> list[np.ndarray]:
    signals, noises = (
        hl.simulate(truth, seed=1, index=index, **own) for own in ({"noise_scale": 0}, {"signal": False})
    )
    return [s / CALIBRATIONS.get(f"cal_{c}", 1) + n for c, s, n in zip(UK_ARCMIN, signals, noises, strict=True)]


def gradient(function: Callable[[np.ndarray], float], x: np.ndarray) -> np.ndarray:
    return np.array([function(x + step) - function(x - step) for step in STEP * np.eye(len(x))]) / (2 * STEP)


def hessian(function: Callable[[np.ndarray], float], x: np.ndarray) -> np.ndarray:
    steps, value = STEP * np.eye(len(x)), function(x)

    def along(step: np.ndarray) -> float:
        return (function(x + step) + function(x - step) - 2 * value) / STEP**2

    out = np.diag([along(step) for step in steps])
    for a, b in combinations(range(len(x)), 2):
        out[a, b] = out[b, a] = (along(steps[a] + steps[b]) - out[a, a] - out[b, b]) / 2
    return out


class Posterior:
    """LCDM and the nuisance parameters of one experiment, with their Fisher covariance."""

    def __init__(self, made: hl.Experiment, operators: hl.Operators) -> None:
        forecast = hl.forecast(made, operators, parameters=list(LCDM), priors={"tau": TAU_PRIOR}, **OPTIONS)
        cosmology = [list(forecast.values).index(name) for name in LCDM]
        self.theory = Expansion(COSMOLOGY, forecast.covariance[np.ix_(cosmology, cosmology)], made.lmax)
        self.priors = {name: Parameter(central_value(name, {}), min=0, max=2 * COSMOLOGY[name]) for name in LCDM}
        self.priors["tau"] = Parameter(COSMOLOGY["tau"], mean=COSMOLOGY["tau"], sigma=TAU_PRIOR)
        self.priors |= NuisanceFit(hl.SpectrumLikelihood(operators.expected, **OPTIONS)).parameters
        self.priors.pop("A_planck", None)
        order = [list(forecast.values).index(name) for name in self.priors]
        self.covariance = forecast.covariance[np.ix_(order, order)]

    def truth(self, foregrounds: dict) -> dict[str, float]:
        given = COSMOLOGY | CALIBRATIONS | {key: x for own in foregrounds.values() for key, x in own.items()}
        return {name: given.get(name, one.value) for name, one in self.priors.items()}

    def pulls(self, estimate: hl.Estimate, truth: dict[str, float], rng: np.random.Generator) -> np.ndarray:
        """The peak less the truth, over the widths from the curvature there. Gaussian priors measure the truth anew."""
        likelihood, root = hl.SpectrumLikelihood(estimate, **OPTIONS), np.linalg.cholesky(self.covariance)
        point, sigma = np.array(list(truth.values())), np.array([one.sigma for one in self.priors.values()])
        centre = point + np.where(np.isfinite(sigma), sigma, 0) * rng.standard_normal(len(point))

        def cost(white: np.ndarray) -> float:
            values = dict(zip(truth, (x := point + root @ white).tolist(), strict=True))
            nuisance = {name: value for name, value in values.items() if name not in LCDM}
            return float(np.sum(((x - centre) / sigma) ** 2) / 2 - likelihood(self.theory(values), **nuisance))

        slope = partial(gradient, cost)
        found = scipy.optimize.minimize(cost, 0 * point, jac=slope, method="BFGS", options={"gtol": 0.02})
        if not np.linalg.eigvalsh(curvature := hessian(cost, found.x))[0] > 0:
            print(f"A peak has the curvatures {np.linalg.eigvalsh(curvature)[:3]}, so it takes the Fisher widths.")
            curvature = np.eye(len(point))
        if not (distance := np.sqrt(found.jac @ np.linalg.solve(curvature, found.jac))) < 0.1:
            raise RuntimeError(f"A fit stopped {distance:.2f} sigma from its peak.")
        return root @ found.x / np.sqrt((root @ np.linalg.solve(curvature, root.T)).diagonal())

    def chain(self, card: Scorecard, path: Path, options: dict, r_minus_1: float) -> MCSamples:
        params = {name: self.priors[name].for_cobaya() | {"ref": self.priors[name].value} for name in LCDM}
        mcmc = {"covmat": self.covariance, "covmat_params": list(self.priors), "Rminus1_stop": r_minus_1, "seed": 1}
        info = {
            "likelihood": {"hybrid_likelihood.HybridLikelihood": {"data_file": str(path), **options}},
            "theory": {"taylor": theory_class(self.theory)},
            "params": params,
            "sampler": {"mcmc": mcmc | {"Rminus1_cl_stop": 0.5, "oversample_power": 0}},
        }
        start, sampler = time.perf_counter(), cobaya.run(info, debug=30)[1]
        samples = sampler.samples(skip_samples=0.1, to_getdist=True)
        label = f"{path.name}: {samples.numrows} samples in {time.perf_counter() - start:.0f} s, R - 1"
        card.check(label, sampler.Rminus1_last, high=0.05)
        return samples


def precomputed(card: Scorecard, name: str, made: hl.Experiment) -> hl.Operators:
    start, operators = time.perf_counter(), operators_for(name, made)
    card.note(f"{operators}: precomputed or loaded in {time.perf_counter() - start:.0f} s")
    card.note(f"  {operators.metadata['probes']} probes; warnings: {operators.metadata['notes']}")
    ratios = [figure["ratio"] for figure in operators.metadata["self_check"]["figures"]]
    card.note(f"  its own check gives true errors of {min(ratios):.3f} to {max(ratios):.3f} times the claimed ones")
    return operators


def chain(card: Scorecard, nside: int = 1024, lmax: int = 1500) -> None:
    """One sky to a converged chain, and to another on its CMB-only estimate."""
    made = planck_like(nside, lmax, tuple(FOREGROUNDS), probes="fits")
    paths = [OUTPUT / f"{name}.h5" for name in ("frequencies", "cmb_only")]
    operators = precomputed(card, f"frequencies_{nside}", made)
    estimate = operators.estimate(sky(planck_like(nside, lmax, tuple(FOREGROUNDS), FOREGROUNDS), 0))
    estimate.save(paths[0])
    hl.cmb_only(estimate, **OPTIONS).save(paths[1])
    posterior = Posterior(made, operators)
    whole = posterior.chain(card, paths[0], OPTIONS, 0.02)
    for name, value in posterior.truth(FOREGROUNDS).items():
        mean, width = whole.mean(name), whole.std(name)
        card.check(f"  {name} = {mean:.5g} +- {width:.2g}, from {value:g} in sigma", (mean - value) / width, -3, 3)
    check_expansion(card, posterior.theory, hl.SpectrumLikelihood(estimate, **OPTIONS), whole)
    alone = posterior.chain(card, paths[1], {}, 0.002)
    for name in LCDM:
        error = np.sqrt(sum(1 / one.getEffectiveSamples(one.index[name]) for one in (whole, alone)))
        label = f"  {name}: {alone.std(name) / whole.std(name):.3f} times as wide; its shift in sigma, +- {error:.3f},"
        card.check(label, (alone.mean(name) - whole.mean(name)) / whole.std(name), -0.1, 0.1)


def skies(card: Scorecard, nside: int = 128, lmax: int = 256) -> None:
    """Best fits of the default likelihood, with the components that these multipoles can tell apart."""
    made = planck_like(nside, lmax, tuple(NEAR))
    operators = precomputed(card, f"frequencies_{nside}", made)
    posterior = Posterior(made, operators)

    def pulls(foregrounds: dict, count: int) -> dict[str, np.ndarray]:
        true, rng = planck_like(nside, lmax, tuple(NEAR), foregrounds), np.random.default_rng(1)
        estimates = (operators.estimate(sky(true, index), check=False) for index in range(count))
        values = [posterior.pulls(estimate, posterior.truth(foregrounds), rng) for estimate in estimates]
        return dict(zip(posterior.priors, np.transpose(values), strict=True))

    for name, own in pulls(NEAR, count := 600).items():
        card.check(f"  {name}: bias over the width, +- {count**-0.5:.3f},", own.mean(), -0.15, 0.15)
        card.check(f"    scatter over the width, +- {(2 * count) ** -0.5:.3f},", own.std(), 0.9, 1.1)
    card.note("With dust far from the fiducial's, over 200 skies:")
    for name, own in pulls(FOREGROUNDS, 200).items():
        card.note(f"  {name}: bias {own.mean():.2f}, scatter {own.std():.2f}")


if __name__ == "__main__":
    run_parts("frequencies", skies, chain)
