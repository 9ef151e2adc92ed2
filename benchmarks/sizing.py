"""What it costs to choose a size, by `estimate` or by `min_agreement`, and how true they are.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/sizing.py [--write] [SECTION ...]
"""

import copy
import tempfile
import time

import tasks
from compress import costs_of, options_of
from timing import machine, markdown, publish, run_sections

import torchbutterfly as tb

KEEPS, AGREEMENT = (0.5, 0.7), 0.8


def deit_tiny(write: bool) -> None:
    task = tasks.deit_tiny()
    options = options_of("DeiT-Tiny", task)
    photos = tasks.photos("validation", None, tasks.data_folder("deit-tiny"))[0].split(8)

    def compressed(call: str, expected: float, **goal: object) -> list[str]:
        model, start = copy.deepcopy(task.model), time.perf_counter()
        report = tb.compress(model, **goal, **options)
        costs = costs_of(time.perf_counter() - start, task)
        real = tb.compare(model, task.model, photos, forward=task.forward).agreement
        kept = report.params_after / report.params_before
        return [call, *costs, f"{kept:.2f}", f"{expected:.2f}", f"{real:.2f}"]

    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        estimates = tb.estimate(task.model, cache=cache, **options)
        table = [["estimate", *costs_of(time.perf_counter() - start, task), "-", "-", "-"]]
        table += [
            compressed(f"then keep={x.keep}", x.agreement, keep=x.keep, cache=cache)
            for x in estimates
            if x.keep in KEEPS
        ]
    table.append(compressed(f"min_agreement={AGREEMENT}", AGREEMENT, min_agreement=AGREEMENT))
    header = ["DeiT-Tiny", "time", "passes", "weights kept", "expected agreement", "real agreement"]
    publish("compress.md", "sizing", f"{markdown(header, table)}\n\n{machine()}.", write)


if __name__ == "__main__":
    run_sections(__doc__, deit_tiny)
