"""The form in which objects are stored: nested dicts of arrays and of plain values.

A dict becomes an HDF5 group, an array becomes a dataset, and any other value becomes an attribute that holds JSON.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

Tree: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Json:
    """Marks a mapping that is stored as one JSON attribute, and not as a group. It is read back as a dict."""

    value: Mapping[str, Any]


def listed(items: Iterable[Any]) -> Tree:
    """A list as a group whose members are named "0", "1", and so on. The group's `values()` give the list back."""
    return {str(index): item for index, item in enumerate(items)}


def named(items: Mapping[str, Any]) -> Tree:
    """A dict as a list of names and values. Use it for names that a user chose, which HDF5 may not allow."""
    return listed({"name": name, "values": values} for name, values in items.items())


def by_name(tree: Mapping[str, Any]) -> dict[str, Any]:
    """The dict that `named` stored."""
    return {entry["name"]: entry["values"] for entry in tree.values()}
