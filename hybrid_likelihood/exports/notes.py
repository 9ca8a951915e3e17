"""The warnings that are stored with an estimate, which its exports repeat."""

from ..bandpowers.estimate import Estimate
from ..io.printable import printable


def stored_warnings(estimate: Estimate) -> list[str]:
    """An estimate's warnings, each as one printable line that can go into a comment."""
    return [printable(str(note)) for note in estimate.metadata.get("notes", ())]
