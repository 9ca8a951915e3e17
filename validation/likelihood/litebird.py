"""The example of LiteBIRD's 15 bands: its cost, its errors, best fits to many simulations, and a chain."""

import contextlib
import copy
import shutil
import subprocess
import time
from functools import cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import hybrid_likelihood as hl
from benchmarks.timing import best_of, peak_bytes
from hybrid_likelihood.config.fiducial.camb_theory import camb_spectra
from hybrid_likelihood.io.text import read_yaml
from hybrid_likelihood.likelihood.forms.shifted import with_data
from tests.experiments import litebird
from tests.oracles import multi_frequency
from validation.estimator.cleaned_map import check_pysm_residual, check_ratios, r_and_tau_slopes
from validation.tools.cases import EXAMPLES, OUTPUT, Spectra, operators_for
from validation.tools.cosmology import example_chain, run_chain
from validation.tools.scorecard import Scorecard, run_parts
from validation.tools.statistics import band_power_vectors, simulations

N_SIMULATIONS = 500
TRUTH = {"r": 0.004, "tau": 0.0543}
SETTINGS = read_yaml(EXAMPLES / "litebird_experiment.yaml")


@cache
def example() -> tuple[hl.Experiment, hl.Operators]:
    experiment = hl.Experiment.from_dict(SETTINGS)
    return experiment, operators_for("litebird", experiment)


def cost(card: Scorecard) -> None:
    """Compare the precompute's processor time with that of the deepest band alone, and time the likelihood."""
    deepest_band = SETTINGS["maps"][litebird.UK_ARCMIN.argmin()]
    seconds = []
    for changes in {"maps": [deepest_band], "foreground_model": "none"}, {}:
        experiment = hl.Experiment.from_dict(SETTINGS | changes)
        start = time.process_time()
        operators = hl.precompute(experiment)
        seconds.append(time.process_time() - start)
        card.note(
            f"{operators}: {seconds[-1]:.0f} s, {operators.metadata['probes']} probes; {operators.metadata['notes']}"
        )
    card.check("15 bands over one, in time", seconds[1] / seconds[0], high=5)
    card.check("The peak memory in GiB", peak_bytes() / 2**30, high=4)
    (OUTPUT / "operators").mkdir(exist_ok=True)
    operators.save(OUTPUT / "operators/litebird.h5")

    likelihood = hl.SpectrumLikelihood(operators.estimate(hl.simulate(experiment, seed=1)))
    theory = litebird.cmb_of(experiment.fiducial)
    indices = iter(np.linspace(1.589, 1.591, 100))  # so that no cache serves a call
    card.check(
        "A likelihood call in ms", 1e3 * best_of(100, lambda: likelihood(theory, beta_dust=next(indices))), high=20
    )


def cleaned_map(card: Scorecard) -> None:
    experiment, operators = example()
    slopes = r_and_tau_slopes(SETTINGS["lmax"])
    cleaned = hl.precompute(multi_frequency.cleaned_experiment(SETTINGS))
    errors = [litebird.cmb_errors(estimate, slopes) for estimate in (operators.expected, cleaned.expected)]
    check_ratios(card, "With known foregrounds, over the cleaned map", *errors)
    check_pysm_residual(card, experiment, operators)


def quick_theory(fiducial: Spectra) -> Any:
    """Return a function of r and tau that gives EE and BB. It interpolates CAMB's in tau, and is linear in r."""
    length = len(fiducial["ee"])
    taus = TRUTH["tau"] + np.linspace(-0.012, 0.012, 5)
    grid = []
    for tau in taus:
        for r in 0, 0.01:
            spectra = camb_spectra({"tau": tau, "r": r, "As": 1.8844e-9 * np.exp(2 * tau)}, length)
            grid.append([spectra[kind][:length] for kind in ("ee", "bb")])
    by_tau = CubicSpline(taus, np.reshape(grid, (len(taus), 2, 2, length)))

    def from_camb(r: float, tau: float) -> np.ndarray:
        scalars, with_tensors = by_tau(tau)
        return scalars + r / 0.01 * (with_tensors - scalars)

    def theory(r: float, tau: float) -> Spectra:
        ee_change, bb_change = from_camb(r, tau) - from_camb(**TRUTH)
        return {"ee": fiducial["ee"] + ee_change, "bb": fiducial["bb"] + bb_change}

    return theory


def of_other_data(likelihood: hl.SpectrumLikelihood, vector: np.ndarray) -> hl.SpectrumLikelihood:
    """Return the likelihood of other band powers, given that of the expected ones. It saves setting one up anew."""
    other = copy.copy(likelihood)
    other._form = copy.copy(likelihood._form)
    other._form._use(with_data(other._form._bands, vector[likelihood._selection.rows]))
    return other


def best_fits(card: Scorecard) -> None:
    """Fit r, tau and the ten parameters of the foregrounds to each of many simulations."""
    experiment, operators = example()
    theory = quick_theory(experiment.fiducial)
    vectors = band_power_vectors(operators, simulations(experiment, N_SIMULATIONS, seed=2))
    likelihood = hl.SpectrumLikelihood(operators.expected)
    set_up_anew = hl.SpectrumLikelihood(operators.estimate(hl.simulate(experiment, seed=2), check=False))
    difference = of_other_data(likelihood, vectors[0])(theory(**TRUTH)) - set_up_anew(theory(**TRUTH))
    card.check("ln L by the shortcut, less that of a new likelihood", difference, -1e-3, 1e-3)

    start = {"r": {"value": TRUTH["r"], "min": 0, "max": 1}, "tau": TRUTH["tau"]}
    peaks = [hl.best_fit(of_other_data(likelihood, vector), theory, start) for vector in vectors]
    card.note(f"Over {len(peaks)} simulations a bias is known to {len(peaks) ** -0.5:.3f} of a width")
    for name, true_value in (TRUTH | likelihood.parameters).items():
        if name in peaks[0].values:
            values = np.array([peak.values[name] for peak in peaks])
            width = np.mean([peak.errors[name] for peak in peaks])
            card.check(
                f"  {name} +- {width:.2g}: bias over that width", (values.mean() - true_value) / width, -0.1, 0.1
            )
            card.check("    scatter over the width", values.std(ddof=1) / width, 0.9, 1.1)


def chain(card: Scorecard) -> None:
    """Run the commands of docs/guides/channels.md, with the operators that are stored already."""
    example()
    folder = OUTPUT / "litebird"
    folder.mkdir(exist_ok=True)
    shutil.copy(EXAMPLES / "litebird_experiment.yaml", folder)
    operators = f"--operators {(OUTPUT / 'operators/litebird.h5').resolve()}"
    for command in (
        "simulate -o litebird.fits",
        f"estimate -o litebird.h5 {operators}",
        f"forecast -o forecast {operators}",
    ):
        name, *options = command.split()
        subprocess.run(["hybrid-likelihood", name, "litebird_experiment.yaml", *options], cwd=folder, check=True)

    info = example_chain("litebird")
    info["sampler"]["mcmc"]["seed"] = 1
    start = time.perf_counter()
    with contextlib.chdir(folder):
        samples, r_minus_1 = run_chain(info, burn_in=0.2)
    card.check(f"{samples.numrows} samples in {time.perf_counter() - start:.0f} s, R - 1", r_minus_1, high=0.05)
    for name, true_value in TRUTH.items():
        mean = samples.mean(name)
        width = samples.std(name)
        card.check(f"  {name} = {mean:.5f} +- {width:.5f}, from the truth in sigma", (mean - true_value) / width, -3, 3)


if __name__ == "__main__":
    run_parts("litebird", cost, cleaned_map, best_fits, chain)
