"""Writes that either finish or leave what was there as it was, however the process ends.

They are made in a hidden scratch folder. If a process is killed, the next writer tidies its one up.
"""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SCRATCH = ".torchbutterfly-"


def files_in(folder: Path) -> list[Path]:
    """Relative to it."""
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir())


def _surely(step: Callable[..., None], *arguments: object) -> None:
    """Takes it again if it is interrupted."""
    try:
        step(*arguments)
    except BaseException:
        step(*arguments)
        raise


def _settle(scratch: Path) -> None:
    """Puts the files themselves in place of the links of `_switch`, and removes the scratch."""
    for name in {*files_in(scratch / "old"), *files_in(scratch / "new")}:
        place, current = scratch.parent / name, scratch / "current" / name
        if place.is_symlink() and scratch.name in place.readlink().parts:
            if os.path.lexists(current):
                current.replace(place)
            else:
                place.unlink()
    shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def scratch_in(home: Path) -> Iterator[Path]:
    """It is locked while in use, so one that is not locked was left by a killed process."""
    for other in home.glob(f"{SCRATCH}*"):
        with suppress(OSError):
            if other.lstat().st_uid == os.geteuid() and not other.is_symlink():
                with (other / "lock").open("a") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    _settle(other)
    while True:  # another writer may tidy it up before it is locked
        scratch = Path(tempfile.mkdtemp(prefix=SCRATCH, dir=home))
        try:
            lock = (scratch / "lock").open("a")
        except FileNotFoundError:
            continue
        with lock:
            with suppress(OSError):  # where there are no locks, nothing is tidied up either
                fcntl.flock(lock, fcntl.LOCK_EX)
            if (scratch / "lock").exists():
                try:
                    yield scratch
                finally:
                    _surely(_settle, scratch)
                return


def _finish(new: Path, old: Path, usual_mode: int) -> None:
    """Some writers make their files private. Each gets the mode of the one that it replaces."""
    with new.open("rb") as written:
        os.fsync(written.fileno())
    new.chmod(old.stat().st_mode & 0o777 if old.is_file() else usual_mode & 0o666)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a place to write a file, which takes the place of `path` if all goes well."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder, so name a file inside it")
    with scratch_in(target.parent) as scratch:
        yield (new := scratch / "file")
        _finish(new, target, (scratch / "lock").stat().st_mode)
        new.replace(target)


@contextmanager
def replacing_files(path: Path, stale: Collection[str] = ()) -> Iterator[Path]:
    """Yields a folder whose files reach the folder `path` all at once, if all goes well.

    The old files that match the patterns in `stale` go at the same moment, and all others stay.
    """
    target = Path(os.path.realpath(path))
    with scratch_in(target if target.exists() else target.parent) as scratch:
        (new := scratch / "new").mkdir()
        yield new
        names = files_in(new)
        for name in names:
            _finish(new / name, target / name, new.stat().st_mode)
        if not target.exists():
            new.rename(target)
            return
        gone = {x.relative_to(target) for glob in stale for x in target.glob(glob) if x.is_file()}
        with scratch_in(target) as inside:  # the target may have been made in the meantime
            new.rename(inside / "new")
            _switch(inside, set(names), gone.difference(names))


def _switch(scratch: Path, names: set[Path], gone: set[Path]) -> None:
    """Makes each name a link through `current`, so that one rename changes them all.

    The folder itself cannot be swapped: it may be a mount point, or some shell's working folder.
    """
    target, link = scratch.parent, scratch / "link"
    scratch.chmod(0o755)  # the folder's readers pass through it
    for name in names | gone:
        for side in (target, scratch / "old"):
            (side / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        (scratch / "current").symlink_to("old")
    except OSError:  # such as on FAT
        _surely(_move, scratch / "new", target, gone)
        return
    for name in sorted(names | gone):
        place, kept = target / name, scratch / "old" / name
        if place.is_symlink():
            kept.symlink_to(os.path.realpath(place))
        elif place.exists():
            try:
                os.link(place, kept)
            except OSError:
                shutil.copy2(place, kept)
        link.symlink_to(os.path.relpath(scratch / "current" / name, place.parent))
        link.replace(place)
    link.symlink_to("new")
    link.replace(scratch / "current")


def _move(new: Path, target: Path, gone: set[Path]) -> None:
    for name in files_in(new):
        (new / name).replace(target / name)
    for name in gone:
        (target / name).unlink(missing_ok=True)
