"""Writing so that a file under an output's name is always whole."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any


def flush(file: IO[Any]) -> None:
    """Returns once what was written is on the disk."""
    file.flush()
    os.fsync(file.fileno())


def sync(path: Path) -> None:
    with path.open("r+b") as file:
        flush(file)


def check_target(path: Path, force: bool) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if os.path.lexists(path) and not force:
        raise FileExistsError(f"{path} exists already; give --force to replace it")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft's path, which takes the name `path` if the block ends well."""
    check_target(path, force=True)
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
