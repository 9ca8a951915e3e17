"""The likelihood's options and its parameters' priors, from a Cobaya input."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from ..bandpowers.estimate import Estimate
from ..errors import InputError, under
from ..likelihood.cobaya import LIMITS, NUISANCE
from ..likelihood.effects.observation import Observation
from .cobaya_yaml import read_cobaya_input, require_plain


def _our_block(info: Mapping[str, Any]) -> Mapping[str, Any]:
    likelihoods = info.get("likelihood") if isinstance(info.get("likelihood"), Mapping) else {}
    blocks = {name: block if isinstance(block, Mapping) else {} for name, block in (likelihoods or {}).items()}
    ours = [name for name, block in blocks.items() if str(block.get("class", name)).startswith("hybrid_likelihood")]
    if len(ours) != 1:
        raise InputError(f"it has {len(ours)} blocks of hybrid_likelihood under 'likelihood'. Give a file with one.")
    if not blocks[ours[0]]:
        require_plain(ours[0], info["likelihood"][ours[0]])
    return blocks[ours[0]]


def _prior(setting: Any) -> dict[str, Any]:
    """Cobaya's form of a fixed value, a uniform prior or a Gaussian one, in ours."""
    value, prior = (setting.get("value"), setting.get("prior")) if isinstance(setting, Mapping) else (setting, None)
    require_plain("it", [value, prior])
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


def _parameter_settings(section: Mapping[str, Any]) -> Mapping[str, Any]:
    """The `params` of an input, or of a likelihood's block."""
    settings = section.get("params") or {}
    if not isinstance(settings, Mapping):
        require_plain("params", settings)
        raise InputError(f"params is {settings!r:.60}. Give each parameter's name with its prior or value.")
    return settings


def options_of(path: Path | None, estimate: Estimate) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of `SpectrumLikelihood`, and the priors. A_planck is left to the chain."""
    if path is None:
        return {}, {}
    with under(path):
        info = read_cobaya_input(path)
        block = _our_block(info)
        options = {key: block[key] for key in (*LIMITS, *NUISANCE, "marginalise_beam") if key in block}
        for key, value in options.items():
            require_plain(key, value)
        observation = Observation(estimate, 0, **{key: value for key, value in options.items() if key in NUISANCE})
        priors = {}
        for name, setting in {**_parameter_settings(block), **_parameter_settings(info)}.items():
            if name not in observation.parameters or name == "A_planck" or setting is None:
                continue
            with under(f"params: {name}"):
                prior = _prior(setting)
            if prior.get("min") is not None and not prior["min"] <= observation.defaults[name] <= prior["max"]:
                prior["value"] = (prior["min"] + prior["max"]) / 2
            priors[name] = prior
    return options, priors
