"""The commands that hand a Hugging Face model and its samples to the function of their name."""

import dataclasses
import json
import shutil
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

import torchbutterfly as tb
from torchbutterfly._calibration import data
from torchbutterfly._calibration.runner import Runner
from torchbutterfly._cli import models, samples
from torchbutterfly._cli.model_folder import EXPORT, WEIGHTS, Source, has_weights, is_export
from torchbutterfly._cli.output import Result, check_target, new_folder, tell
from torchbutterfly._compress.checks import checked_goal, checked_keeps
from torchbutterfly._evaluate.compare import Size, evaluate_models
from torchbutterfly._evaluate.preserved import Preserved
from torchbutterfly._evaluate.verdict import GoalMissed, after_compress, check_goal, is_ruined
from torchbutterfly._fuse.reopening import restore
from torchbutterfly._io.pretrained import read_config, recorded_layout
from torchbutterfly._matrices.plotting import check_can_save
from torchbutterfly._model.forward import MISFITS
from torchbutterfly._optimize.report import with_rounding

_INT8_ALONE = "`torchbutterfly quantize` gives 8 bits alone, which changes a model least"


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _check_dense(source: str) -> None:
    if recorded_layout(read_config(source), source) is not None:
        raise ValueError(f"{source} is compressed already: start from the dense model")


def _check_out(arguments: Namespace, exports: bool) -> None:
    out = arguments.out
    if exports and has_weights(out) and out.resolve() != Path(arguments.model).resolve():
        raise FileExistsError(
            f"{out} holds a model's weights, whose config and other files an export would replace: "
            f"name another folder, such as {out / 'onnx'}"
        )
    check_target(out, arguments.model, arguments.force, is_folder=True, cache=arguments.cache)


def _with_samples(model: Any, arguments: Namespace) -> dict[str, Any]:
    """The options that the functions all take."""
    options = _given(arguments, "include", "exclude", "task") | {"progress": True}
    if arguments.calibration is None:
        return options | {"calibration": None, "forward": None}
    preprocessors = models.Preprocessors.of(model, arguments.model)
    if arguments.validation is not None:
        options["validation"] = samples.batches(
            arguments.validation, arguments, model, preprocessors
        )
        # Only those are scored.
        arguments = Namespace(**vars(arguments) | {"no_labels": True})
    batches = samples.batches(arguments.calibration, arguments, model, preprocessors)
    return options | {"calibration": batches, "forward": preprocessors.forward}


class _Job:
    """Writes MODEL again as OUT. Whatever can be refused is refused here, before the work."""

    def __init__(self, arguments: Namespace) -> None:
        samples.check(arguments.calibration, arguments)
        if arguments.calibration is None and not arguments.no_calibration:
            raise ValueError(
                "pass --calibration PATH, with some hundreds of typical inputs. Or pass "
                "--no-calibration to go by the weights alone, unmeasured: then quantize rounds "
                "less well, and compress ruins a pretrained model until it is trained again"
            )
        if arguments.calibration is None and (arguments.task or arguments.cache):
            raise ValueError("--task and --cache are for samples: pass --calibration too")
        self._arguments, exports = arguments, arguments.runtime == "onnx"
        _check_out(arguments, exports)
        self.model = models.opened(arguments.model, arguments, exports)
        self._source = Source(arguments.model, arguments.out, arguments.cache)
        self.options = _with_samples(self.model, arguments)

    def check_fit_to_use(self, report: tb.Report, remedy: str) -> None:
        if self._arguments.write_anyway or not (self._arguments.calibration and report.layers):
            return
        if report.agreement is None:
            fault = "there were too few samples to judge the model"
        elif is_ruined(report):
            fault = (
                f"the model is ruined, with an agreement of {report.agreement:.3f} where a "
                f"constant answer has {report.baseline or 0:.3f}"
            )
        else:
            return
        for line in str(report).splitlines():
            tell(line)
        kept = f". The work is kept in {self._arguments.cache}" if self._arguments.cache else ""
        raise ValueError(f"nothing was written, as {fault}: {remedy}, or pass --write-anyway{kept}")

    def speed_up(self, step: Any) -> None:
        """Shrinks or fuses, so that `from_pretrained` does too. The files keep their shapes."""
        model, batches = self.model.cpu(), self.options["calibration"]
        if batches is None:
            restore(model, getattr(read_config(self._arguments.model), "quantization_config", {}))
            return
        try:
            step(model, batches[0], forward=self.options["forward"])
        except MISFITS as error:  # it computes the same without, so the work is not thrown away
            tell(f"warning: {step.__name__} failed ({error}), so the model will run slower")

    def write(self, report: tb.Report, export: Path | None = None) -> Result:
        """`export` is a folder with the model's ONNX files, which then stand for its weights."""
        arguments, record = self._arguments, report.to_dict()
        with new_folder(arguments.out, arguments.force, EXPORT if export else WEIGHTS) as folder:
            if export is None:
                self._source.write(self.model.cpu(), folder)
            else:
                shutil.copytree(export, folder, dirs_exist_ok=True)
                self._source.copy_to(folder, self.model)
            (folder / "report.json").write_text(f"{json.dumps(record, indent=2)}\n", "utf-8")
            if arguments.command == "optimize":
                (folder / "report.txt").write_text(f"{report}\n", "utf-8")
                report.plot(folder / "report.png")
        tell(f"wrote {arguments.out}")
        return str(report), record


def optimize(arguments: Namespace) -> Result:
    """Find the fastest model that loses at most a point on your own task, and write it."""
    if (validation := arguments.validation) is not None:
        samples.check(validation, arguments)
        if validation.resolve() == arguments.calibration.resolve():
            raise ValueError("--validation must be other samples: drop it to have some set aside")
    check_can_save(Path("report.png"))
    _check_dense(arguments.model)
    job = _Job(arguments)
    options = job.options | _given(arguments, "max_loss", "batch_size", "effort", "cache")
    if arguments.runtime == "pytorch":
        return job.write(tb.optimize(job.model, **options))
    from torchbutterfly._cli.export import optimized

    with tempfile.TemporaryDirectory() as scratch:
        return job.write(*optimized(job.model, arguments.model, options, Path(scratch)))


def estimate(arguments: Namespace) -> Result:
    """Show what compressing a Hugging Face model would cost, at each size."""
    checked_keeps(arguments.keeps)
    samples.check(arguments.calibration, arguments)
    if arguments.plot is not None:
        check_can_save(arguments.plot)
        check_target(arguments.plot, arguments.calibration, arguments.force)
    _check_dense(arguments.model)
    model = models.opened(arguments.model, arguments)
    method = _given(arguments, "keeps", "portable", "cache")
    found = tb.estimate(model, **method, **_with_samples(model, arguments))
    if arguments.plot is not None:  # a file may have appeared in the meantime
        check_target(arguments.plot, arguments.calibration, arguments.force)
        found.plot(arguments.plot)
    if arguments.cache is not None:
        tell(f"give compress the same samples and --cache {arguments.cache} to go on from here")
    return str(found), found.to_dict()


def compress(arguments: Namespace) -> Result:
    """Compress a Hugging Face model to a given size, into a new folder."""
    keep, goal = arguments.keep, arguments.min_agreement
    if keep is None and goal is None:
        raise ValueError(
            "give a size: --keep, such as 0.5, or --min-agreement, such as 0.95. Or let "
            f"`torchbutterfly optimize` find the fastest that loses at most a point. {_INT8_ALONE}"
        )
    checked_goal(
        keep, goal, arguments.portable, arguments.effort, not arguments.no_calibration, False
    )
    _check_dense(arguments.model)
    job, is_rounded = _Job(arguments), arguments.int8 or arguments.int8_embeddings
    method = _given(arguments, "keep", "min_agreement", "portable", "effort", "cache")
    try:
        report = tb.compress(job.model, **method, **job.options)
        if is_rounded:  # where no smaller model will do, 8 bits alone still may
            report = _rounded_too(job, report, arguments)
            check_goal(report, goal)
        if goal is not None and not report.layers:
            raise GoalMissed(f"no smaller model reached --min-agreement {goal}")
    except GoalMissed as error:
        raise ValueError(f"nothing was written: {error}. {_INT8_ALONE}") from None
    job.check_fit_to_use(report, "keep more, give more samples")
    job.speed_up(tb.fuse if is_rounded else tb.shrink)  # people train float models
    return job.write(report)


def _rounded_too(job: _Job, compression: tb.Report, arguments: Namespace) -> tb.Report:
    """Quantizes the compressed model, and judges both steps together."""
    model, options = job.model, job.options
    rounding = tb.quantize(model, embeddings=arguments.int8_embeddings, **options)
    after = {name: size for name, size in rounding.sizes.items() if "after" in name}
    report = dataclasses.replace(
        with_rounding(compression, rounding, model), sizes=compression.sizes | after
    )
    if rounding.agreement is None:
        return report
    dense = models.opened(arguments.model, arguments)
    batches, forward = options["calibration"], options["forward"]
    with torch.no_grad():
        can_split = data.can_be_split(batches[0], Runner(dense, Preserved(forward)).run)
    test = data.Splits.of(batches, can_split, validates=False).test
    evaluation = evaluate_models(model, dense, Preserved(forward, None, options["task"]), test)
    found = evaluation.comparison(Size.of(dense), Size.of(model))
    warning = after_compress(
        found, evaluation.is_slower, report.skipped, arguments.min_agreement, True
    )
    return dataclasses.replace(report, warning=warning, verdict=found)


def quantize(arguments: Namespace) -> Result:
    """Round a Hugging Face model's weights to 8 bits, into a new folder."""
    job = _Job(arguments)
    report = tb.quantize(job.model, embeddings=arguments.embeddings, **job.options)
    job.check_fit_to_use(report, "give more samples, --exclude the layers with the largest errors")
    job.speed_up(tb.fuse)
    return job.write(report)


def export(arguments: Namespace) -> Result:
    """Shrink a Hugging Face model, and write it as ONNX into a new folder."""
    samples.check(arguments.samples_from, arguments)
    _check_out(arguments, exports=True)
    from torchbutterfly._cli.export import run

    return run(arguments)


def compare(arguments: Namespace) -> Result:
    """Measure a model's or an export's score, agreement, speed and size beside another model's."""
    samples.check(arguments.samples_from, arguments)
    if is_export(Path(arguments.reference)):
        raise ValueError(f"{arguments.reference} is an export: name it first, and a model second")
    reference = models.opened(arguments.reference, arguments)
    if not (is_exported := is_export(Path(arguments.model))):
        model = models.opened(arguments.model, arguments)
    elif reference.device.type == "cpu":
        from torchbutterfly._cli.export import with_sizes_of
        from torchbutterfly._export.runtime import Session

        model = Session(path := Path(arguments.model, EXPORT[0]))
    else:
        raise ValueError("an export is run on the CPU: drop --device")
    preprocessors = models.Preprocessors.of(reference, arguments.reference, arguments.model)
    batches = samples.batches(arguments.samples_from, arguments, reference, preprocessors)
    options = {"forward": preprocessors.forward, "task": arguments.task, "progress": True}
    found = tb.compare(model, reference, batches, **options)
    found = with_sizes_of(path, found) if is_exported else found
    return str(found), found.to_dict()
