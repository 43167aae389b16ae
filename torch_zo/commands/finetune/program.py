"""Sets the run up from its flags, trains, saves the best model, and reports on it."""

import gc
from argparse import ArgumentParser, Namespace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from ... import checks, fingerprints, signals
from ...finetuning.examples import fingerprint
from ...finetuning.progress import START, Progress
from ...finetuning.task import Scores, Task
from ...finetuning.training import Training, load_weights
from .. import report, usage
from ..tables import writing
from . import checkpoint, data, migration, outputs
from .checkpoint import Checkpoint, Unusable
from .data import Data

_SETUP = "model", "lora", "optimizer", "batch_size", "seed", "max_length"


@usage.extra("transformers")
@usage.plain_output()
def run(parser: ArgumentParser, args: Namespace) -> None:
    """Run the command."""
    try:
        with signals.as_ctrl_c():
            _import_extra()
            with outputs.claimed(args.out):
                _run(args)
    except Unusable as error:
        parser.error(str(error))
    except (OSError, ValueError, FloatingPointError) as error:
        raise SystemExit(str(error)) from error
    except KeyboardInterrupt:
        raise SystemExit("Interrupted. Run the same command again to resume.") from None


def _import_extra() -> None:
    """Import the extra's packages now, so that a missing one shows before the work starts."""
    import transformers

    from . import figure  # noqa: F401

    transformers.logging.set_verbosity_error()  # It would call a new head a missing weight.


def _run(args: Namespace) -> None:
    path = args.out / outputs.CHECKPOINT
    saved = checkpoint.load(path)
    began = saved.began if saved else checkpoint.FORMAT
    _fill_in(args, saved)
    examples = data.load(args, _vetting(args.model), began)
    descriptions = data.descriptions(args.describe, examples.labels)
    setup = {name: getattr(args, name) for name in _SETUP} | {"describe": descriptions}
    digest = examples.fingerprint()
    if saved and (difference := saved.difference(setup, digest)):
        raise _of_another_run(path, difference)

    inherited = saved.inherited if saved else None
    build = partial(_task, args, examples, descriptions, inherited, began)
    task = build()
    if saved and saved.start not in (None, task.fingerprint):
        raise _of_another_run(path, "which started from other weights or another tokenizer")
    identity = fingerprints.of_values([setup | {"model": task.fingerprint}, digest])
    places = outputs.Outputs(args.out, args.model, args.lora, identity, began if saved else None)
    places.check()

    print(f"{len(examples.train):,} examples to train on, and {len(examples.held_out):,} held out")
    before = task.evaluate(examples.held_out)
    print(f"before: {report.summary(before, examples.held_out)}")
    record = Checkpoint(
        setup, began, {}, {}, digest, task.fingerprint, fingerprint(examples.held_out)
    )
    record.inherited = inherited
    progress, is_loaded = _train(args, task, examples, before, saved, record)
    if not is_loaded:  # Some weights have changed since the best step, whose own are all it has.
        del task
        gc.collect()
        task = build()
        if progress.best.step != START:
            task.begin(examples.train)
        load_weights(task.model, progress.best.weights)
    _finish(args, task, examples, progress, places)


def _fill_in(args: Namespace, saved: Checkpoint | None) -> None:
    """Fill in the flags whose defaults depend on the checkpoint or on the model."""
    from ...finetuning.loading import is_quantized

    setup = saved.setup if saved else {}
    args.optimizer = args.optimizer or setup.get("optimizer", "LayerHARP")
    args.max_length = args.max_length or setup.get("max_length")
    args.classes = args.classes or saved is not None
    # Quantized weights cannot take small steps.
    args.lora = args.lora or (setup.get("lora", True) and is_quantized(args.model))


def _vetting(model: str) -> data.Vetting:
    """Return the check of an example.

    It loads the tokenizer only once the file turns out to hold prompts.
    """
    from ...finetuning.prompting import Prompting

    prompting = cache(partial(Prompting.of, model))
    return lambda example: prompting().fault(*example)


def _of_another_run(path: Path, difference: str) -> ValueError:
    return ValueError(f"{path} is of another run, {difference}. Pass another --out.")


def _task(
    args: Namespace,
    examples: Data,
    descriptions: dict[str, str],
    inherited: dict[str, Any] | None,
    began: int,
) -> Task:
    """Return the starting model.

    It is the same each time, with any new weights drawn from the seed.
    """
    from ...finetuning import classification, framing, generation, loading

    torch.manual_seed(args.seed)
    task: loading.PretrainedTask
    if examples.labels:
        descriptions = {} if inherited else descriptions  # Tuned features give a better head.
        task = classification.Classification(args.model, args.device, examples.labels, descriptions)
    else:
        prompts = [prompt for prompt, _ in examples.train if began >= checkpoint.WITH_OPENINGS]
        cue = began >= checkpoint.WITH_CUES and framing.lack_a_cue(examples.train)
        task = generation.Generation(args.model, args.device, prompts, cue)
    task.prepare(args.lora, args.max_length, examples.columns, examples.instructions)
    if inherited:
        _inherit(task, inherited, args.out / outputs.CHECKPOINT)
    return task


def _inherit(task: Task, inherited: dict[str, Any], path: Path) -> None:
    try:
        unplaced = migration.load_inherited(task, inherited)
    except ValueError as error:
        raise _unfit(path, error) from error
    print("this run began with an earlier classifier; its tuned weights now have a new head")
    if unplaced:
        print(f"a classifier has no use for {', '.join(unplaced)}; the checkpoint keeps them")


def _unfit(path: Path, error: Exception) -> Unusable:
    return Unusable(f"{path} does not fit the model; pass another --out. {error}")


def _train(
    args: Namespace,
    task: Task,
    examples: Data,
    before: Scores,
    saved: Checkpoint | None,
    record: Checkpoint,
) -> tuple[Progress, bool]:
    """Returns the run's progress, and whether the model could be given its best weights."""
    path = args.out / outputs.CHECKPOINT
    sets = examples.train, examples.held_out
    spent = migration.forwards_of(record.inherited) if record.inherited else 0
    training = Training(task, *sets, args.optimizer, args.batch_size, args.seed, before.loss, spent)
    task.begin(examples.train)
    if saved and saved.optimizer:
        try:
            same = saved.held_out == record.held_out
            training.restore(saved.weights, saved.optimizer, saved.progress, same)
        except (RuntimeError, ValueError) as error:
            raise _unfit(path, error) from error
    if saved:
        print(f"resuming after {training.forwards} forwards")

    def save() -> None:
        record.weights, record.optimizer, record.progress = training.state()
        record.save(path)

    if training.run(args.forwards, args.patience, save):
        print(
            f"stopped after {training.forwards:,} forwards, since the held-out loss no longer "
            "falls; a larger --patience goes on"
        )
    return training.progress, training.return_to_best()


def _finish(
    args: Namespace, task: Task, examples: Data, progress: Progress, places: outputs.Outputs
) -> None:
    from . import figure

    if progress.best.step != START:
        task.calibrate(examples.held_out)
    after = task.evaluate(examples.held_out)
    if after.predictions is None:
        lines = report.answers(_some_answers(task, examples, after))
    else:
        labels = [label for _, label in examples.held_out]
        lines = report.recalls(labels, after.predictions)
        if untested := sorted({*examples.labels} - {*labels}):
            lines.append(f"  no held-out row has {', '.join(map(repr, untested))}")
    with places.saving() as folders:
        task.save(*folders)
    held_out = args.out / outputs.HELD_OUT
    if not (args.validation and args.validation.resolve() == held_out.resolve()):
        writing.write(held_out, examples.held_out_rows)
    figure.save(progress, args.out / outputs.PLOT)

    print(f"after:  {report.summary(after, examples.held_out)}", *lines, sep="\n")
    if progress.best.step <= 0 and progress.training:
        checks.warn(
            "Training never lowered the held-out loss, so the model was saved as it was before the "
            "first step. Check the data, or add more rows."
        )
    print(
        f"kept the weights after {progress.best.forwards:,} forwards. The held-out rows were used "
        "to choose them, so expect somewhat less on new data."
    )
    print(f"saved to {places.model}, with a plot of the loss in {args.out / outputs.PLOT}")


def _some_answers(task: Any, examples: Data, scores: Scores) -> list[report.Answer]:
    chosen = [examples.held_out[at] for at in report.to_show(scores.right)]
    wanted = [task.prompting.target(*example) for example in chosen]
    room = 2 * max(len(task.tokens(text)) for text in wanted) + 8
    prompts = [prompt for prompt, _ in chosen]
    written = task.complete(prompts, min(room, report.LONGEST_ANSWER))
    return [*map(report.Answer, prompts, wanted, written)]
