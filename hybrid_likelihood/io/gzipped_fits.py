"""Unpacking a gzipped FITS file: once in a run, to its end so that its CRC is checked, and within limits."""

import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO

from ..errors import InputError

_BLOCK, _CARD = 2880, 80  # bytes, by the FITS standard
_PIECE = 2**24  # bytes that are unpacked at once
_MOST_HEADER_BLOCKS = 2**12  # in a whole file: 150,000 cards
# A file may unpack to the larger of these. The first holds a mask of nside 4096 in double precision, and takes a few
# seconds. Measured values shrink by far less than the second, and a constant by 1000.
_MOST_BYTES, _MOST_RATIO = 2**31, 20


def _read_header(stream: gzip.GzipFile, most_blocks: int, path: Path) -> bytes:
    """The blocks up to the next END card. Empty if the file ends first."""
    blocks = []
    for _ in range(most_blocks):
        block = stream.read(_BLOCK)
        if not block:
            return b""
        blocks.append(block)
        if any(block.startswith(b"END     ", start) for start in range(0, _BLOCK, _CARD)):
            return b"".join(blocks)
    raise InputError(
        f"{path} unpacks to over {_MOST_HEADER_BLOCKS * _BLOCK / 2**20:.0f} MiB that its headers do not declare as "
        "data, so it is damaged. Copy it again."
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
            header_blocks += len(header) // _BLOCK
            target.write(header)
            data_size = fits.Header.fromstring(header).data_size_padded
            total = target.tell() + data_size
            if total > limit:
                raise InputError(
                    f"{path} would unpack to {total / 2**30:.1f} GiB or more, and the limit for a gzipped file of its "
                    f"size is {limit / 2**30:.1f} GiB. If it is the right file, unpack it with gunzip."
                )
            for start in range(0, data_size, _PIECE):
                target.write(stream.read(min(_PIECE, data_size - start)))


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
    """The path of a FITS file's plain bytes: its own, or that of an unpacked copy if it is gzipped."""
    with path.open("rb") as file:
        is_gzipped = file.read(2) == b"\x1f\x8b"
    if not is_gzipped:
        yield path
        return
    status = path.stat()
    copy = _unpacked_copy(path.resolve(), (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    yield Path(copy.name)
