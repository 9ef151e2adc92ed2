"""Which results a command does not write."""

import argparse

from torchbutterfly._evaluate.comparison import Comparison
from torchbutterfly._evaluate.report import Report
from torchbutterfly._evaluate.verdict import is_ruined


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--write-anyway",
        action="store_true",
        help="write a model that is measured as ruined, such as one that you will train",
    )


def fault_of(found: Comparison | Report) -> str | None:
    """In words, why a model that was to be judged on samples is not fit to use."""
    if found.agreement is None:
        return "there were too few samples to judge the model"
    if not is_ruined(found):
        return None
    return (
        f"the model is ruined, with an agreement of {found.agreement:.3f} where a constant answer "
        f"has {found.baseline or 0:.3f}"
    )
