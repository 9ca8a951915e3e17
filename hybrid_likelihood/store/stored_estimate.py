"""What the operators' layout takes from the estimate's."""

from ..bandpowers.estimate import pair_from_tree, pair_to_tree
from .migrations.format_1_to_2 import estimate as from_format_1

__all__ = ["from_format_1", "pair_from_tree", "pair_to_tree"]
