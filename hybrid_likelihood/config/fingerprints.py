"""Short descriptions of an experiment's inputs, which differ whenever the inputs do.

Operators store them, so that they can refuse an experiment that they were not made for.
"""

import hashlib
import json
from typing import Any

import numpy as np


def fingerprint(value: Any) -> str:
    """A digest of an array's values in single precision, or the text of a setting."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value, "<f4").data).hexdigest()[:12]
    return value if isinstance(value, str) else json.dumps(value, sort_keys=True)


class Record(dict[str, str]):
    """Fingerprints by the key that the user would edit. They follow what was read, and not how it was stored."""

    def add(self, key: str, value: Any) -> None:
        """Note a value. A key that gets different ones, as for T and for Q and U, lists them in order."""
        text = fingerprint(value)
        if self.setdefault(key, text) != text:
            self[key] += f", {text}"
