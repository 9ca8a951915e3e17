"""The warnings that are stored with an estimate, for its exports."""

from ..bandpowers.estimate import Estimate
from ..io.printable import printable


def stored_warnings(estimate: Estimate) -> list[str]:
    """Each as one line, which can go into a comment."""
    return [printable(str(note)) for note in estimate.metadata.get("notes", ())]
