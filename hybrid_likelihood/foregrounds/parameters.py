"""A nuisance parameter with its prior, and a user's changes to it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, suggestion, under

Values: TypeAlias = Mapping[str, float]  # each parameter's value, by its name

_KEYS = ("value", "fixed", "min", "max", "mean", "sigma", "proposal", "latex")
_PRIOR_KEYS = {"min", "max", "mean", "sigma"}
_WITHOUT_LIMIT = {"min": -np.inf, "max": np.inf, "sigma": np.inf}  # what None means under these keys


@dataclass(frozen=True)
class Parameter:
    """A nuisance parameter. Its prior is uniform between the bounds, times a Gaussian if `sigma` is finite.

    Attributes
    ----------
    value
        The fiducial value, which the parameter takes when a call leaves it out.
    latex
        The label in plots.
    min, max
        The bounds of the prior.
    mean, sigma
        The Gaussian part of the prior.
    proposal
        The size of a sampler's first steps. Without it, `step` chooses one.
    fixed
        Whether fits and chains hold the parameter at its value.
    kinds
        The kinds of spectrum, such as "bb", that depend on the parameter. Empty means that all may.
    """

    value: float
    latex: str = ""
    min: float = -np.inf
    max: float = np.inf
    mean: float = 0.0
    sigma: float = np.inf
    proposal: float | None = None
    fixed: bool = False
    kinds: tuple[str, ...] = ()

    @property
    def is_gaussian(self) -> bool:
        """Whether the prior has a Gaussian part."""
        return bool(np.isfinite(self.sigma))

    def is_varied(self, kinds: Collection[str]) -> bool:
        """Whether a fit to these kinds of spectrum varies the parameter."""
        if self.fixed:
            return False
        return not self.kinds or any(kind in kinds for kind in self.kinds)

    @property
    def step(self) -> float:
        """A change that is small against the prior and the value, for proposals and finite differences."""
        if self.proposal is not None:
            return self.proposal
        if self.is_gaussian:
            return self.sigma / 10
        if self.value:
            return 0.02 * abs(self.value)
        return 1e-3 * min(self.max - self.min, 10)

    @property
    def width(self) -> float:
        """Roughly the standard deviation of the prior."""
        uniform_width = (self.max - self.min) / np.sqrt(12)
        return min(self.sigma, uniform_width)

    def _cobaya_prior(self) -> dict[str, Any]:
        if not self.is_gaussian:
            return {"min": self.min, "max": self.max}
        gaussian = {"dist": "norm", "loc": self.mean, "scale": self.sigma}
        if np.isinf(self.min) and np.isinf(self.max):
            return gaussian
        bounds_in_sigma = {"a": (self.min - self.mean) / self.sigma, "b": (self.max - self.mean) / self.sigma}
        return gaussian | {"dist": "truncnorm"} | bounds_in_sigma

    def for_cobaya(self) -> dict[str, Any]:
        """The parameter's entry under `params` in a Cobaya input."""
        start = {"dist": "norm", "loc": self.value, "scale": self.step / 10}
        entry: dict[str, Any] = {"prior": self._cobaya_prior(), "ref": start, "proposal": self.step}
        if self.latex:
            entry["latex"] = self.latex
        return entry

    def as_setting(self) -> dict[str, Any]:
        """The setting from which `changed` makes this parameter. An absent limit is None, as JSON has no infinity."""
        setting: dict[str, Any] = {"fixed": self.fixed, "value": self.value}
        for key in _WITHOUT_LIMIT:
            limit = getattr(self, key)
            setting[key] = limit if np.isfinite(limit) else None
        if self.is_gaussian:
            setting["mean"] = self.mean
        if self.proposal:
            setting["proposal"] = self.proposal
        if self.latex:
            setting["latex"] = self.latex
        return setting

    def _implied_changes(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """What a user who sets some keys means for the keys that are left out."""
        implied: dict[str, Any] = {}
        if np.isfinite(changes.get("sigma", np.inf)) and not self.is_gaussian:
            implied["mean"] = changes.get("value", self.value)  # a new Gaussian prior is centred on the value
        if "min" in changes and "max" in changes:
            implied["sigma"] = np.inf  # two bounds make a uniform prior
        if "mean" in changes:
            implied["value"] = changes["mean"]
        if changes.keys() & _PRIOR_KEYS:
            implied["fixed"] = False
        return implied

    def changed(self, setting: Any) -> "Parameter":
        """The parameter with a user's setting: a number for its value, or a mapping of some of its attributes."""
        changes = _read_changes(setting if isinstance(setting, Mapping) else {"value": setting})
        parameter = replace(self, **(self._implied_changes(changes) | changes))
        if not parameter.min <= parameter.value <= parameter.max or parameter.min == parameter.max:
            raise InputError(
                f"its value is {parameter.value:g}, and its prior runs from {parameter.min:g} to {parameter.max:g}. "
                "Give it a 'value' within, or another 'min' or 'max'."
            )
        if "mean" in changes and not parameter.is_gaussian:
            raise InputError("it has a mean but no sigma. Add that.")
        has_prior = parameter.is_gaussian or np.isfinite(parameter.max - parameter.min)
        if not parameter.fixed and not has_prior:
            raise InputError("it has no prior. Give it 'min' and 'max', or 'sigma', or 'fixed: true'.")
        return parameter


def read_number(key: str, value: Any, *, is_positive: bool = False) -> float:
    """The value of the setting `key`, which must be a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{key} is {value!r:.60}. Give a number.")
    if is_positive and not float(value) > 0:
        raise InputError(f"{key} is {value}. Give a positive number.")
    return float(value)


def _read_attribute(key: str, value: Any) -> Any:
    if key == "latex":
        return str(value)
    if key == "fixed":
        if not isinstance(value, bool):
            raise InputError(f"fixed is {value!r:.60}. Give true or false, and the number as 'value'.")
        return value
    if value is None and key in _WITHOUT_LIMIT:
        return _WITHOUT_LIMIT[key]
    return read_number(key, value, is_positive=key in ("sigma", "proposal"))


def _read_changes(setting: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes of a `Parameter` that a user's mapping sets."""
    changes = {}
    for spelled_key, value in setting.items():
        key = str(spelled_key).lower()
        if key not in _KEYS:
            raise InputError(f"unknown key '{spelled_key}'. {suggestion(key, _KEYS)}")
        changes[key] = _read_attribute(key, value)
    return changes


def with_changes(
    parameters: Mapping[str, Parameter], changes: Mapping[Any, Any], others: Collection[str] = ()
) -> dict[str, Parameter]:
    """The parameters with a user's settings, which may name them in any letter case.

    `others` are the further keys that may stand beside the settings. They are suggested for a mistyped name.
    """
    names_by_lower_case = {name.lower(): name for name in parameters}
    changed_parameters = dict(parameters)
    for key, setting in changes.items():
        name = names_by_lower_case.get(str(key).lower())
        if name is None:
            choices = [*parameters, *others]
            remedy = suggestion(str(key), choices) if choices else "Remove it."
            raise InputError(f"unknown key '{key}'. {remedy}")
        with under(name):
            changed_parameters[name] = changed_parameters[name].changed(setting)
    return changed_parameters
