"""Which task a model has: as the user says, or by its config and its output."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from torchbutterfly._evaluate.axes import Channels
from torchbutterfly._evaluate.tasks.classification import Classification, MultiLabel
from torchbutterfly._evaluate.tasks.embedding import Embedding
from torchbutterfly._evaluate.tasks.regression import Regression
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.heads import HEAD

TASKS = {task.name: task for task in (Classification(), MultiLabel(), Regression(), Embedding())}

_BY_PROBLEM_TYPE = {"multi_label_classification": "multi-label", "regression": "regression"}


def asked_for(task: object, logits: object) -> tuple[Task | None, bool | None]:
    """The task if it is given, and whether the output is logits if that is."""
    if logits is not None and not isinstance(logits, bool):
        raise TypeError(f"logits must be True, False or None, got {logits!r}")
    if task is None:
        return None, logits
    if not isinstance(task, str) or task not in TASKS:
        error = ValueError if isinstance(task, str) else TypeError
        raise error(f"task must be None or one of {', '.join(map(repr, TASKS))}, got {task!r}")
    if logits not in (None, TASKS[task].has_logits):
        raise ValueError(f"task={task!r} contradicts logits={logits}: pass task alone")
    return TASKS[task], TASKS[task].has_logits


@contextmanager
def watching_logits(model: nn.Module) -> Iterator[list[Tensor]]:
    """Collects what the model calls its logits, and what its classifiers give."""
    found: list[Tensor] = []

    def on_model(_module: nn.Module, _inputs: object, output: Any) -> None:
        named = output.get("logits") if isinstance(output, Mapping) else None
        named = getattr(output, "logits", named)
        if isinstance(named, Tensor):
            found.append(named)
        elif isinstance(output, Tensor) and output.shape[1:] == (classes,):
            found.append(output)

    def on_head(_module: nn.Module, _inputs: object, output: Tensor) -> None:
        found.append(output)

    classes = getattr(model, "num_classes", None)
    with ExitStack() as hooks:
        hooks.enter_context(model.register_forward_hook(on_model))
        for name, module in model.named_modules():
            if isinstance(module, nn.Linear) and HEAD.search(name):
                hooks.enter_context(module.register_forward_hook(on_head))
        yield found


def _shares_a_row(output: Tensor, logits: Tensor) -> bool:
    """True of the logits themselves, and of a slice, a selection or a cast of them."""
    if output.shape[-1:] != logits.shape[-1:]:
        return False
    rows, known = (values.reshape(-1, output.shape[-1]) for values in (output, logits))
    row = rows[rows.amax(1).abs().nan_to_num(0, 0, 0).argmax()].to(known)  # not one of padding
    best = row.argmax()
    return bool(((known[known[:, best] == row[best]] == row) | row.isneginf()).all(1).any())


def _is_log_softmax(output: Tensor, channels: Channels) -> bool:
    totals = upcast(output).logsumexp(channels.axis)
    totals = totals[totals.isfinite()]
    return len(totals) > 0 and bool(totals.abs().max() < 0.02) and bool((output <= 0).all())


def _is_scores(output: Tensor, batch: Any) -> bool:
    """Whether it is one number for each sample or token."""
    if output.ndim != 1:
        return output.ndim == 0 or (output.ndim < 4 and output.shape[-1] == 1)
    tensors = [x for x in tensors_in(batch) if x.ndim > 0]
    batched = [x for x in tensors if x.ndim > 1 or not x.is_floating_point()]
    return not tensors or len(output) in (1, *map(len, batched))


def _problem_type(model: nn.Module) -> str | None:
    types = (getattr(vars(m).get("config"), "problem_type", None) for m in model.modules())
    return next((_BY_PROBLEM_TYPE[name] for name in types if name in _BY_PROBLEM_TYPE), None)


def task_of(
    model: nn.Module,
    batch: Any,
    output: Tensor,
    channels: Channels,
    logits: list[Tensor],
    says_logits: bool | None,
) -> Task:
    """`logits` are those that were seen on the way to this output."""
    if output.numel() == 0:
        return TASKS["classification" if says_logits else "embedding"]
    is_logits = says_logits or channels.is_head or any(_shares_a_row(output, x) for x in logits)
    has_classes = output.ndim > 0 and output.shape[channels.axis] > 1
    # A head that scores each of a sample's choices makes them its classes.
    is_single = channels.is_single and not (is_logits and output.ndim == 2)
    is_scores = is_single or _is_scores(output, batch) or (is_logits and not has_classes)
    stated = _problem_type(model) if is_scores or is_logits else None
    if stated is not None and says_logits in (None, TASKS[stated].has_logits):
        return TASKS[stated]
    if is_scores:
        return TASKS["regression"]
    if says_logits is False or not has_classes:
        return TASKS["embedding"]
    return TASKS[
        "classification" if is_logits or _is_log_softmax(output, channels) else "embedding"
    ]


def fitted(task: Task, batch: Any, output: Tensor, channels: Channels) -> Task:
    """A softmax over one logit sees nothing, and one over positions sees the wrong thing."""
    if task.name != "classification" or output.numel() == 0:
        return task
    if output.ndim == 0 or output.shape[channels.axis] == 1:
        return TASKS["multi-label"]
    sizes = {size for values in tensors_in(batch) for size in values.shape[1:]}
    ends_as_input = output.ndim == 3 and output.shape[2] in sizes and output.shape[1] not in sizes
    is_unknown = ends_as_input and not channels.is_known and not _is_log_softmax(output, channels)
    if is_unknown or (channels.is_single and output.ndim > 2):
        raise ValueError(
            f"the model does not show which axis of its {tuple(output.shape)} logits holds the "
            "classes: pass a forward that gives them as (rows, classes), or else "
            'task="multi-label" if each is a yes or a no'
        )
    return task


def labels_stated(model: nn.Module) -> int | None:
    counts = (getattr(vars(m).get("config"), "num_labels", None) for m in model.modules())
    return next(filter(None, counts), None)
