"""An output is written whole or not at all, and nothing else is touched."""

import errno
import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import python

from torchbutterfly._cli.output import check_target, new_folder
from torchbutterfly._matrices import atomic

BLIND = "--keep 0.5 --no-calibration"
MINE = {"notes.txt": "mine", "part/mine": "mine"}
OLD = {"config": "old", "weights-1": "old", "part/config": "old"}
NEW = {"config": "new", "weights": "new", "part/config": "new", "more/config": "new"}


def fill(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def contents(folder):
    """As a reader finds them."""
    names = [x.relative_to(folder).as_posix() for x in folder.rglob("*") if x.is_file()]
    return {name: (folder / name).read_text() for name in names if name[0] != "."}


def is_tidy(folder):
    return not any(x.is_symlink() or x.name[0] == "." for x in folder.rglob("*"))


# Each write is stopped one step later than the last, until one gets through.
STOPPED = """
import itertools, os, runpy, shutil, signal, sys
from pathlib import Path
replacing_files = runpy.run_path(sys.argv[1])["replacing_files"]
signal.signal(signal.SIGINT, signal.default_int_handler)

def stop(event, _):
    if event.startswith(("os.", "shutil.")) and next(steps) == last:
        signal.raise_signal(int(sys.argv[2]))

for last in itertools.count():
    out, steps = Path(shutil.copytree("old", f"outs/{last}", symlinks=True)), itertools.count()
    if os.fork() == 0:
        try:
            with replacing_files(out, ["weights*"]) as folder:
                shutil.copytree("new", folder, dirs_exist_ok=True)
                sys.addaudithook(stop)
            os._exit(0)
        finally:
            os._exit(1)
    if os.wait()[1] == 0:
        break
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_folder_is_old_or_new_whenever_its_writer_is_stopped(tmp_path, number):
    fill(tmp_path / "old", OLD | MINE)
    fill(tmp_path / "new", NEW)
    (tmp_path / "old" / "config").rename(tmp_path / "shared")
    (tmp_path / "old" / "config").symlink_to("../../shared")  # as seen from each copy
    python(STOPPED, atomic.__file__, int(number), cwd=tmp_path)
    outcomes = []
    for out in (tmp_path / "outs").iterdir():
        outcomes.append([OLD | MINE, NEW | MINE].index(found := contents(out)))
        if number == signal.SIGKILL:
            check_target(out, "input", force=True, is_folder=True)
        assert contents(out) == found
        assert is_tidy(out) or (out / "config").readlink().name == "shared"
        assert not list(out.glob(".*"))
    assert min(outcomes.count(0), outcomes.count(1)) > 5
    assert (tmp_path / "shared").read_text() == "old"


@pytest.mark.parametrize("call", ["symlink", "link"])
def test_a_file_system_without_links(tmp_path, monkeypatch, call):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "not here")

    fill(tmp_path, OLD | MINE)
    monkeypatch.setattr(*((Path, "symlink_to") if call == "symlink" else (os, "link")), refuse)
    with new_folder(tmp_path, True, ["weights*"]) as folder:
        fill(folder, NEW)
    assert (contents(tmp_path), is_tidy(tmp_path)) == (NEW | MINE, True)


def test_only_a_dead_writers_scratch_is_removed(tmp_path):
    fill(tmp_path / "out" / f"{atomic.SCRATCH}dead" / "new", OLD)
    check_target(tmp_path / "out", "input", force=False, is_folder=True)
    with new_folder(tmp_path / "out", False) as folder:
        fill(folder, NEW)
        check_target(tmp_path / "out", "input", force=True, is_folder=True)
    assert (contents(tmp_path / "out"), is_tidy(tmp_path)) == (NEW, True)


def test_what_appears_during_the_work_is_kept(tmp_path):
    def write(other):
        with new_folder(tmp_path / "out", False, ["weights*"]) as folder:
            fill(folder, NEW)
            fill(tmp_path / "out", other)

    with pytest.raises(FileExistsError, match="--force"):
        write(OLD)
    assert contents(tmp_path) == {f"out/{name}": text for name, text in OLD.items()}
    shutil.rmtree(tmp_path / "out")
    write({"weights-1": "old"})
    assert contents(tmp_path / "out") == NEW | {"weights-1": "old"}


@pytest.mark.usefixtures("bert_and_lines")
@pytest.mark.parametrize(
    ("there", "options", "message"),
    [
        ("out/report.json/mine", "compress bert out --keep 0.5 --force", "in the way"),
        ("out/modules.json", "quantize bert out --force", "has modules.json"),
        ("a.png", "estimate bert --plot a.png", "--force"),
        ("locked/mine", "compress bert locked/out --keep 0.5", "cannot write locked/out"),
        ("locked/mine", "quantize bert locked --force", "cannot write locked"),
        ("locked/mine", "estimate bert --plot locked/a.png", "cannot write locked/a.png"),
        ("mine", f"quantize bert {'long' * 99}", "too long"),
    ],
)
def test_an_output_is_refused_before_the_work(command, monkeypatch, there, options, message):
    def mkdir(path, *args, mkdir=os.mkdir):  # no mode keeps root out
        if "locked" in Path(path).parts:
            raise OSError(errno.EACCES, "Permission denied", path)
        mkdir(path, *args)

    fill(".", {there: "mine"})
    monkeypatch.setattr(os, "mkdir", mkdir)
    monkeypatch.setattr("torchbutterfly._cli.samples.batches", lambda *_: pytest.fail("it began"))
    found = command(f"{options} --calibration lines.txt", 1)
    assert message in found
    assert atomic.SCRATCH not in found
    assert Path(there).read_text() == "mine"


@pytest.mark.usefixtures("bert_and_lines")
@pytest.mark.parametrize(
    ("line", "step"),
    [
        ("estimate bert --calibration lines.txt --keeps 0.5 --plot a.png", "estimate"),
        ("factorize matrix.npy a.png", "certify"),
    ],
)
def test_a_file_that_appears_during_the_work_is_kept(command, monkeypatch, line, step):
    np.save("matrix.npy", np.eye(16))
    monkeypatch.setattr(f"torchbutterfly.{step}", lambda *_, **__: fill(".", {"a.png": "mine"}))
    assert "--force" in command(line, 1)
    assert Path("a.png").read_text() == "mine"


@pytest.mark.usefixtures("bert_and_lines")
def test_a_file_that_cannot_be_carried_over_is_found_before_the_work(command, monkeypatch):
    def guarded(path, *args, opened=Path.open, **options):  # no mode keeps root out
        if path.name == "private":
            raise OSError(errno.EACCES, "Permission denied", str(path))
        return opened(path, *args, **options)

    fill("bert", {"private": "mine"})
    monkeypatch.setattr(Path, "open", guarded)
    monkeypatch.setattr("torchbutterfly._cli.samples.batches", lambda *_: pytest.fail("it began"))
    assert "bert/private" in command("quantize bert out --calibration lines.txt", 1)


@pytest.mark.usefixtures("vit")
def test_a_full_disk_leaves_the_old_model(command, tmp_path):
    command(f"compress vit out {BLIND}")
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        message = command("compress vit out --keep 0.9 --no-calibration --force", 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write out" in message
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


@pytest.mark.usefixtures("bert_and_lines")
@pytest.mark.parametrize("cache", ["bert/work", "out/work"])
def test_a_cache_is_no_part_of_either_folder(command, tmp_path, cache):
    fill(cache, {"entry": "of an earlier run"})
    command(f"compress bert out --keep 0.5 --effort quick --calibration lines.txt --cache {cache}")
    assert list(tmp_path.rglob("entry")) == [tmp_path / cache / "entry"]
