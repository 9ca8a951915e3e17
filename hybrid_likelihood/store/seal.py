"""The checksum of a stored file, which is tested before HDF5 reads any of it.

The seal is the file's first 512 bytes, which HDF5 leaves to its user. It holds a line with the CRC-32 of the rest
of the file, and a line of JSON that says what the file is.
"""

import json
import zlib
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

SEAL_BYTES = 512
_PREFIX = b"hybrid-likelihood crc32 "
_FIRST_LINE_BYTES = len(_PREFIX) + 9
# HDF5 sets this byte of its superblock for as long as any program has the file open for writing.
_OPEN_FLAG = SEAL_BYTES + 20
_PIECE_BYTES = 2**20  # fits a processor's cache, and keeps a large file out of memory


def _first_line(file: BinaryIO, between_pieces: Callable[[], None]) -> bytes:
    """The line that the file's present contents call for."""
    file.seek(_FIRST_LINE_BYTES)
    checksum = zlib.crc32(file.read(_OPEN_FLAG - _FIRST_LINE_BYTES))
    file.seek(_OPEN_FLAG + 1)
    for piece in iter(lambda: file.read(_PIECE_BYTES), b""):
        checksum = zlib.crc32(piece, checksum)
        between_pieces()
    return _PREFIX + b"%08x\n" % checksum


def write_seal(file: BinaryIO, header: Mapping[str, Any], between_pieces: Callable[[], None]) -> None:
    """Seal a finished HDF5 file whose user block has `SEAL_BYTES`."""
    file.seek(_FIRST_LINE_BYTES)
    file.write(json.dumps(header).encode() + b"\n")
    first_line = _first_line(file, between_pieces)
    file.seek(0)
    file.write(first_line)


def sealed_header(file: BinaryIO) -> dict[str, Any] | None:
    """What the seal says that the file is, or None if it has no seal. The checksum is not tested."""
    file.seek(0)
    seal = file.read(SEAL_BYTES)
    if not seal.startswith(_PREFIX):
        return None
    return dict(json.loads(seal[_FIRST_LINE_BYTES:].partition(b"\n")[0]))


def is_intact(file: BinaryIO, between_pieces: Callable[[], None]) -> bool:
    """Whether the file is as it was when it was sealed."""
    file.seek(0)
    stated_line = file.read(_FIRST_LINE_BYTES)
    return stated_line == _first_line(file, between_pieces)
