"""A checkpoint file: a ZIP archive of one JSON header and some arrays, each with its own checksum."""

import json
import secrets
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array

_HEADER = "header.json"


def write_checkpoint(path: Path, header: dict[str, Any], arrays: Sequence[Array]) -> None:
    """Write a file under another name, and give it its own only once it is whole."""
    partial = path.with_name(f"{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with zipfile.ZipFile(partial, "x") as archive:
            archive.writestr(_HEADER, json.dumps({**header, "array_count": len(arrays)}))
            for number, values in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _read_array(archive: zipfile.ZipFile, number: int) -> Array:
    with archive.open(f"{number}.npy") as member:
        values = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is tested only at a member's end
            raise ValueError("an array is shorter than its place in the file")
    return np.asarray(values)


def read_checkpoint(path: Path, key: str) -> tuple[dict[str, Any], list[Array]] | None:
    """The header and the arrays of a file, or None if it is missing, damaged, or has another "key" in its header."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["key"] != key:
                return None
            return header, [_read_array(archive, number) for number in range(header["array_count"])]
    except Exception:  # damage can raise almost anything, and the remedy is always to make the file again
        return None
