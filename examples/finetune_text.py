"""Fine-tune an encoder or a causal language model on your labelled text, with no backward pass.

    python examples/finetune_text.py sentence-transformers/all-MiniLM-L6-v2 train.tsv \\
        --describe "0=It was terrible." --describe "1=It was great."

Run the same command again to resume from the checkpoint.
"""

import argparse
import random
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from support.labelled_text import TableError, read_rows
from tqdm import tqdm

import torch_zo as zo
from torch_zo.commands import usage

with usage.extra("transformers"):
    from support.text_model import Rows, TextClassifier, batch_at, with_independent_rows


def flags() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("model", help="a hub id or a folder")
    add("train", type=Path, help="a TSV or CSV file with a header")
    add("--validation", type=Path, help="by default, a tenth of the training rows")
    add("--text-column", default="sentence")
    add("--label-column", default="label")
    add("--encoding", help="needed only for files that are neither UTF-8 nor marked")
    add("--describe", action="append", default=[], metavar="LABEL=SENTENCE")
    add("--lora", action="store_true", help="tune LoRA adapters, not the weights")
    add(
        "--optimizer",
        choices=["LayerHARP", "HARP", "ZOSGD"],
        help="by default the checkpoint's, or LayerHARP",
    )
    add("--forwards", type=usage.integer(0), default=1500, help="the budget, resumed runs included")
    add("--batch-size", type=usage.integer(1), default=16)
    add("--seed", type=usage.seed, default=0)
    add("--out", type=usage.output_folder, default="outputs/finetune_text")
    return parser


def load_data(args: argparse.Namespace) -> tuple[Rows, Rows, dict[str, str]]:
    columns = args.text_column, args.label_column, args.encoding
    train = read_rows(args.train, *columns)
    if args.validation:
        validation = read_rows(args.validation, *columns)
    else:
        random.Random(args.seed).shuffle(train)
        validation, train = train[: len(train) // 10], train[len(train) // 10 :]
    counts = Counter(label for _, label in train + validation)
    labels, lone = sorted(counts), [label for label, count in counts.items() if count == 1]
    if lone:
        raise TableError(f"Only one row has the label {lone[0]!r}. Fix or drop it; is it a total?")
    if len(labels) < 2 or not validation:
        raise TableError("Training needs two labels or more, and ten rows or --validation.")
    if len({label.casefold() for label in labels}) < len(labels):
        raise TableError(f"Some labels differ only in case: {labels}. Spell each one way.")
    given = dict(item.partition("=")[::2] for item in args.describe)
    unclear = not given and not any(c.isalpha() for label in labels for c in label)
    if unclear or (given and (sorted(given) != labels or not all(given.values()))):
        raise TableError(f"Say what each of {labels} means: --describe '{labels[0]}=A sentence.'")
    return train, validation, {label: given.get(label, label) for label in labels}


def read_checkpoint(path: Path, parser: argparse.ArgumentParser) -> dict[str, Any] | None:
    if not path.exists():
        return None
    try:
        saved = torch.load(path, weights_only=True)
        if saved.keys() == {"setup", "weights", "optimizer", "step"}:
            return saved
    except Exception:  # torch fails in many ways on a damaged file.
        pass
    parser.error(
        f"{path} is damaged, or not a checkpoint of this program. Restore it, move it away to "
        "start again, or pass another --out."
    )


@usage.extra("transformers")
def main(argv: list[str] | None = None) -> None:
    parser = flags()
    args = parser.parse_args(argv)
    path, step = args.out / "checkpoint.pt", 0
    saved = read_checkpoint(path, parser)
    args.optimizer = args.optimizer or (saved["setup"][2] if saved else "LayerHARP")
    by_row = args.optimizer == "LayerHARP"
    torch.manual_seed(args.seed)
    try:
        train, validation, descriptions = load_data(args)
        build = with_independent_rows if by_row else TextClassifier
        model = build(args.model, descriptions, args.lora)
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot start: {error}") from error
    opt = zo.LayerHARP(model) if by_row else getattr(zo, args.optimizer)(model.parameters())
    if by_row:
        print(f"tuning {', '.join(opt.layers)}")
    print("before: loss {:.4f}, accuracy {:.1%}".format(*model.evaluate(validation)))

    args.out.mkdir(parents=True, exist_ok=True)
    setup = [args.model, args.lora, args.optimizer, args.batch_size, args.seed, descriptions]
    if saved:
        if saved["setup"] != setup:
            raise SystemExit(f"{path} is of another run, {saved['setup']}. Pass another --out.")
        try:
            model.load_state_dict(saved["weights"], strict=False)
            opt.load_state_dict(saved["optimizer"])
        except (RuntimeError, ValueError) as error:
            parser.error(f"{path} does not fit {args.model}; pass another --out. {error}")
        step = saved["step"]
        print(f"resuming after {opt.queries} forwards")

    def save() -> None:
        tuned = {p for p in opt.param_groups[0]["params"] if p.requires_grad}
        weights = {name: p.detach() for name, p in model.named_parameters() if p in tuned}
        state = {"setup": setup, "weights": weights, "optimizer": opt.state_dict(), "step": step}
        torch.save(state, path.with_suffix(".partial"))
        path.with_suffix(".partial").replace(path)

    with tqdm(total=args.forwards, initial=opt.queries, unit="forward") as bar:
        try:
            while opt.queries < args.forwards:
                rows = batch_at(train, step, args.batch_size, args.seed)
                loss = opt.step(model.closure(rows, "none" if by_row else "mean"))
                step += 1
                bar.set_postfix(loss=f"{loss:.3f}", refresh=False)
                bar.update(min(opt.queries, args.forwards) - bar.n)
                if step % 50 == 0:
                    save()
        finally:
            save()
    print("after:  loss {:.4f}, accuracy {:.1%}".format(*model.evaluate(validation)))
    model.encoder.save_pretrained(args.out / "model")
    model.tokenizer.save_pretrained(args.out / "model")
    if isinstance(model, TextClassifier) and model.head is not None:
        # The texts were tuned toward these embeddings, which the tuned model no longer gives.
        torch.save(dict(zip(descriptions, model.head)), args.out / "model" / "classes.pt")
    print(f"saved to {args.out / 'model'}")


if __name__ == "__main__":
    main()
