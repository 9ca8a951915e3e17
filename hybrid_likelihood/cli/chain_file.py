"""The likelihood's options and its parameters' priors, from the Cobaya input that --chain names."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from ..bandpowers.estimate import Estimate
from ..errors import InputError, under
from ..likelihood.cobaya_inputs import LIMITS, NUISANCE
from ..likelihood.effects.observation import Observation
from .cobaya_yaml import read_cobaya_input, require_plain


def _mapping_or_empty(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _likelihood_block(cobaya_input: Mapping[str, Any]) -> Mapping[str, Any]:
    """The options that an input gives to this package's likelihood, of which it must have exactly one."""
    blocks = _mapping_or_empty(cobaya_input.get("likelihood"))
    class_names = {name: str(_mapping_or_empty(block).get("class", name)) for name, block in blocks.items()}
    names = [name for name, class_name in class_names.items() if class_name.startswith("hybrid_likelihood")]
    if len(names) != 1:
        raise InputError(f"it has {len(names)} blocks of hybrid_likelihood under 'likelihood'. Give a file with one.")
    block = blocks[names[0]]
    if isinstance(block, Mapping):
        return block
    require_plain(names[0], block)
    return {}


def _parameter_settings(section: Mapping[str, Any]) -> Mapping[str, Any]:
    """The `params` of an input, or of a likelihood's block."""
    settings = section.get("params") or {}
    if not isinstance(settings, Mapping):
        require_plain("params", settings)
        raise InputError(f"params is {settings!r:.60}. Give each parameter's name with its prior or value.")
    return settings


def _convert_prior(setting: Any, default: float) -> dict[str, Any]:
    """Convert Cobaya's form of a fixed value, a uniform prior or a Gaussian one to the form that our fits take.

    If a uniform prior leaves out the parameter's default, the fit starts from the middle of the prior.
    """
    keys = setting if isinstance(setting, Mapping) else {"value": setting}
    value = keys.get("value")
    prior = keys.get("prior")
    require_plain("it", [value, prior])
    if isinstance(value, Real):
        return {"value": value, "fixed": True, "min": None, "max": None}
    if value is None and prior is None:  # it sets only a label or a proposal
        return {}

    if isinstance(prior, list | tuple) and len(prior) == 2:
        prior = {"min": prior[0], "max": prior[1]}
    prior_keys = _mapping_or_empty(prior)
    distribution = prior_keys.get("dist", "uniform")
    if distribution == "norm":
        return {"mean": prior_keys.get("loc", 0), "sigma": prior_keys.get("scale", 1)}
    if distribution != "uniform" or not {"min", "max"} <= prior_keys.keys():
        raise InputError(
            "only a number, a prior with min and max, or 'dist: norm' can be used here. Give one of those."
        )
    lowest, highest = prior_keys["min"], prior_keys["max"]
    if lowest is None or lowest <= default <= highest:
        return {"min": lowest, "max": highest}
    return {"min": lowest, "max": highest, "value": (lowest + highest) / 2}


def read_chain_options(path: Path | None, estimate: Estimate) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read what a fit to an estimate needs from a Cobaya input. With no path, both results are empty.

    Returns
    -------
    options : dict
        Keyword arguments of `SpectrumLikelihood`.
    priors : dict
        The priors of the nuisance parameters, by name. That of A_planck is left to the chain.
    """
    if path is None:
        return {}, {}
    with under(path):
        cobaya_input = read_cobaya_input(path)
        block = _likelihood_block(cobaya_input)
        options = {key: block[key] for key in (*LIMITS, *NUISANCE, "marginalise_beam") if key in block}
        for key, value in options.items():
            require_plain(key, value)

        nuisance_options = {key: value for key, value in options.items() if key in NUISANCE}
        observation = Observation(estimate, 0, **nuisance_options)
        settings = {**_parameter_settings(block), **_parameter_settings(cobaya_input)}
        priors = {}
        for name, setting in settings.items():
            if name in observation.parameters and name != "A_planck" and setting is not None:
                with under(f"params: {name}"):
                    priors[name] = _convert_prior(setting, observation.defaults[name])
    return options, priors
