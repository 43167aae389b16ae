"""Keeps the checkpoints in `output_dir` those of one run, and checks that a resumed one fits."""

import itertools
import json
import re
from pathlib import Path

from .... import checks

# In a checkpoint. It holds a digest of each thing that a resumed run must have too.
_IDENTITY = "run.json"


def is_complete(checkpoint: Path) -> bool:
    """True if the checkpoint has the file that Trainer writes last."""
    return (checkpoint / "trainer_state.json").is_file()


def to_resume(output_dir: Path, wanted: str | Path | bool | None) -> Path | None:
    """Return the checkpoint that `resume_from_checkpoint` means."""
    if wanted is not True:
        return Path(wanted) if wanted else None
    if not (complete := [each for each in _numbered(output_dir) if is_complete(each)]):
        raise ValueError(f"{output_dir} holds no checkpoint. Call train() to start a new run.")
    return complete[-1]


def set_others_aside(output_dir: Path, resumed: Path | None) -> None:
    """Move into a new folder the checkpoints that this run could overwrite or be mistaken for."""
    others = _numbered(output_dir)
    places = [each.resolve() for each in others]
    if resumed is not None and resumed.resolve() in places:
        others = others[places.index(resumed.resolve()) + 1 :]
    if not others:
        return
    # Trainer does not push what begins with an underscore to the hub.
    folders = (output_dir / f"_earlier-{number}" for number in itertools.count(1))
    (folder := next(each for each in folders if not each.exists())).mkdir()
    for checkpoint in others:
        checkpoint.rename(folder / checkpoint.name)
    checks.warn(
        f"{output_dir} held checkpoints that this run does not continue. They are now in {folder}."
    )


def write_identity(checkpoint: Path, identity: dict[str, str]) -> None:
    """Write the digests of the run's prompts and weights into a checkpoint that is being saved."""
    (checkpoint / _IDENTITY).write_text(json.dumps(identity))


def check_identity(checkpoint: Path, identity: dict[str, str]) -> None:
    """Raise if the checkpoint is of another run. One of an earlier release cannot tell."""
    path = checkpoint / _IDENTITY
    for name, digest in (json.loads(path.read_text()) if path.exists() else {}).items():
        if identity[name] != digest:
            raise ValueError(
                f"{checkpoint} is of a run with other {name}. Resume it as it was set up, or load "
                "it as the model of a new run."
            )


def _numbered(output_dir: Path) -> list[Path]:
    found = [p for p in output_dir.iterdir() if re.fullmatch(r"checkpoint-\d+", p.name)]
    return sorted(found, key=lambda path: int(path.name.rpartition("-")[2]))
