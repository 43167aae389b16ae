"""Loads a classifier that torch.export or TorchScript saved."""

import logging
import re
import shutil
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn
from torch.export.graph_signature import InputKind

from ...attacks.problem import LARGEST_BATCH
from ...attacks.scorer import as_rows

HOW_TO_SAVE = "Save it with torch.export.save(torch.export.export(model.eval(), (images,)), FILE)"
# A model output's class, as an export's description of its outputs names it.
_MODEL_OUTPUT = re.compile(rb'(?<=\\"type\\": \\")transformers[^"\\]*')


class ModelFile:
    """Scores any number of images in [0, 1], whichever batch sizes the file's model takes.

    `shape` has the channels, height and width that the model was fixed to, or None for each.
    """

    module: nn.Module
    shape: tuple[int | None, ...] = (None, None, None)
    _batch_sizes: Sequence[int] = range(1, LARGEST_BATCH + 1)

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise SystemExit(f"{path} is not a file. {HOW_TO_SAVE}.")
        try:
            with zipfile.ZipFile(path) as archive, warnings.catch_warnings(action="ignore"):
                if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                    self._load_script()
                else:
                    self._load_export(_read_export(path, archive))
        except Exception as error:  # Both loaders fail in many ways on a foreign or damaged file.
            raise SystemExit(
                f"{path} is not an exported image classifier ({brief(error)}). {HOW_TO_SAVE}; "
                "weights alone or a pickled module are not enough. For another runtime, such as "
                "ONNX, call torch_zo.attacks.universal_attack from Python."
            ) from error

    def __call__(self, pixels: Tensor) -> Tensor:
        rows = []
        for part in pixels.to(self._dtype).split(self._batch_sizes[-1]):
            size = next(size for size in self._batch_sizes if size >= len(part))
            padded = torch.cat([part, part[:1].expand(size - len(part), -1, -1, -1)])
            rows.append(as_rows(self._forward(padded), size)[: len(part)])
        return torch.cat(rows)

    def _load_script(self) -> None:
        with self.path.open("rb") as file:
            self.module = torch.jit.load(file, map_location="cpu").eval()
        self._dtype = next(self.module.parameters(), torch.zeros(())).dtype
        self._forward: Any = self.module

    def _load_export(self, program: torch.export.ExportedProgram) -> None:
        """Wrap an exported program.

        Its one tensor input is the batch, and other inputs keep their values.
        """
        examples = {node.name: node.meta.get("val") for node in program.graph.nodes}
        specs = program.graph_signature.input_specs
        given = [spec.arg for spec in specs if spec.kind is InputKind.USER_INPUT]
        inputs = [getattr(each, "value", examples.get(each.name)) for each in given]
        tensors = [each for each in inputs if isinstance(each, Tensor)]
        shapes = [tuple(n if type(n) is int else None for n in each.shape) for each in tensors]
        if len(tensors) != 1 or len(shapes[0]) != 4 or shapes[0][1] not in (None, 1, 3):
            raise ValueError(f"it takes {shapes}, not one tensor (batch, 1 or 3, height, width)")
        (example,) = tensors
        if not example.is_floating_point():
            raise ValueError(f"it takes {example.dtype}, not floating-point pixels in [0, 1]")

        def forward(batch: Tensor) -> Any:
            leaves = [batch if each is example else each for each in inputs]
            args, kwargs = program.call_spec.in_spec.unflatten(leaves)
            return self.module(*args, **kwargs)

        self.module, self._forward = program.module(), forward
        self.shape, self._dtype = shapes[0][1:], example.dtype
        self._batch_sizes = _allowed_sizes(example.shape[0], program.range_constraints)


def brief(error: Exception) -> str:
    """Return the error's type and last line."""
    return f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2][:200]}"


def _read_export(path: Path, archive: zipfile.ZipFile) -> torch.export.ExportedProgram:
    """Load an export.

    torch cannot rebuild a transformers model output, so a copy of the file names a dict instead.
    """
    logging.getLogger("torch.export").setLevel(logging.ERROR)
    graphs = {name: archive.read(name) for name in archive.namelist() if name.endswith(".json")}
    with TemporaryDirectory() as folder:
        if any(map(_MODEL_OUTPUT.search, graphs.values())):
            path = Path(folder) / "model.pt2"
            with zipfile.ZipFile(path, "w") as copy:
                for name in archive.namelist():
                    if name in graphs:
                        copy.writestr(name, _MODEL_OUTPUT.sub(b"builtins.dict", graphs[name]))
                        continue
                    with archive.open(name) as old, copy.open(name, "w", force_zip64=True) as new:
                        shutil.copyfileobj(old, new)
        with path.open("rb") as file:
            return torch.export.load(file)


def _allowed_sizes(size: Any, ranges: dict[Any, Any]) -> Sequence[int]:
    """Return the values, in order, that an export's batch size can take, as far as they are needed.

    It is a number, or an expression such as `2 * n` of one symbol with a range.
    """
    if type(size) is int:
        return [size]
    expression = size.node.expr
    (symbol,) = expression.free_symbols
    least = int(ranges[symbol].lower)
    if least == 2 and expression == symbol:  # torch records 2 for a size that was given no limit.
        least = 1
    values = range(least, int(min(ranges[symbol].upper, least + LARGEST_BATCH)) + 1)
    return [found for value in values if (found := int(expression.subs(symbol, value))) > 0]
