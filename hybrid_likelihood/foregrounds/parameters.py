"""A nuisance parameter with its prior, and a user's changes to it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, suggestion, under

_KEYS = ("value", "fixed", "min", "max", "mean", "sigma", "proposal", "latex")


@dataclass(frozen=True)
class Parameter:
    """Its prior is uniform between the bounds, times a Gaussian if it has a `sigma`."""

    value: float  # the fiducial one, which it takes when a call leaves it out
    latex: str = ""
    min: float = -np.inf
    max: float = np.inf
    mean: float = 0.0
    sigma: float = np.inf
    proposal: float | None = None
    fixed: bool = False
    kinds: tuple[str, ...] = ()  # it is varied only if one of these spectra is used; by default always

    def is_varied(self, kinds: Collection[str]) -> bool:
        return not self.fixed and (not self.kinds or any(kind in kinds for kind in self.kinds))

    @property
    def step(self) -> float:
        """A change that is small against the prior and the value."""
        if self.proposal is not None:
            return self.proposal
        if np.isfinite(self.sigma):
            return self.sigma / 10
        return 0.02 * abs(self.value) or 1e-3 * min(self.max - self.min, 10)

    @property
    def width(self) -> float:
        """About the prior's standard deviation."""
        return min(self.sigma, (self.max - self.min) / np.sqrt(12))

    def for_cobaya(self) -> dict[str, Any]:
        prior: dict[str, Any] = {"min": self.min, "max": self.max}
        if np.isfinite(self.sigma):
            prior = {"dist": "norm", "loc": self.mean, "scale": self.sigma}
            if np.isfinite([self.min, self.max]).any():
                ends = {"a": (self.min - self.mean) / self.sigma, "b": (self.max - self.mean) / self.sigma}
                prior |= {"dist": "truncnorm", **ends}
        ref = {"dist": "norm", "loc": self.value, "scale": self.step / 10}
        return {"prior": prior, "ref": ref, "proposal": self.step, **({"latex": self.latex} if self.latex else {})}

    def as_setting(self) -> dict[str, Any]:
        """What `changed` takes to give this parameter. An absent limit is None, as JSON has no infinity."""
        numbers = {key: getattr(self, key) for key in ("value", "min", "max", "sigma")}
        numbers |= {key: getattr(self, key) for key in ("mean",) if np.isfinite(self.sigma)}
        kept = {key: getattr(self, key) for key in ("proposal", "latex", "fixed") if getattr(self, key)}
        return {"fixed": False, **{key: x if np.isfinite(x) else None for key, x in numbers.items()}, **kept}

    def changed(self, setting: Any) -> "Parameter":
        """With a number as its value, or with the keys of a mapping."""
        given = _checked(setting if isinstance(setting, Mapping) else {"value": setting})
        has_mean = "mean" in given
        if given.get("sigma", np.inf) < np.inf and not has_mean and not np.isfinite(self.sigma):
            given["mean"] = given.get("value", self.value)
        elif "sigma" not in given and {"min", "max"} <= given.keys():
            given["sigma"] = np.inf
        if has_mean and "value" not in given:
            given["value"] = given["mean"]
        if "fixed" not in given and given.keys() & {"min", "max", "mean", "sigma"}:
            given["fixed"] = False
        new = replace(self, **given)
        if not new.min <= new.value <= new.max or new.min == new.max:
            raise InputError(
                f"its value is {new.value:g}, and its prior runs from {new.min:g} to {new.max:g}. Give it a 'value' "
                "within, or another 'min' or 'max'."
            )
        if has_mean and not np.isfinite(new.sigma):
            raise InputError("it has a mean but no sigma. Add that.")
        if not new.fixed and not np.isfinite(new.sigma) and not np.isfinite(new.max - new.min):
            raise InputError("it has no prior. Give it 'min' and 'max', or 'sigma', or 'fixed: true'.")
        return new


def number(key: str, value: Any, *, is_positive: bool = False) -> float:
    """A setting that must be a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{key} is {value!r:.60}. Give a number.")
    if is_positive and not float(value) > 0:
        raise InputError(f"{key} is {value}. Give a positive number.")
    return float(value)


def _checked(setting: Mapping[Any, Any]) -> dict[str, Any]:
    absent, out = {"min": -np.inf, "max": np.inf, "sigma": np.inf}, {}
    for text, value in setting.items():
        if (key := str(text).lower()) not in _KEYS:
            raise InputError(f"unknown key '{text}'. {suggestion(key, _KEYS)}")
        if key == "fixed" and not isinstance(value, bool):
            raise InputError(f"fixed is {value!r:.60}. Give true or false, and the number as 'value'.")
        if key in ("fixed", "latex"):
            out[key] = value if key == "fixed" else str(value)
        elif value is None and key in absent:
            out[key] = absent[key]
        else:
            out[key] = number(key, value, is_positive=key in ("sigma", "proposal"))
    return out


def with_changes(
    parameters: Mapping[str, Parameter], changes: Mapping[Any, Any], others: Collection[str] = ()
) -> dict[str, Parameter]:
    """The parameters with a user's settings, named in any letter case. `others` are further keys, to suggest."""
    out, names = dict(parameters), {name.lower(): name for name in parameters}
    for key, setting in changes.items():
        if (name := names.get(str(key).lower())) is None:
            choices = [*parameters, *others]
            raise InputError(f"unknown key '{key}'. {suggestion(str(key), choices) if choices else 'Remove it.'}")
        with under(name):
            out[name] = out[name].changed(setting)
    return out
