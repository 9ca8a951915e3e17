"""A stage's result as JSON and a list of arrays, and back again, with no pickle.

A result is made of numbers, text, arrays, the built-in containers, and the frozen dataclasses and named tuples of the
estimators' own packages. Nothing else is written, and nothing else can be rebuilt, so a stored result runs no code.

The JSON is a list of nodes, each of which refers only to earlier ones. An object that occurs twice is one node, and so
is one object again when it is rebuilt. An object that the stage's arguments hold is stored only as its place in them.
"""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array

_PACKAGE = __name__.partition(".")[0]
_ESTIMATOR_LAYERS = {
    "bandpowers",
    "covariance",
    "filters",
    "galaxies",
    "hybrid",
    "model",
    "noise",
    "pcl",
    "plan",
    "processing",
    "qml",
    "quadratic",
    "spectra",
    "sphere",
}
_PRECISIONS = {"float32": np.float32, "float64": np.float64}
#: How each built-in container is made from its `_members`.
_CONTAINERS: dict[str, Callable[[list[Any]], Any]] = {
    "tuple": tuple,
    "list": list,
    "dict": lambda members: dict(zip(members[::2], members[1::2], strict=True)),
    "range": lambda members: range(*members),
    "slice": lambda members: slice(*members),
}

Node = tuple[str, Any]  # what kind of object it is, and its value or the numbers of its members' nodes
Place = tuple[int, ...]  # which member to take at each step down from a stage's arguments


class UnknownObjectError(TypeError):
    """An object, such as a function, that cannot be flattened."""


class Flattened(NamedTuple):
    """An object, which is the last of the nodes."""

    nodes: list[Node]
    arrays: list[Array]


def _is_allowed(cls: Any) -> bool:
    """Whether a class is a frozen record of one of the estimators' packages."""
    if not isinstance(cls, type):
        return False
    package, _, module = cls.__module__.partition(".")
    if package != _PACKAGE or module.partition(".")[0] not in _ESTIMATOR_LAYERS:
        return False
    is_named_tuple = issubclass(cls, tuple) and hasattr(cls, "_fields")
    return is_named_tuple or (dataclasses.is_dataclass(cls) and cls.__dataclass_params__.frozen)  # type: ignore[attr-defined]


def _field_names(cls: Any) -> Sequence[str]:
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if field.init]
    return list(cls._fields)


def _members(value: Any) -> Sequence[Any] | None:
    """What a container or a record holds, in a fixed order. It is None for any other object."""
    cls = type(value)
    if cls in (tuple, list):
        return list(value)
    if cls is dict:
        return [member for item in value.items() for member in item]
    if cls in (range, slice):
        return [value.start, value.stop, value.step]
    if _is_allowed(cls):
        return [getattr(value, name) for name in _field_names(cls)]
    return None


def _is_literal(value: Any) -> bool:
    return value is None or type(value) in (bool, int, float, str)


class _ByIdentity:
    """A mapping whose keys are told apart by `is`. It holds on to them, so that no address is used twice."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Any, Any]] = {}

    def get(self, key: Any) -> Any:
        return self._entries.get(id(key), (None, None))[1]

    def add(self, key: Any, value: Any) -> None:
        self._entries[id(key)] = key, value


def _places_in(arguments: Sequence[Any]) -> _ByIdentity:
    """The place of every object that the arguments hold."""
    places = _ByIdentity()
    waiting: list[tuple[Any, Place]] = [(argument, (number,)) for number, argument in enumerate(arguments)]
    while waiting:
        value, place = waiting.pop()
        if not _is_literal(value) and places.get(value) is None:
            places.add(value, place)
            waiting += [(member, (*place, number)) for number, member in enumerate(_members(value) or ())]
    return places


class _Flattener:
    def __init__(self, arguments: Sequence[Any], stand_in: Callable[[Any], Any]) -> None:
        self.result = Flattened([], [])
        self._places = _places_in(arguments)
        self._stand_in = stand_in
        self._numbers = _ByIdentity()

    def _node(self, value: Any) -> Node:
        if _is_literal(value):
            return "literal", value
        if any(value is precision for precision in _PRECISIONS.values()):
            return "precision", value.__name__
        place = self._places.get(value)
        if place is not None:
            return "argument", place
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            self.result.arrays.append(np.asarray(value))
            return "array" if isinstance(value, np.ndarray) else "scalar", len(self.result.arrays) - 1

        cls = type(value)
        members = _members(value)
        if members is None:
            raise UnknownObjectError(f"it holds an object of the type {cls.__qualname__}")
        kind = f"{cls.__module__}:{cls.__name__}" if _is_allowed(cls) else cls.__name__
        return kind, [self.add(member) for member in members]

    def add(self, value: Any) -> int:
        """The number of an object's node, which is added if it is new."""
        number = self._numbers.get(value)
        if number is None:
            self.result.nodes.append(self._node(self._stand_in(value)))
            number = len(self.result.nodes) - 1
            # Whether equal numbers, texts or tuples are one object differs from run to run, and has no effect.
            if not _is_literal(value) and not isinstance(value, tuple | np.generic):
                self._numbers.add(value, number)
        return int(number)


def flatten(value: Any, arguments: Sequence[Any] = (), stand_in: Callable[[Any], Any] = lambda part: part) -> Flattened:
    """A value as nodes and arrays, without what the `arguments` hold. `stand_in` may replace any part of it."""
    flattener = _Flattener(arguments, stand_in)
    flattener.add(value)
    return flattener.result


def _object_at(place: Place, arguments: Sequence[Any]) -> Any:
    value: Any = list(arguments)
    for number in place:
        value = (_members(value) or ())[number]
    return value


def _record(kind: str, members: list[Any]) -> Any:
    """A record of a class that is loaded already. No module is imported."""
    module, _, name = kind.partition(":")
    cls = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if cls is None or not _is_allowed(cls):
        raise UnknownObjectError(f"{kind} is not a class of results")
    return cls(**dict(zip(_field_names(cls), members, strict=True)))


def rebuild(flattened: Flattened, arguments: Sequence[Any] = ()) -> Any:
    """The inverse of `flatten`, given arguments that are equal to those that it had."""
    objects: list[Any] = []
    for kind, content in flattened.nodes:
        if kind == "literal":
            value = content
        elif kind == "precision":
            value = _PRECISIONS[content]
        elif kind == "argument":
            value = _object_at(content, arguments)
        elif kind == "array":
            value = flattened.arrays[content]
        elif kind == "scalar":
            value = flattened.arrays[content][()]
        else:
            members = [objects[number] for number in content]
            value = _CONTAINERS[kind](members) if kind in _CONTAINERS else _record(kind, members)
        objects.append(value)
    return objects[-1]
