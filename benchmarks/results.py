"""Measures whole models, and writes the tables of docs/results.md.

    TORCHBUTTERFLY_DATA=FOLDER python benchmarks/results.py STAGE [PATTERN ...]

list   shows the rows, and what each has finished
fit    makes the models. It may run beside other work
score  scores them on their test data. So may this
time   times the rows of each case in turns. It needs a quiet machine
write  puts this CPU's finished rows on the page, in place of its older tables

A pattern picks rows by the start of their names, with * for any text: optimize/flowers, or
'*/deit/int8'. Models and results are kept in build/benchmarks, so `fit` and `score` skip what
is done. To make a row again, delete its folder there. benchmarks/cases.py defines the rows.
"""

import argparse
import fnmatch
import functools
import importlib.metadata
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

import rivals
import torch
from cases import BFLOAT16, CASES, DENSE, NEW_TOKENS, RIVALS, Case, Job, Model, Row
from safetensors.torch import load_file, save_file
from timing import DOCS, KEPT, interleaved, machine, markdown, processor, publish, published

WEIGHTS = (".safetensors", ".onnx", ".bin")
LIBRARIES = {"onnxruntime": "ONNX Runtime", "openvino": "OpenVINO"}


def folder_of(model: Model, row: Row) -> Path:
    """Inside its parent's, so that a model that is made again takes its results with it."""
    return (folder_of(model, row.parent) if row.parent else KEPT / model.name) / row.name


def job_of(model: Model, row: Row, samples: int | None = None) -> Job:
    source = folder_of(model, row.parent or row) / "model"
    return Job(model, source, folder_of(model, row) / "model" if row.make else source, samples)


def read(model: Model, row: Row, stage: str) -> dict[str, Any]:
    path = folder_of(model, row) / f"{stage}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def keep(model: Model, row: Row, stage: str, record: dict[str, Any]) -> None:
    print(f"{model.name}/{row.name}: {record}", flush=True)
    (folder_of(model, row) / f"{stage}.json").write_text(json.dumps(record))


def timing_of(case: Case) -> str:
    return f"time-{case.name.replace('/', '-')}"


def fit(model: Model, row: Row, samples: int | None) -> None:
    if read(model, row, "fit"):
        return
    if row.parent:
        fit(model, row.parent, samples)
    job, before = job_of(model, row, samples), sum(os.times()[:4])
    shutil.rmtree(folder_of(model, row), ignore_errors=True)
    folder_of(model, row).mkdir(parents=True)
    if row.make:
        row.make(job)
    minutes = (sum(os.times()[:4]) - before) / 60
    size = sum(path.stat().st_size for path in job.out.iterdir() if path.suffix in WEIGHTS)
    keep(model, row, "fit", {"minutes": minutes, "bytes": size, "samples": samples})


def answers_of(model: Model, row: Row) -> torch.Tensor:
    path = folder_of(model, row) / "answers.safetensors"
    if not path.exists():
        save_file({"answers": model.task.answers(row.open(job_of(model, row), None))}, path)
    return load_file(path)["answers"]


def score(model: Model, row: Row) -> None:
    if row.is_scored and read(model, row, "fit") and not read(model, row, "score"):
        found = model.task.score(answers_of(model, row), answers_of(model, DENSE))
        keep(model, row, "score", found._asdict())


def setting() -> str:
    words = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.check_output(words, cwd=DOCS, text=True).strip()
    versions = [f"{name} {importlib.metadata.version(key)}" for key, name in LIBRARIES.items()]
    vnni = "with VNNI" if rivals.has_vnni() else "without VNNI"
    return f"{machine()}, {vnni}, {', '.join(versions)}, commit {commit}"


@torch.no_grad()
def time(case: Case) -> None:
    """All its fitted rows, since only the times of one run can be compared."""
    rows = [row for row in case.rows if read(case.model, row, "fit")]
    if not torch.cpu.get_capabilities().get("avx512_bf16"):
        rows = [row for row in rows if row is not BFLOAT16]
    caption, threads, batch = setting(), torch.get_num_threads(), case.batch()
    torch.set_num_threads(1 if case.is_on_one_thread else threads)
    calls = {
        row.name: functools.partial(case.call, row.open(job_of(case.model, row), batch), batch)
        for row in rows
    }
    times = interleaved(calls, rounds=5 if case.section == "generating" else 11, seconds=0.25)
    torch.set_num_threads(threads)
    for row in rows:
        keep(case.model, row, timing_of(case), {"seconds": times[row.name], "setting": caption})


def minutes_of(model: Model, row: Row) -> float:
    """With those of the rows that it was made from."""
    return read(model, row, "fit")["minutes"] + minutes_of(model, row.parent) if row.parent else 0


def cells_of(case: Case, row: Row) -> dict[str, str]:
    def seconds(row: Row) -> float | None:
        return read(case.model, row, timing_of(case)).get("seconds")

    fitted, scored = read(case.model, row, "fit"), read(case.model, row, "score")
    cells = {"how it runs": row.title, "score": "-", "loss": "-", "MB": "-"}
    if fitted["samples"] and row.make and row.name.startswith(("optimize", "keep")):
        cells["how it runs"] += f", on {fitted['samples']} samples"
    if scored:
        cells["score"] = f"{scored['score']:.1f}"
    if scored and row is not DENSE:
        cells["loss"] = f"{round(scored['loss'], 1) + 0:.1f} ± {scored['margin']:.1f}"
    if row.make:
        cells["MB"] = f"{fitted['bytes'] / 1e6:.0f}"
    if case.section == "generating":
        cells["tokens a second"] = f"{NEW_TOKENS / seconds(row):.0f}"
    else:
        cells["ms"] = f"{1e3 * seconds(row):.1f}"
    cells["over dense"] = f"{seconds(DENSE) / seconds(row):.2f}×"
    if case.section != "generating":
        theirs = [seconds(rival) for rival in RIVALS]
        cells["over the faster int8"] = f"{min(theirs) / seconds(row):.2f}×" if all(theirs) else "-"
    is_made = row.make and row.parent
    cells["core-minutes"] = f"{minutes_of(case.model, row):.1f}" if is_made else "-"
    return cells


def write(section: str) -> None:
    """Other CPUs' tables stay as they are."""
    table, captions = [], set()
    for case in (case for case in CASES if case.section == section):
        timed = [row for row in case.rows if read(case.model, row, timing_of(case))]
        for row in timed:
            table.append({"model and batch": case.title * (row is DENSE)} | cells_of(case, row))
            captions.add(read(case.model, row, timing_of(case))["setting"])
    tables = re.findall(r"^\*\*On .*\n\n(?:\|.*\n)+", published("results.md", section), re.M)
    tables = [text.strip() for text in tables if processor() not in text]
    if table:
        lines = markdown(list(table[0]), [list(cells.values()) for cells in table])
        tables.insert(0, f"**On {'; and '.join(sorted(captions))}:**\n\n{lines}")
    publish("results.md", section, "\n\n".join(tables), write=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stage", choices=["list", "fit", "score", "time", "write"])
    parser.add_argument("patterns", metavar="PATTERN", nargs="*", default=[""])
    parser.add_argument("--samples", type=int, help="fit: for `optimize` and `compress`")
    arguments = parser.parse_args()
    chosen = [
        (case, row)
        for case in CASES
        for row in case.rows
        if any(fnmatch.fnmatch(f"{case.name}/{row.name}", f"{x}*") for x in arguments.patterns)
    ]
    if not chosen:
        parser.error("no row has such a name: see the stage `list`")
    torch.manual_seed(0)
    if arguments.stage == "list":
        for case, row in chosen:
            stages = {"fitted": "fit", "scored": "score", "timed": timing_of(case)}
            done = [word for word, stage in stages.items() if read(case.model, row, stage)]
            print(f"{f'{case.name}/{row.name}':50}", *done)
    elif arguments.stage == "fit":
        for case, row in chosen:
            fit(case.model, row, arguments.samples)
    elif arguments.stage == "score":
        for case, row in chosen:
            score(case.model, row)
    elif arguments.stage == "time":
        for case in dict.fromkeys(case for case, _ in chosen):
            time(case)
    else:
        for section in dict.fromkeys(case.section for case, _ in chosen):
            write(section)


if __name__ == "__main__":
    main()
