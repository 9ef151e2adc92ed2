"""The files in a folder of samples."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path


def files_under(folder: Path) -> list[Path]:
    """Through subfolders and links to them, in a fixed order, without what is hidden."""
    found, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_new = os.path.realpath(parent) not in seen
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        found += [Path(parent, name) for name in sorted(names) if is_new and name[0] != "."]
    return [path for path in found if path.is_file()]


def kinds_of(paths: Sequence[Path]) -> str:
    """Such as "12 .heic, 1 .txt"."""
    counts = Counter(path.suffix.lower() or "with no suffix" for path in paths)
    return ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common(4)) or "no files"
