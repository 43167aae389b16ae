"""The checkpoint format: the only place where options and state are plain dicts.

Every parameter has an entry in `state`. The first trainable one also holds, under "shared", a
header, the fields of `Run` and those of the engine's state, side by side and `packed`.
"""

from dataclasses import replace
from typing import Any

from . import entries, migrations
from .arrangement import Shapes
from .migrations import Plain
from .runner import Runner
from .state.options import Options
from .state.records import from_plain, keys, move, to_plain

_HEADER = {"format", "method", "options", "shapes"}
# The fields of `Run` that describe one set of trainable parameters.
_PER_SET = {"lr", "eps", "average", "units", "last_finite", "first_point"}
_PER_SET |= {"levels", "spreads", "curvatures"}
_READ_IN_PART = (
    "An earlier release saved this checkpoint, and torch.distributed.checkpoint can load only part "
    "of it into a new optimizer. Convert its folder with torch.distributed.checkpoint.format_utils."
    "dcp_to_torch_save, and load the state from that file; see docs/saving.md."
)


def write(runner: Runner) -> Plain:
    """Return the part of a checkpoint that all parameters share.

    Its tensors are the runner's own.
    """
    return {
        "format": migrations.FORMAT,
        "method": runner.method,
        "options": to_plain(runner.engine.options),
        "shapes": runner.shapes,
        **to_plain(runner.run),
        **to_plain(runner.state),
    }


def packed(shared: Plain, buffers: int) -> Plain:
    """Return the shared part as `state_dict` holds it, with the number of momentum buffers.

    torch.distributed.checkpoint loads only the keys that a new optimizer has, and a run gains more.
    But it takes a tuple as one value. Both keys here are ones that earlier formats have too, so
    that their folders reach `shared_part`, which can say what to do.
    """
    return {"format": shared["format"], "steps": (shared, buffers)}


def read(shared: Plain, runner: Runner) -> None:
    """Give a new runner a copy of this run; only its counters, if the parameters have changed."""
    own = keys(runner.run)
    if not describes(shared, runner.shapes):
        counters = {key: shared[key] for key in (own - _PER_SET) & shared.keys()}
        runner.run = from_plain(to_plain(runner.run) | counters, runner.run)
        return
    runner.run = from_plain({k: v for k, v in shared.items() if k in own}, runner.run)
    rest = {k: v for k, v in shared.items() if k not in own | _HEADER}
    runner.state = from_plain(rest, runner.state)
    for record in (runner.run, runner.state):
        move(record, runner.engine.space.device)


def options_of(shared: Plain, kind: type[Options]) -> Options:
    """Return the options that a run was saved with."""
    return from_plain(shared["options"], kind(), "options")


def describes(shared: Plain, shapes: Shapes) -> bool:
    """True if the run was of parameters with these shapes."""
    return _listed(shared["shapes"]) == _listed(shapes)


def unpack(saved: Any, current: Runner, untied: Shapes) -> tuple[Plain, Options]:
    """Return a checkpoint's shared part and options, if they fit the `current` runner.

    It may also count tied parameters one by one, with the shapes `untied`.
    """
    shared = migrations.migrate(shared_part(saved, current.method))
    if not shared.keys() >= _HEADER:
        raise ValueError("The checkpoint is damaged: its header is incomplete. Use another.")
    if shared["method"] != current.method:
        raise ValueError(
            f"The checkpoint is of {shared['method']}, not {current.method}. Load it into "
            f"torch_zo.{shared['method']}, or start anew from the weights alone."
        )
    if not (describes(shared, current.shapes) or describes(shared, untied)):
        raise ValueError(
            "The checkpoint is for trainable parameters of other shapes: "
            f"{_difference(shared['shapes'], current.shapes)}. Pass the same parameters, in "
            "the same order and with the same ones frozen."
        )
    ours, size = current.engine.options, current.engine.space.size
    theirs = options_of(shared, type(ours))
    if theirs.penalty != ours.penalty:
        raise ValueError(
            f"The checkpoint is of a run with{'' if theirs.penalty else 'out'} a penalty, and so "
            "of another objective. Construct the optimizer as it was, or start from the weights."
        )
    for key, value in theirs.defining(size).items():
        require(key, value, ours.defining(size)[key])
    # How ranks share the work belongs to this launch, not to the run.
    return shared, replace(theirs, parallel=ours.parallel)


def require(key: str, theirs: Any, ours: Any) -> None:
    """Refuse a checkpoint that differs from the optimizer in this keyword."""
    if theirs != ours:
        raise ValueError(
            f"The checkpoint has {key}={theirs!r} and this optimizer {key}={ours!r}. "
            f"Construct it with {key}={theirs!r}."
        )


def shared_part(saved: Any, method: str) -> Plain:
    """Extract from a `state_dict` what `write` gave, in whichever format it was saved."""
    own = entries_of(saved).values()
    found = [entry["shared"] for entry in own if "shared" in entry]
    if not found or "param_groups" not in saved:
        raise ValueError(
            "This is not a torch_zo checkpoint. Pass the result of state_dict() of a "
            f"{method}, or start a new optimizer from the weights alone."
        )
    if found[0].keys() != {"format", "steps"} or found[0]["format"] > migrations.FORMAT:
        return found[0]
    if isinstance(found[0]["steps"], int):
        raise ValueError(_READ_IN_PART)
    shared, buffers = found[0]["steps"]
    if entries.count_buffers(own) < buffers:
        raise ValueError(
            "The checkpoint's run has momentum, but its buffers were not loaded. With "
            "torch.distributed.checkpoint, construct the optimizer with that momentum first."
        )
    return shared


def entries_of(saved: Any) -> dict[str, Plain]:
    """Return each parameter's entry, by its key as text.

    torch.distributed.checkpoint loads tensors in place under the key 0, and adds the rest under
    "0".
    """
    found: dict[str, Plain] = {}
    for key, entry in saved.get("state", {}).items() if isinstance(saved, dict) else ():
        if isinstance(entry, dict):
            found[str(key)] = found.get(str(key), {}) | entry
    return found


def _listed(shapes: Any) -> list[Any]:
    return [shape and tuple(shape) for shape in shapes]


def _difference(theirs: Any, ours: Any) -> str:
    for index, (a, b) in enumerate(zip(_listed(theirs), _listed(ours))):
        if a != b:
            a, b = ("frozen" if shape is None else shape for shape in (a, b))
            return f"parameter {index} is {a} there and {b} here"
    return f"it has {len(theirs)} parameters and this optimizer {len(ours)}"
