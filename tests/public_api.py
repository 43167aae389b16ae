"""The record of public signatures and flags, to which entries are added and nothing else.

An entry that has grown is recorded again beside the old one, as "name #2". Today's code must
serve every entry.
"""

import argparse
import importlib
import inspect
import itertools
import json
from pathlib import Path

import torch_zo as zo
from tests.helpers import CLASSES
from torch_zo import attacks, commands
from torch_zo.integrations import lightning, scipy, transformers

RECORD = Path(__file__).parent / "fixtures" / "public.json"
EXAMPLES = Path(__file__).parent.parent / "examples"
# How parts that callers may leave out begin, besides those with a default.
_OPTIONAL = ("*", "choice ")


def current():
    """For each public callable its parameters, and for each flag what it takes, joined by " | "."""
    return signatures() | flags()


def signatures():
    found = {}
    for module in (zo, zo.directions, attacks, lightning, scipy, transformers):
        for name in module.__all__:
            thing = getattr(module, name)
            members = {name: thing}
            if inspect.isclass(thing) and module is zo:
                members |= {f"{name}.{k}": v for k, v in inspect.getmembers(thing) if ours(k, v)}
            for label, member in members.items():
                found[f"{module.__name__}.{label}"] = parameters(member)
    return found


def ours(name, member):
    home = getattr(getattr(member, "fget", member), "__module__", "")
    return not name.startswith("_") and str(home).startswith("torch_zo")


def parameters(member):
    listed = []
    for p in inspect.signature(member).parameters.values() if callable(member) else ():
        if p.kind is p.VAR_KEYWORD and hasattr(p.annotation, "__args__"):
            listed += [f"*, {key}" for key in p.annotation.__args__[0].__annotations__]
        elif p.kind is p.KEYWORD_ONLY and p.default is p.empty:
            listed.append(f"required keyword {p.name}")
        else:
            default = p.default.__name__ if p.default in CLASSES else p.default
            bare = p.replace(annotation=p.empty, default=default)
            listed.append(f"*, {bare}" if p.kind is p.KEYWORD_ONLY else str(bare))
    return " | ".join(listed)


def flags():
    """Those of the console command and of the examples; mnist_attack.py has the command's."""
    (subcommands,) = commands.parser()._subparsers._group_actions
    parsers = {f"torch-zo {name}": parser for name, parser in subcommands.choices.items()}
    for path in sorted(EXAMPLES.glob("*.py")):
        if path.stem != "mnist_attack":
            parsers[path.name] = importlib.import_module(path.stem).flags()
    found = {}
    for program, parser in parsers.items():
        found[program] = " | ".join(each.dest for each in parser._actions if each.required)
        for action in parser._actions:
            if action.default is not argparse.SUPPRESS:
                parts = [f"nargs={action.nargs}", f"default={action.default}"]
                parts += [f"choice {each}" for each in action.choices or ()]
                found |= {f"{program} {flag}": " | ".join(parts) for flag in action.option_strings}
    return found


def serves(new, old):
    """Whether whatever could be called as `old` can be called as `new`, with the same meaning."""
    new, old = ([part for part in each.split(" | ") if part] for each in (new, old))
    ordered = [part for part in old if not part.startswith(_OPTIONAL)]
    added = [part for part in new if part not in old]
    return (
        new[: len(ordered)] == ordered
        and set(old) <= set(new)
        and all(part.startswith(_OPTIONAL) or "=" in part for part in added)
    )


def broken(recorded, found):
    """The recorded entries that `found` does not serve."""
    names = {key: key.partition(" #")[0] for key in recorded}
    return [k for k, n in names.items() if n not in found or not serves(found[n], recorded[k])]


def additions(recorded, found):
    """The entries of `found` that are new or have grown, under keys that are not taken."""
    new = {}
    for name, entry in found.items():
        keys = itertools.chain([name], (f"{name} #{n}" for n in itertools.count(2)))
        key = next(key for key in keys if recorded.get(key, entry) == entry)
        if key not in recorded:
            new[key] = entry
    return new


def record(found, path=RECORD):
    recorded = json.loads(path.read_text())
    if faults := broken(recorded, found):
        raise SystemExit(f"Nothing was recorded, since these would break: {', '.join(faults)}")
    path.write_text(json.dumps(recorded | additions(recorded, found), indent=1) + "\n")
