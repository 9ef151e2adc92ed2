"""Where a command writes, and what it tells on the way."""

import os
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from torchbutterfly._matrices.atomic import files_in, replacing_files, scratch_in
from torchbutterfly._matrices.text import printable

Result = tuple[str, dict[str, Any]]  # of a command: as text, and for JSON


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def _naming(target: Path) -> Iterator[None]:
    """The system's errors name a scratch file, or nothing."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        if reason is None:
            raise
        raise OSError(f"cannot write {target} ({reason}): mend that, or name another") from None


def check_target(
    target: Path,
    source: str | Path,
    force: bool,
    is_folder: bool = False,
    cache: Path | None = None,
) -> None:
    """Before the work starts, so that none of it is wasted."""
    with _naming(target):
        real = Path(os.path.realpath(target))
        if not real.parent.is_dir():
            raise FileNotFoundError(f"cannot write {target}: create the folder {real.parent} first")
        if real.exists() and os.path.exists(source) and real.samefile(source):
            raise FileExistsError(f"{target} is the input, which would be lost: name another")
        if real.exists() and not (real.is_dir() if is_folder else real.is_file()):
            found = "a folder" if real.is_dir() else "a file" if real.is_file() else "a device"
            raise FileExistsError(f"{target} is {found} already: name another output")
        with scratch_in(real if real.is_dir() else real.parent) as trial:
            spare = (trial, real / "lost+found", cache and Path(os.path.realpath(cache)))
            is_taken = set(real.iterdir()).difference(spare) if real.is_dir() else real.exists()
        if is_taken and not force:
            raise FileExistsError(f"{target} exists: pass --force to overwrite it, or name another")


def check_places(target: Path, names: Iterable[str | Path]) -> None:
    """Whether files of those names can be put in the folder."""
    for name in map(Path, names):
        folders = [target / parent for parent in name.parents if parent.name]
        blocking = [x for x in folders if x.is_symlink() or x.is_file()]
        if blocking := blocking or [target / name] * (target / name).is_dir():
            raise FileExistsError(f"{blocking[0]} is in the way: remove it, or name another output")
        if locked := [x for x in folders if x.is_dir() and not os.access(x, os.W_OK | os.X_OK)]:
            raise PermissionError(f"cannot write in {locked[0]}: allow it, or name another output")


@contextmanager
def new_folder(target: Path, force: bool = True, replaces: Collection[str] = ()) -> Iterator[Path]:
    """Yields a folder whose files reach `target` all at once, if all goes well.

    With `force`, old files of the same names go, and so do those that match `replaces`.
    """
    with _naming(target), replacing_files(target, replaces if force else ()) as folder:
        yield folder
        check_places(target, names := files_in(folder))
        if not force and (taken := [x for x in names if os.path.lexists(target / x)]):
            raise FileExistsError(
                f"{target / taken[0]} has appeared since the start: pass --force to overwrite it, "
                "or name another output"
            )
