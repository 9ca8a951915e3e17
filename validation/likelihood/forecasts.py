"""The shipped forecasts: the stability of their derivatives, and the Planck-like one against a Cobaya chain."""

import cobaya
import numpy as np
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.forecasting.files import write_forecast, write_triangle
from validation.tools.cases import OUTPUT, operators_for
from validation.tools.scorecard import Scorecard
from validation.tools.taylor_theory import Expansion, check_expansion, theory_class

LIKELIHOOD = {"hybrid_likelihood.HybridLikelihood": {"data_file": str(OUTPUT / "planck_like_estimate.h5")}}


def compare(card: Scorecard, info: dict, errors: dict[str, float], **proposal):
    mcmc = proposal | {"Rminus1_stop": 0.01, "seed": 1}
    sampler = cobaya.run(info | {"likelihood": LIKELIHOOD, "sampler": {"mcmc": mcmc}, "output": None, "debug": 30})[1]
    samples = sampler.samples(skip_samples=0.1, to_getdist=True)
    card.note(f"the chain has {samples.numrows} samples, and R - 1 = {sampler.Rminus1_last:.3f}")
    for name, error in errors.items():
        card.check(f"  {name}: Fisher error over the chain's width", error / samples.std(name), 0.9, 1.1)
    return samples


def chains(card: Scorecard, result) -> None:
    """A_s and n_s with CAMB itself; and all six with CAMB's second-order expansion, checked on the chain's points."""
    names = ["logA", "ns"]
    places = [list(result.values).index(name) for name in names]
    # With the other four fixed, the forecast's own covmat would propose steps ten times too long.
    fixed = np.linalg.inv(np.linalg.inv(result.covariance)[np.ix_(places, places)])
    errors = dict(zip(names, np.sqrt(fixed.diagonal()), strict=True))
    proposal = {"covmat": (fixed + fixed.T) / 2, "covmat_params": names}
    compare(card, yaml_load_file("example_yaml/smica_chain.yaml"), errors, **proposal)
    lmax = int(result.estimate.edges[-1] - 1)
    expansion = Expansion(result.values, result.covariance, lmax)
    params = {
        name: {"prior": [value - 8 * result.errors[name], value + 8 * result.errors[name]], "ref": value}
        for name, value in result.values.items()
    }
    params["tau"]["prior"] = {"dist": "norm", "loc": result.values["tau"], "scale": 0.007}
    info = {"params": params, "theory": {"taylor": theory_class(expansion)}}
    samples = compare(card, info, result.errors, covmat=str(OUTPUT / "planck_like.covmat"))
    check_expansion(card, expansion, hl.SpectrumLikelihood(result.estimate), samples)


def leak_from_above(card: Scorecard, estimate: hl.Estimate) -> None:
    own = estimate.components["qml"].errors["bb"]
    card.note(f"BB's errors over the QML component's, at most: {(estimate.errors['bb'][: len(own)] / own).max():.2f}")


if __name__ == "__main__":
    scorecard, results = Scorecard("forecasts"), {}
    for stem in ("planck_like", "wmap_like", "litebird_like"):
        experiment = hl.Experiment.from_yaml(f"example_yaml/{stem}_experiment.yaml")
        operators = operators_for(stem, experiment)
        results[stem], halved = (hl.forecast(experiment, operators, step_scale=scale) for scale in (1, 0.5))
        scorecard.note(f"{stem}\n{results[stem].table()}")
        change = np.sqrt(halved.covariance.diagonal() / results[stem].covariance.diagonal()) - 1
        scorecard.check("largest change of an error when the steps are halved", np.abs(change).max(), high=0.01)
        write_forecast(results[stem], OUTPUT, stem)
    leak_from_above(scorecard, results["litebird_like"].estimate)
    write_triangle({stem: results[stem] for stem in ("wmap_like", "planck_like")}, OUTPUT / "triangle.png")
    chains(scorecard, results["planck_like"])
    scorecard.finish()
