"""Interleaved timing, and the tables that the benchmarks print."""

import argparse
import platform
import re
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch

import torchbutterfly as tb

DOCS = Path(__file__).resolve().parents[1] / "docs"


def interleaved(
    calls: Mapping[str, Callable[[], object]], rounds: int = 9, seconds: float = 0.02
) -> dict[str, float]:
    """The median seconds of one call of each. They take turns, so noise meets them alike."""
    repeats = {}
    for name, call in calls.items():
        call()
        repeats[name] = max(1, round(seconds / _time(call, 1)))
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            if repeats[name] > 1:
                call()  # refills the caches
            samples[name].append(_time(call, repeats[name]))
    return {name: statistics.median(times) for name, times in samples.items()}


def _time(call: Callable[[], object], repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def processor() -> str:
    """Virtual machines give one name to several generations, which the numbers tell apart."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    found = re.search(r"cpu family\s*: (\d+)\nmodel\s*: (\d+)\nmodel name\s*: (.*)", text)
    return f"{found[3]} (family {found[1]}, model {found[2]})" if found else platform.machine()


# Where models and finished runs wait. They hold for one CPU alone.
KEPT = DOCS.parent / "build" / "benchmarks" / re.sub(r"\W+", "-", processor()).strip("-")


def machine() -> str:
    build, threads = tb.build_info(), torch.get_num_threads()
    return (
        f"{processor()}, {threads} thread{'s' * (threads > 1)}, "
        f"{str(build['instruction_set']).upper()}, PyTorch {build['torch']}"
    )


def publish(page: str, section: str, text: str, write: bool) -> None:
    """Prints a result; with `write`, also puts it between that section's markers in the docs."""
    print(f"\n{text}", flush=True)
    if write:
        start, end = f"<!-- {section} -->", f"<!-- /{section} -->"
        before, rest = (DOCS / page).read_text(encoding="utf-8").split(start)
        after = rest.split(end)[1]
        (DOCS / page).write_text(f"{before}{start}\n{text}\n{end}{after}", encoding="utf-8")


def published(page: str, section: str) -> str:
    text = (DOCS / page).read_text(encoding="utf-8")
    return text.split(f"<!-- {section} -->")[1].split(f"<!-- /{section} -->")[0]


def run_sections(description: str, *sections: Callable[[bool], None]) -> None:
    """A benchmark's command line. Each section takes whether to write its result to the docs."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    parser.add_argument("--write", action="store_true", help="update the tables in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(by_name):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    for name in arguments.sections or by_name:
        torch.manual_seed(0)
        by_name[name](arguments.write)
