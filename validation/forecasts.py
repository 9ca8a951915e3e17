"""The shipped forecasts: the stability of their derivatives, and the Planck-like one against a Cobaya chain."""

import cobaya
import numpy as np
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.studies.forecast_files import write_forecast, write_triangle
from validation.cases import OUTPUT, operators_for
from validation.scorecard import Scorecard


def chain_widths(card: Scorecard, result) -> None:
    info = yaml_load_file("example_yaml/lcdm_chain.yaml")
    info["likelihood"]["hybrid_likelihood.HybridLikelihood"]["data_file"] = str(OUTPUT / "planck_like_estimate.h5")
    info["params"]["tau"]["prior"] = {"dist": "norm", "loc": result.values["tau"], "scale": 0.007}
    for name, value in result.values.items():
        info["params"][name]["ref"] = value
    stop = {"Rminus1_stop": 0.05, "Rminus1_cl_stop": 0.5, "max_samples": 6000, "seed": 1}
    info["sampler"]["mcmc"] = {"covmat": str(OUTPUT / "planck_like.covmat"), "learn_proposal": False, **stop}
    sampler = cobaya.run(info | {"output": str(OUTPUT / "chains/planck_like")}, resume=True)[1]
    samples = sampler.samples(to_getdist=True)
    card.note(f"the chain has {samples.numrows} samples, and R - 1 = {sampler.Rminus1_last:.3f}")
    for name, error in result.errors.items():
        card.check(f"{name}: Fisher error over the chain's width", error / samples.std(name), 0.9, 1.1)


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
    write_triangle({stem: results[stem] for stem in ("wmap_like", "planck_like")}, OUTPUT / "triangle.png")
    chain_widths(scorecard, results["planck_like"])
    scorecard.finish()
