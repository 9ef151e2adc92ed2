"""Butterfly beside dense models, trained from scratch for the same time on one core.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/from_scratch.py [--write] [SECTION ...]

Each side climbs to its best width and then its best rate, by the validation loss of one seed. Three
new seeds then give the test loss. That is about 15 runs for each task and length, two at a time.
Finished runs are kept in build/benchmarks, so an interrupted search goes on. A section is a task
and its minutes, and a task's figure shows its longest.
"""

import functools
import json
import multiprocessing
import re
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import small_models
import torch
from timing import DOCS, markdown, processor, publish, published_rows, run_sections

import torchbutterfly as tb

# Runs of equal time compare on one CPU alone.
KEPT = DOCS.parent / "build" / "benchmarks" / "from_scratch" / re.sub(r"\W+", "_", processor())
JOBS = {"text": small_models.text, "images": small_models.images}
SIDES = {"dense": None, "butterfly": 0.25}
WIDTHS = (16, 32, 48, 64, 96, 128, 192, 256, 384)
RATES = tuple(2.0**power * 1e-3 for power in range(5, -3, -1))
FIRST_RATES = {"text": 4e-3, "images": 2e-3}
MINUTES = (1, 5, 20)
HEADER = ["task", "minutes", "layers", "width", "rate", "parameters", "steps", "test loss", "CPU"]
TABLE = "training.md", "from scratch"


class Run(NamedTuple):
    job: str
    side: str
    minutes: int
    width: int
    lr: float
    seed: int = 0


def published() -> list[Run]:
    return [
        Run(job, side, int(minutes), int(width), float(lr))
        for job, minutes, side, width, lr, *_ in published_rows(*TABLE)
    ]


def result_of(run: Run) -> dict[str, Any]:
    path = KEPT / f"{'-'.join(map(str, run))}.json"
    if not path.exists():
        torch.set_num_threads(1)
        torch.manual_seed(run.seed)
        job = JOBS[run.job]()
        model = job.build(run.width)
        if (keep := SIDES[run.side]) is not None:
            tb.convert(model, keep)
        curve = small_models.train(model, job, run.lr, 60 * run.minutes)
        with torch.no_grad():
            loss = job.loss(model, "test" if run.seed else "validation")
        size = sum(values.numel() for values in model.parameters())
        print(run, f"{loss:.4f} after {len(curve)} steps", flush=True)
        KEPT.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"run": run, "loss": loss, "size": size, "curve": curve}))
    return json.loads(path.read_text())


def climbed(start: Run, field: str, values: Sequence[float]) -> Run:
    """The best of `values` for that field, going from the start for as long as the loss falls."""
    best = start
    for step in (1, -1):
        while 0 <= (place := values.index(getattr(best, field)) + step) < len(values):
            other = best._replace(**{field: values[place]})
            if not result_of(other)["loss"] < result_of(best)["loss"]:
                break
            best = other
        if best != start:
            break
    return best


def searched(job: str, minutes: int, side: str) -> Run:
    shorter = [x for x in published() if (x.job, x.side) == (job, side) and x.minutes < minutes]
    if not shorter:
        start = Run(job, side, minutes, 64, FIRST_RATES[job])
        return climbed(climbed(start, "width", WIDTHS), "lr", RATES)
    # Longer training pays for more width and a lower rate, so a shorter one's best bounds both.
    bound = max(shorter)
    widths = [width for width in WIDTHS if width >= bound.width]
    rates = [lr for lr in RATES if lr <= bound.lr]
    start = bound._replace(minutes=minutes, width=widths[:2][-1])
    return climbed(climbed(start, "width", widths), "lr", rates)


def seeds_of(run: Run) -> list[Run]:
    return [run._replace(seed=seed) for seed in (1, 2, 3)]


def row_of(run: Run) -> list[str]:
    results = list(map(result_of, seeds_of(run)))
    losses = sorted(result["loss"] for result in results)
    steps = statistics.mean(len(result["curve"]) for result in results)
    setting = run.job, str(run.minutes), run.side, str(run.width), f"{run.lr:g}"
    loss = f"{statistics.mean(losses):.3f} ({losses[0]:.3f} to {losses[-1]:.3f})"
    return [*setting, f"{results[0]['size']:,}", f"{steps:,.0f}", loss, processor()]


def record(runs: Sequence[Run], write: bool) -> None:
    rows = {tuple(row[:3]): row for row in (*published_rows(*TABLE), *map(row_of, runs))}
    table = sorted(rows.values(), key=lambda row: (list(JOBS).index(row[0]), int(row[1])))
    caption = f"One thread, PyTorch {torch.__version__}."
    publish(*TABLE, f"{markdown(HEADER, table)}\n\n{caption}", write)


def draw(job: str, runs: Sequence[Run]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots()
    for run in runs:
        curves = (torch.tensor(result_of(seeded)["curve"]) for seeded in seeds_of(run))
        means = [[part.mean() for part in curve.tensor_split(20)] for curve in curves]
        minutes = (torch.arange(20) + 0.5) * run.minutes / 20
        losses, color = torch.tensor(means)[:, 2:], "k" if run.side == "dense" else "C3"
        axes.plot(minutes[2:], losses.mean(0), color, label=f"{run.side}, width {run.width}")
        axes.fill_between(minutes[2:], losses.amin(0), losses.amax(0), color=color, alpha=0.15)
    axes.set(title=job, xlabel="minutes on one core", ylabel=f"training loss, {JOBS[job]().unit}")
    axes.legend()
    figure.savefig(DOCS / "figures" / f"from_scratch_{job}.png", dpi=100)


def compare(job: str, minutes: int, write: bool) -> None:
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        # One search's seeds run beside the other search, so neither core waits.
        finals = {
            run: pool.map_async(result_of, seeds_of(run), 1)
            for run in pool.imap_unordered(functools.partial(searched, job, minutes), SIDES)
        }
        for final in finals.values():
            final.get()
    best = sorted(finals, key=lambda run: list(SIDES).index(run.side))
    record(best, write)
    if write and minutes == max(run.minutes for run in published() if run.job == job):
        draw(job, best)


def section(job: str, minutes: int) -> Callable[[bool], None]:
    def run(write: bool) -> None:
        compare(job, minutes, write)

    run.__name__ = f"{job}_{minutes}"
    return run


if __name__ == "__main__":
    run_sections(__doc__, *(section(job, minutes) for minutes in MINUTES for job in JOBS))
