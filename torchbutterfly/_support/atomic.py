"""Writes that either finish or leave the old file as it was."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a place to write a file, which takes the place of `path` if all goes well."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder, so name a file inside it")
    with tempfile.TemporaryDirectory(prefix=".torchbutterfly-", dir=target.parent) as folder:
        # Made here for its permissions, because some writers make their files private.
        like = Path(folder, "like")
        like.touch()
        temporary = Path(folder, "new")
        yield temporary
        shutil.copymode(target if target.exists() else like, temporary)
        with temporary.open("rb") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
