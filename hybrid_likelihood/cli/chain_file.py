"""The likelihood's options and its parameters' priors, from a Cobaya input."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from ..errors import InputError, under
from ..hybrid.estimate import Estimate
from ..likelihood.cobaya import LIMITS, NUISANCE
from ..likelihood.observation import Observation


def _our_block(info: Mapping[str, Any]) -> Mapping[str, Any]:
    likelihoods = info.get("likelihood") if isinstance(info.get("likelihood"), Mapping) else {}
    blocks = {name: block if isinstance(block, Mapping) else {} for name, block in (likelihoods or {}).items()}
    ours = [name for name, block in blocks.items() if str(block.get("class", name)).startswith("hybrid_likelihood")]
    if len(ours) != 1:
        raise InputError(f"it has {len(ours)} blocks of hybrid_likelihood under 'likelihood'. Give a file with one.")
    return blocks[ours[0]]


def _prior(setting: Any) -> dict[str, Any]:
    """Cobaya's form of a fixed value, a uniform prior or a Gaussian one, in ours."""
    value, prior = (setting.get("value"), setting.get("prior")) if isinstance(setting, Mapping) else (setting, None)
    if isinstance(value, Real):
        return {"value": value, "fixed": True, "min": None, "max": None}
    if isinstance(setting, Mapping) and value is None and prior is None:
        return {}
    if isinstance(prior, list | tuple) and len(prior) == 2:
        prior = {"min": prior[0], "max": prior[1]}
    if isinstance(prior, Mapping) and prior.get("dist", "uniform") == "uniform" and {"min", "max"} <= prior.keys():
        return {"min": prior["min"], "max": prior["max"]}
    if isinstance(prior, Mapping) and prior.get("dist") == "norm":
        return {"mean": prior.get("loc", 0), "sigma": prior.get("scale", 1)}
    raise InputError("only a number, a prior with min and max, or 'dist: norm' can be used here. Give one of those.")


def options_of(path: Path | None, estimate: Estimate) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of `SpectrumLikelihood`, and the priors. A_planck is left to the chain."""
    if path is None:
        return {}, {}
    from cobaya.yaml import InputSyntaxError, yaml_load_file

    with under(path):
        try:
            info = yaml_load_file(str(path.expanduser()))
        except (OSError, UnicodeError, InputSyntaxError) as error:
            raise InputError(f"it cannot be read as a Cobaya input: {error}. Check the path and the YAML.") from None
        block = _our_block(info := info if isinstance(info, Mapping) else {})
        options = {key: block[key] for key in (*LIMITS, *NUISANCE, "marginalise_beam") if key in block}
        observation = Observation(estimate, 0, **{key: value for key, value in options.items() if key in NUISANCE})
        priors = {}
        for name, setting in {**(block.get("params") or {}), **(info.get("params") or {})}.items():
            if name in observation.parameters and name != "A_planck" and setting is not None:
                with under(f"params: {name}"):
                    priors[name] = own = _prior(setting)
                if own.get("min") is not None and not own["min"] <= observation.defaults[name] <= own["max"]:
                    own["value"] = (own["min"] + own["max"]) / 2
    return options, priors
