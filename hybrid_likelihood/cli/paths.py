"""Checks on output paths, made before any long work."""

from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError


def output_file(path: Path, inputs: Iterable[Path | None], *, kind: str | None = None) -> Path:
    """The path to write, once it is known to be writable and to be none of the inputs.

    With `kind`, an existing file is replaced only if it is a stored file of that kind, so that a
    slip of the hand cannot cost a map or a set of operators.
    """
    from ..io import store

    target = store.check_writable(path)
    if not target.exists():
        return target
    for source in inputs:
        if source is not None and source.expanduser().exists() and target.samefile(source.expanduser()):
            raise InputError(f"The output {path} is also an input. Choose another name with -o.")
    if kind is not None and target.stat().st_size:
        try:
            found = store.kind_of(target)
        except InputError:
            found = None
        if found != kind:
            raise InputError(
                f"The output {path} exists and is not a file of the kind '{kind}'. Delete it, or choose another name."
            )
    return target


def output_folder(path: Path) -> Path:
    """The folder, made if need be, once it is known to be writable."""
    from ..io import store

    folder = path.expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{path} is a file. Give a folder to write in.")
    store.check_writable(folder / "results")
    return folder
