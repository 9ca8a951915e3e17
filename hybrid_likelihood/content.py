"""Keys that tell arrays apart by their values, so that work on equal arrays is done once."""

import hashlib
import weakref

import numpy as np

from .arrays import Array

# The key of each living array, by its address. An entry goes when its array does, before the address can be reused.
_known_keys: dict[int, str] = {}


def content_key(values: Array) -> str:
    """A digest of an array's type, shape and values.

    A large array is read only the first time that it is asked about, so it must not be changed afterwards.
    """
    address = id(values)
    if address not in _known_keys:
        digest = hashlib.sha256(f"{values.dtype.str} {values.shape}".encode())
        digest.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        _known_keys[address] = digest.hexdigest()[:32]
        weakref.finalize(values, _known_keys.pop, address, None)
    return _known_keys[address]


def value_key(value: Array | float | None) -> str | float | None:
    """`content_key` of an array. A number or None is its own key."""
    return content_key(value) if isinstance(value, np.ndarray) else value
