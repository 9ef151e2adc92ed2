"""What `estimate` costs, how true its forecasts are, and what its cache saves afterwards.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/estimate.py [--write] [SECTION ...]
"""

import copy
import tempfile
import time

import tasks
from compress import costs_of, options_of
from timing import machine, markdown, publish, run_sections

import torchbutterfly as tb

KEEPS = (0.5, 0.7)


def deit_tiny(write: bool) -> None:
    task = tasks.deit_tiny()
    options = options_of("DeiT-Tiny", task)
    photos = tasks.photos("validation", None, tasks.data_folder("deit-tiny"))[0].split(8)
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        estimates = tb.estimate(task.model, cache=cache, **options)
        table = [["estimate", *costs_of(time.perf_counter() - start, task), "-", "-"]]
        for entry in (entry for entry in estimates if entry.keep in KEEPS):
            model, start = copy.deepcopy(task.model), time.perf_counter()
            tb.compress(model, entry.keep, cache=cache, **options)
            costs = costs_of(time.perf_counter() - start, task)
            real = tb.compare(model, task.model, photos, forward=task.forward).agreement
            agreements = f"{entry.agreement:.2f}", f"{real:.2f}"
            table.append([f"then compress, keep {entry.keep}", *costs, *agreements])
    header = ["DeiT-Tiny", "time", "passes", "forecast agreement", "real agreement"]
    publish("compress.md", "estimate", f"{markdown(header, table)}\n\n{machine()}.", write)


if __name__ == "__main__":
    run_sections(__doc__, deit_tiny)
