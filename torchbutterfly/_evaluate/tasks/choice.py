"""Which task a model has, and on which axis its classes are: by its config and its output."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchbutterfly._evaluate.tasks.classification import Classification, MultiLabel
from torchbutterfly._evaluate.tasks.task import Task
from torchbutterfly._evaluate.tasks.values import Embedding, Regression
from torchbutterfly._matrices.tensors import upcast
from torchbutterfly._model.batches import tensors_in
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._model.heads import HEAD
from torchbutterfly._model.target_layers import is_layer

TASKS = {task.name: task for task in (Classification(), MultiLabel(), Regression(), Embedding())}

_BY_PROBLEM_TYPE = {"multi_label_classification": "multi-label", "regression": "regression"}
# Of a result's places, this share must answer to a raised channel. Others may be padding.
_MOST = 0.9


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
def watching(model: nn.Module) -> Iterator[tuple[list[tuple[str, nn.Module]], list[Tensor]]]:
    """Collects the layers that run, by name, and what the model or its classifiers call logits."""
    names = {module: name for name, module in model.named_modules() if is_layer(module)}
    ran: list[tuple[str, nn.Module]] = []
    logits: list[Tensor] = []

    def on_layer(layer: nn.Module, _inputs: object, output: Tensor) -> None:
        ran.append((names[layer], layer))
        if isinstance(layer, nn.Linear) and HEAD.search(names[layer]):
            logits.append(output)

    def on_model(_module: nn.Module, _inputs: object, output: Any) -> None:
        named = output.get("logits") if isinstance(output, Mapping) else None
        if isinstance(named := getattr(output, "logits", named), Tensor):
            logits.append(named)
        elif isinstance(output, Tensor) and output.shape[1:] == (
            getattr(model, "num_classes", None),
        ):
            logits.append(output)

    with ExitStack() as hooks:
        hooks.enter_context(model.register_forward_hook(on_model))
        for layer in names:
            hooks.enter_context(layer.register_forward_hook(on_layer))
        yield ran, logits


class Channels(NamedTuple):
    """With no layer to tell, they are last, or second in a map."""

    axis: int  # counted from the end
    is_known: bool = False
    is_single: bool = False  # there is one score for each place, so its axis may have been dropped
    is_head: bool = False  # they are a classifier's values, at most moved or resampled


def _width(layer: Any) -> int:
    names = ("out_channels", "out_features", "nf")  # the last is GPT-2's
    return next(int(getattr(layer, name)) for name in names if hasattr(layer, name))


def _change(layer: Any, values: Tensor, run: Callable[[], Tensor]) -> Tensor | None:
    """Of the result, for each unit by which the layer's last channel is raised."""
    step = 1 + 4 * float(upcast(values).nan_to_num(0, 0, 0).abs().clamp_max(25).max())

    def raised(_layer: nn.Module, _inputs: object, output: Tensor) -> Tensor:
        output = output.clone()
        output.select(-1 - len(getattr(layer, "kernel_size", ())), -1).add_(step)
        return output

    with layer.register_forward_hook(raised), suppress(*MISFITS):  # its shape may change
        return (upcast(run()) - upcast(values)).nan_to_num(0, 0, 0).view(values.shape) / step
    return None


def channels_of(
    values: Tensor, layers: list[tuple[str, nn.Module]], run: Callable[[], Tensor]
) -> Channels:
    """`run` gives the result again. Sizes can be alike by chance, so a trial decides."""
    usual, sizes = 1 - values.ndim if values.ndim > 3 else -1, values.shape[1:]
    fitting = [(name, layer) for name, layer in layers if _width(layer) in (1, *sizes)]
    if values.ndim < 2 or not values.numel() or not fitting:
        return Channels(usual)
    name, layer = fitting[-1]
    axes = [axis for axis in range(-1, -values.ndim, -1) if sizes[axis] == _width(layer)]
    if axes == [usual] == [-1]:
        return Channels(-1, True, sizes[-1] == 1)
    if (change := _change(layer, values, run)) is None or not change.any():
        return Channels(usual)
    if _width(layer) == 1:
        is_single = bool((change > 0).sum() >= _MOST * (change != 0).sum())
        return Channels(axes[-1] if axes and is_single else usual, is_single, is_single)
    for axis in axes:
        rows = change.movedim(axis, -1).flatten(0, -2)
        rows = rows[rows.any(1)]
        if (rows[:, -1] > rows[:, :-1].amax(1)).float().mean() >= _MOST:
            is_plain = bool((rows[:, -1].median() - 1).abs() < 0.05)
            return Channels(axis, True, is_head=is_plain and bool(HEAD.search(name)))
    return Channels(usual)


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


def stated(model: nn.Module, name: str) -> Any:
    """By the first config in the model that has it."""
    values = (getattr(vars(module).get("config"), name, None) for module in model.modules())
    return next(filter(None, values), None)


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
    problem = _BY_PROBLEM_TYPE.get(stated(model, "problem_type"))
    if problem and (is_scores or is_logits) and says_logits in (None, TASKS[problem].has_logits):
        return TASKS[problem]
    if is_scores:
        return TASKS["regression"]
    can_choose = has_classes and says_logits is not False
    chooses = can_choose and (is_logits or _is_log_softmax(output, channels))
    return TASKS["classification" if chooses else "embedding"]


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
