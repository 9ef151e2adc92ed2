"""Where a command writes, and what it tells on the way."""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchbutterfly._display.text import printable


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def check_target(target: Path, source: str | Path, force: bool, is_folder: bool) -> None:
    """Before the work starts, so that none of it is wasted."""
    if not target.absolute().parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: create the folder {target.parent} first")
    if not os.path.lexists(target):
        return
    if target.exists() and os.path.exists(source) and target.samefile(source):
        raise FileExistsError(f"{target} is the input, which would be lost: name another output")
    if target.is_dir() != is_folder:
        found = "a folder" if target.is_dir() else "a file"
        raise FileExistsError(f"{target} is {found} already: name another output")
    if not force and not (is_folder and not any(target.iterdir())):
        raise FileExistsError(f"{target} exists: pass --force to overwrite it, or name another")


@contextmanager
def new_folder(target: Path) -> Iterator[Path]:
    """Yields a folder whose files reach `target` only if all goes well.

    In an existing folder, an earlier model's files are replaced and all others are kept.
    """
    target = Path(os.path.realpath(target))
    home = target if target.exists() else target.parent
    with tempfile.TemporaryDirectory(prefix=".torchbutterfly-", dir=home) as scratch:
        folder = Path(scratch, "new")
        folder.mkdir()
        yield folder
        # Some writers make their files private. Each gets the mode of the one that it replaces,
        # or the usual one.
        names = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
        for path, old in ((folder / name, target / name) for name in names):
            if old.is_dir() or any(parent.is_file() for parent in old.parents):
                raise FileExistsError(f"{old} is in the way: remove it, or name another output")
            path.chmod((old if old.is_file() else folder).stat().st_mode & 0o666)
        if not target.exists():
            folder.rename(target)
            return
        weights = ("model.safetensors", "model.safetensors.index.json", "model-*-of-*.safetensors")
        stale = {path for pattern in weights for path in target.glob(pattern)}
        for name in names:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            stale.discard((folder / name).replace(target / name))
        for path in stale:
            path.unlink()


@contextmanager
def telling_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        yield
