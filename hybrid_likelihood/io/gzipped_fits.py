"""Unpacking a gzipped FITS file into a temporary one: once in a run, and within limits.

astropy could open the gzipped file itself, but it would then hold whole tables in memory, unpack them again at each
opening, and set no limit on their size. The copy is also made to the stream's end, so that gzip checks its CRC.
"""

import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO

from ..errors import InputError
from .text import is_gzipped

_BLOCK_BYTES = 2880  # by the FITS standard
_CARD_BYTES = 80
_PIECE_BYTES = 2**24  # unpacked at once
_MOST_HEADER_BLOCKS = 2**12  # in a whole file: 150,000 cards
# A file may unpack to _MOST_BYTES, or to _MOST_RATIO times its size if that is more. The first holds a mask of nside
# 4096 in double precision. Measured values shrink by far less than the ratio, and a constant by 1000.
_MOST_BYTES = 2**31
_MOST_RATIO = 20


def _read_header(stream: gzip.GzipFile, most_blocks: int, path: Path) -> bytes:
    """The blocks up to the next END card, or nothing if the file ends first."""
    blocks = []
    for _ in range(most_blocks):
        block = stream.read(_BLOCK_BYTES)
        if not block:
            return b""
        blocks.append(block)
        if any(block.startswith(b"END     ", start) for start in range(0, _BLOCK_BYTES, _CARD_BYTES)):
            return b"".join(blocks)
    limit_mib = _MOST_HEADER_BLOCKS * _BLOCK_BYTES / 2**20
    raise InputError(
        f"{path} unpacks to over {limit_mib:.0f} MiB that its headers do not declare as data, so it is damaged. "
        "Copy it again."
    )


def _unpack(path: Path, target: IO[bytes]) -> None:
    """Copy one header-data unit after another. Each header gives the size of its data before they are unpacked."""
    from astropy.io import fits

    limit = max(_MOST_BYTES, _MOST_RATIO * path.stat().st_size)
    header_blocks = 0
    with gzip.GzipFile(path) as stream:
        while True:
            header = _read_header(stream, _MOST_HEADER_BLOCKS - header_blocks, path)
            if not header:
                return
            header_blocks += len(header) // _BLOCK_BYTES
            target.write(header)
            data_size = fits.Header.fromstring(header).data_size_padded
            total = target.tell() + data_size
            if total > limit:
                raise InputError(
                    f"{path} would unpack to {total / 2**30:.1f} GiB or more, and the limit for a gzipped file of its "
                    f"size is {limit / 2**30:.1f} GiB. If it is the right file, unpack it with gunzip."
                )
            for start in range(0, data_size, _PIECE_BYTES):
                target.write(stream.read(min(_PIECE_BYTES, data_size - start)))


@lru_cache(maxsize=8)
def _unpacked_copy(path: Path, version: tuple[int, ...]) -> IO[bytes]:
    """A temporary file, which is deleted when nothing refers to it. `version` changes if the file does."""
    copy = tempfile.NamedTemporaryFile(prefix="hybrid-likelihood-", suffix=".fits")  # noqa: SIM115
    try:
        _unpack(path, copy)
        copy.flush()
    except gzip.BadGzipFile:
        raise
    except OSError as error:
        raise InputError(
            f"{path} could not be unpacked into {tempfile.gettempdir()} ({error}). Set TMPDIR to a folder with more "
            "room, or unpack the file with gunzip."
        ) from None
    return copy


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Give the path of a FITS file, or of an unpacked copy if it is gzipped. The copy lasts for the whole block."""
    if not is_gzipped(path):
        yield path
        return
    status = path.stat()
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    copy = _unpacked_copy(path.resolve(), version)
    yield Path(copy.name)
