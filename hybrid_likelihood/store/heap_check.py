"""A file that keeps HDF5 from looping for ever on a damaged heap.

HDF5 keeps the text of attributes in "global heaps", which have no checksum of their own. It steps through a heap by
the sizes of its objects, so a size that has been zeroed stops it for good. Files of formats 1 and 2 have no seal that
would show the damage first.
"""

import io
import os
import struct
from typing import Any

_HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAP_HEADER = struct.Struct("<8xQ")  # the heap's size
_OBJECT_HEADER = struct.Struct("<H6xQ")  # the object's number, which is 0 for the free space, and its size
_ALIGNMENT = 8


class HeapCheckedFile(io.BufferedReader):
    """An open file for h5py, which raises a ValueError when a heap that is read does not hold together."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        if self._bytes_at(start, len(_HEAP_SIGNATURE)) == _HEAP_SIGNATURE:
            self._check_heap(start)
        return super().readinto(buffer)

    def _bytes_at(self, start: int, count: int) -> bytes:
        return os.pread(self.fileno(), count, start).ljust(count, b"\0")

    def _check_heap(self, start: int) -> None:
        (heap_size,) = _HEAP_HEADER.unpack(self._bytes_at(start, _HEAP_HEADER.size))
        end = start + heap_size
        position = start + _HEAP_HEADER.size
        while position + _OBJECT_HEADER.size <= end:
            number, size = _OBJECT_HEADER.unpack(self._bytes_at(position, _OBJECT_HEADER.size))
            padding = -size % _ALIGNMENT
            step = size if number == 0 else _OBJECT_HEADER.size + size + padding
            if step == 0 or position + step > end:
                raise ValueError(f"the text of its attributes is broken at byte {position}")
            position += step
