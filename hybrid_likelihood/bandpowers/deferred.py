"""Attributes of an estimate that are worked out only when they are read.

Fifteen channels have 120 pairs. Their dense covariance takes gigabytes, and so do the covariances and windows of all
their components, although each follows quickly from a few small arrays.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


class Deferred(ABC):
    """Stands for the value of an attribute, which `make` gives."""

    @abstractmethod
    def make(self) -> Any: ...

    @cached_property
    def value(self) -> Any:
        return self.make()


class _DeferrableAttribute:
    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        content = vars(instance)[self._name]
        return content.value if isinstance(content, Deferred) else content

    def __set__(self, instance: Any, content: Any) -> None:
        vars(instance)[self._name] = content


def deferrable(*names: str) -> Callable[[Class], Class]:
    """Let some fields of a dataclass be given as a `Deferred`. Reading such a field gives its value.

    `vars(instance)[name]` gives the field as it was set.
    """

    def decorate(cls: Class) -> Class:
        for name in names:
            setattr(cls, name, _DeferrableAttribute(name))
        return cls

    return decorate
