"""Bringing the trees of earlier formats up to date, one format at a time.

Only this folder knows what an earlier format looked like. Each module takes one format to the next, and has a
function for each kind of file whose layout changed. A migration makes a new tree, and leaves the old one as it was.

If the present format has been released, a change of layout needs a new module and a line in `_MIGRATIONS`. Until then,
extend the last module.
"""

from ..tree import Tree
from . import format_1_to_2, format_2_to_3

# By the format that they read, and then by the kind of file.
_MIGRATIONS = {
    1: format_1_to_2.BY_KIND,
    2: format_2_to_3.BY_KIND,
}
FORMAT_VERSION = max(_MIGRATIONS) + 1


def in_present_format(tree: Tree, kind: str, format_version: int) -> Tree:
    """The tree of a file of this kind and format, as the present format would hold it."""
    for version in range(format_version, FORMAT_VERSION):
        if kind in _MIGRATIONS[version]:
            tree = _MIGRATIONS[version][kind](tree)
    return {**tree, "format_version": FORMAT_VERSION}
