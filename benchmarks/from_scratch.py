"""Butterfly beside dense models, trained from scratch for the same time on one core.

TORCHBUTTERFLY_DATA=FOLDER python benchmarks/from_scratch.py [--write] [SECTION ...]

Each side climbs to its best width and then its best rate, by the validation loss of one seed. Three
new seeds then give the test loss. That is some 40 runs for each length of training, two at a time.
Finished runs are kept in build/benchmarks, so an interrupted search goes on. Each length has its
own table, since it may have run on another machine, and the figure shows the longest.
"""

import json
import multiprocessing
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import small_models
import torch
from timing import DOCS, publish_row, published_rows, run_sections

import torchbutterfly as tb

KEPT = DOCS.parent / "build" / "benchmarks" / "from_scratch"
JOBS = {"text": small_models.text, "images": small_models.images}
SIDES = {"dense": None, "butterfly": 0.25}
WIDTHS = (16, 32, 48, 64, 96, 128, 192, 256, 384)
RATES = tuple(2.0**power * 1e-3 for power in range(5, -3, -1))
FIRST_RATES = {"text": 4e-3, "images": 2e-3}
MINUTES = (1, 5, 20)
HEADER = ["task", "minutes", "layers", "width", "rate", "parameters", "steps", "test loss"]


class Run(NamedTuple):
    job: str
    side: str
    minutes: int
    width: int
    lr: float
    seed: int = 0


def table_of(minutes: int) -> tuple[str, str]:
    return "training.md", f"from scratch, {minutes} min"


def published() -> list[Run]:
    rows = (row for minutes in MINUTES for row in published_rows(*table_of(minutes)))
    return [
        Run(job, side, int(minutes), int(width), float(lr))
        for job, minutes, side, width, lr, *_ in rows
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


def first_run(job: str, side: str, minutes: int) -> Run:
    """Longer training pays for more width, so this is one step past the best of a shorter one."""
    shorter = [x for x in published() if (x.job, x.side) == (job, side) and x.minutes < minutes]
    if not shorter:
        return Run(job, side, minutes, 64, FIRST_RATES[job])
    best = max(shorter)
    wider = next((width for width in WIDTHS if width > best.width), best.width)
    return best._replace(minutes=minutes, width=wider)


def searched(start: Run) -> Run:
    return climbed(climbed(start, "width", WIDTHS), "lr", RATES)


def seeds_of(run: Run) -> list[Run]:
    return [run._replace(seed=seed) for seed in (1, 2, 3)]


def record(run: Run, write: bool) -> None:
    results = list(map(result_of, seeds_of(run)))
    losses = sorted(result["loss"] for result in results)
    steps = statistics.mean(len(result["curve"]) for result in results)
    setting = run.job, str(run.minutes), run.side, str(run.width), f"{run.lr:g}"
    loss = f"{statistics.mean(losses):.3f} ({losses[0]:.3f} to {losses[-1]:.3f})"
    row = [*setting, f"{results[0]['size']:,}", f"{steps:,.0f}", loss]
    publish_row(*table_of(run.minutes), HEADER, row, write, naming=3, threads=1)


def draw(runs: Sequence[Run]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = dict(zip(JOBS, figure.subplots(1, 2), strict=True))
    for run in runs:
        curves = (torch.tensor(result_of(seeded)["curve"]) for seeded in seeds_of(run))
        means = [[part.mean() for part in curve.tensor_split(20)] for curve in curves]
        minutes = (torch.arange(20) + 0.5) * run.minutes / 20
        axes, losses = panels[run.job], torch.tensor(means)[:, 2:]
        color = "k" if run.side == "dense" else "C3"
        axes.plot(minutes[2:], losses.mean(0), color, label=f"{run.side}, width {run.width}")
        axes.fill_between(minutes[2:], losses.amin(0), losses.amax(0), color=color, alpha=0.15)
        unit = JOBS[run.job]().unit
        axes.set(title=run.job, xlabel="minutes on one core", ylabel=f"training loss, {unit}")
        axes.legend()
    figure.savefig(DOCS / "figures" / "from_scratch.png", dpi=100)


def compared_at(minutes: int, write: bool) -> None:
    starts = [first_run(job, side, minutes) for job in JOBS for side in SIDES]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        # Each search's seeds queue behind the other searches, so neither core waits.
        best, finals = [], []
        for run in pool.imap(searched, starts):
            best.append(run)
            finals.append(pool.map_async(result_of, seeds_of(run), 1))
        for run, final in zip(best, finals, strict=True):
            final.get()
            record(run, write)
    if write and minutes == max(run.minutes for run in published()):
        draw(best)


def one_minute(write: bool) -> None:
    compared_at(1, write)


def five_minutes(write: bool) -> None:
    compared_at(5, write)


def twenty_minutes(write: bool) -> None:
    compared_at(20, write)


if __name__ == "__main__":
    run_sections(__doc__, one_minute, five_minutes, twenty_minutes)
