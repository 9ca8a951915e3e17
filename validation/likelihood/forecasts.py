"""The shipped forecasts: the stability of their derivatives, and the Planck-like one against Cobaya chains."""

from typing import Any

import numpy as np
from getdist import MCSamples

import hybrid_likelihood as hl
from hybrid_likelihood.forecasting.files import write_forecast, write_triangle
from hybrid_likelihood.forecasting.fisher import Forecast
from validation.tools.cases import EXAMPLES, OUTPUT, operators_for
from validation.tools.cosmology import LIKELIHOOD, example_chain, run_chain
from validation.tools.scorecard import Scorecard
from validation.tools.statistics import conditional_covariance, standard_deviations
from validation.tools.taylor_theory import Expansion, check_expansion, theory_class

#: The width of the example's Gaussian prior on tau.
TAU_PRIOR = 0.007


def checked_forecast(card: Scorecard, stem: str) -> Forecast:
    """Make and write the forecast of an example, and check that its errors do not depend on the derivatives' steps."""
    experiment = hl.Experiment.from_yaml(EXAMPLES / f"{stem}_experiment.yaml")
    operators = operators_for(stem, experiment)
    forecast = hl.forecast(experiment, operators, step_scale=1)
    with_half_steps = hl.forecast(experiment, operators, step_scale=0.5)
    card.note(f"{stem}\n{forecast.table()}")
    changes = standard_deviations(with_half_steps.covariance) / standard_deviations(forecast.covariance) - 1
    card.check("largest change of an error when the steps are halved", np.abs(changes).max(), high=0.01)
    write_forecast(forecast, OUTPUT, stem)
    return forecast


def compare_with_chain(card: Scorecard, info: dict[str, Any], errors: dict[str, float], **proposal: Any) -> MCSamples:
    """Run a chain on the Planck-like forecast's expected estimate, and check the Fisher errors against its widths."""
    likelihood = {LIKELIHOOD: {"data_file": str(OUTPUT / "planck_like_estimate.h5")}}
    sampler = {"mcmc": proposal | {"Rminus1_stop": 0.01, "seed": 1}}
    samples, r_minus_1 = run_chain(info | {"likelihood": likelihood, "sampler": sampler}, burn_in=0.1)
    card.note(f"the chain has {samples.numrows} samples, and R - 1 = {r_minus_1:.3f}")
    for name, error in errors.items():
        card.check(f"  {name}: Fisher error over the chain's width", error / samples.std(name), 0.9, 1.1)
    return samples


def check_two_parameters(card: Scorecard, forecast: Forecast) -> None:
    """Check the errors of A_s and n_s, with the other parameters fixed, by a chain that calls CAMB itself."""
    names = ["logA", "ns"]
    indices = [list(forecast.values).index(name) for name in names]
    covariance = conditional_covariance(forecast.covariance, indices)
    errors = dict(zip(names, standard_deviations(covariance), strict=True))
    # With the other four fixed, the forecast's own covmat would propose steps ten times too long.
    symmetric = (covariance + covariance.T) / 2
    compare_with_chain(card, example_chain("smica"), errors, covmat=symmetric, covmat_params=names)


def check_six_parameters(card: Scorecard, forecast: Forecast) -> None:
    """Check all the errors by a chain on CAMB's second-order expansion, and that expansion on the chain's points."""
    lmax = int(forecast.estimate.edges[-1] - 1)
    expansion = Expansion(forecast.values, forecast.covariance, lmax)
    params: dict[str, dict[str, Any]] = {}
    for name, value in forecast.values.items():
        half_width = 8 * forecast.errors[name]
        params[name] = {"prior": [value - half_width, value + half_width], "ref": value}
    params["tau"]["prior"] = {"dist": "norm", "loc": forecast.values["tau"], "scale": TAU_PRIOR}

    info = {"params": params, "theory": {"taylor": theory_class(expansion)}}
    samples = compare_with_chain(card, info, forecast.errors, covmat=str(OUTPUT / "planck_like.covmat"))
    check_expansion(card, expansion, hl.SpectrumLikelihood(forecast.estimate), samples)


def note_leak_from_above(card: Scorecard, estimate: hl.Estimate) -> None:
    """Note how much BB's errors grow when the hybrid removes the power that leaks in from above the QML's range."""
    qml_errors = estimate.components["qml"].errors["bb"]
    ratios = estimate.errors["bb"][: len(qml_errors)] / qml_errors
    card.note(f"BB's errors over the QML component's, at most: {ratios.max():.2f}")


def main() -> None:
    card = Scorecard("forecasts")
    planck = checked_forecast(card, "planck_like")
    wmap = checked_forecast(card, "wmap_like")
    litebird = checked_forecast(card, "litebird_like")
    note_leak_from_above(card, litebird.estimate)
    write_triangle({"wmap_like": wmap, "planck_like": planck}, OUTPUT / "triangle.png")
    check_two_parameters(card, planck)
    check_six_parameters(card, planck)
    card.finish()


if __name__ == "__main__":
    main()
