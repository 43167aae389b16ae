"""Sets the run up from its flags, trains, reports and saves."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import torch

from ... import checks
from ...finetuning.task import Task
from ...finetuning.training import Training
from .. import usage
from ..tables import writing
from . import checkpoint, data
from .checkpoint import Checkpoint, Unusable
from .data import Data

# Without --forwards, a run takes so many epochs, within these numbers of forwards.
_EPOCHS, _FEWEST_FORWARDS, _MOST_FORWARDS = 3, 150, 1000
_SETUP = "model", "lora", "optimizer", "batch_size", "seed", "max_length"


@usage.extra("transformers")
@usage.plain_output()
def run(parser: ArgumentParser, args: Namespace) -> None:
    """The whole command."""
    try:
        _run(args)
    except Unusable as error:
        parser.error(str(error))
    except (OSError, ValueError, FloatingPointError) as error:
        raise SystemExit(str(error)) from error
    except KeyboardInterrupt:
        raise SystemExit("Interrupted. Run the same command again to resume.") from None


def _run(args: Namespace) -> None:
    import transformers  # Before any work, in case the extra is missing.

    transformers.logging.set_verbosity_error()  # It would call a new head a missing weight.
    path = args.out / "checkpoint.pt"
    saved = checkpoint.load(path)
    described = saved is not None and saved.described
    args.optimizer = args.optimizer or (saved.setup["optimizer"] if saved else "LayerHARP")
    examples = data.load(args, format_1=described)
    descriptions = data.descriptions(args.describe, examples.labels)
    if described:
        descriptions = descriptions or {label: label for label in examples.labels}
    setup = {name: getattr(args, name) for name in _SETUP} | {"describe": descriptions}
    fingerprint = examples.fingerprint()
    if saved and (difference := saved.difference(setup, fingerprint)):
        raise ValueError(f"{path} is of another run, {difference}. Pass another --out.")

    print(f"{len(examples.train):,} examples to train on, and {len(examples.held_out):,} held out")
    torch.manual_seed(args.seed)
    task = _task(args, examples, descriptions, described)
    training = Training(task, examples.train, args.optimizer, args.batch_size, args.seed)
    before = _report("before:", task, examples)
    task.begin(examples.train)
    if saved:
        _resume(training, saved, path)

    def save() -> None:
        Checkpoint(setup, fingerprint, described, *training.state()).save(path)

    args.out.mkdir(parents=True, exist_ok=True)
    epochs = _EPOCHS * len(examples.train) // args.batch_size
    usual = min(max(epochs, _FEWEST_FORWARDS), _MOST_FORWARDS)
    training.run(usual if args.forwards is None else args.forwards, save)
    task.save(folder := _model_folder(args))
    writing.write(args.out / "held_out.jsonl", examples.held_out_rows)
    after = _report("after: ", task, examples)
    if after[0] > before[0] and after[1] <= before[1]:
        checks.warn(
            "The held-out figures have got worse. Check the data, and start again in another "
            "--out with more rows or fewer --forwards."
        )
    print(f"saved to {folder}")


def _task(args: Namespace, examples: Data, descriptions: dict[str, str], described: bool) -> Task:
    from ...finetuning import classification, generation, loading
    from ...finetuning.described import DescribedTask

    if described:
        print("this run began with an earlier release, so pipeline cannot load what it saves")
        return DescribedTask(args.model, descriptions, args.lora, args.optimizer == "LayerHARP")
    task: loading.PretrainedTask
    if examples.labels:
        task = classification.Classification(args.model, args.device, examples.labels, descriptions)
    else:
        task = generation.Generation(args.model, args.device)
    task.prepare(args.lora, args.max_length, examples.text_column)
    return task


def _resume(training: Training, saved: Checkpoint, path: Path) -> None:
    try:
        training.restore(saved.weights, saved.optimizer, saved.step)
    except (RuntimeError, ValueError) as error:
        raise Unusable(f"{path} does not fit the model; pass another --out. {error}") from error
    print(f"resuming after {training.forwards} forwards")


def _report(when: str, task: Task, examples: Data) -> tuple[float, float]:
    loss, accuracy = task.evaluate(examples.held_out)
    print(f"{when} loss {loss:.4f}, {'' if examples.labels else 'token '}accuracy {accuracy:.1%}")
    return loss, accuracy


def _model_folder(args: Namespace) -> Path:
    """Never the starting model's own, which a resumed run needs."""
    folder = args.out / "model"
    return args.out / "tuned_model" if folder.resolve() == Path(args.model).resolve() else folder
