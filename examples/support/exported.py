"""A user's exported classifier, made to look like the MNIST one."""

import logging
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from support.image_folder import describe

_HOW = "Save it with torch.export.save(torch.export.export(model.eval(), (images,)), FILE)"
_ANY_SHAPE = (None,) * 4


class Classifier(nn.Module):
    """Takes any number of images in [-0.5, 0.5], and returns a row of scores for each.

    The file's model gets pixels in [0, 1]. `shape` has the sizes that it was fixed to, or None.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self.logarithm = path, False
        if not path.is_file():
            raise SystemExit(f"{path} is not a file. {_HOW}.")
        try:
            self.module, self.shape, self.dtype = _load(path)
        except Exception as error:  # Both loaders fail in many ways on a foreign or damaged file.
            raise SystemExit(
                f"{path} is not an exported image classifier ({_brief(error)}). {_HOW}; weights "
                "alone or a pickled module are not enough."
            ) from error

    def forward(self, images: Tensor) -> Tensor:
        batch, rows = self.shape[0] or len(images), []
        for part in (images + 0.5).to(self.dtype).split(batch):
            padded = torch.cat([part, part[:1].expand(batch - len(part), -1, -1, -1)])
            rows.append(_scores(self.module(padded), batch)[: len(part)])
        scores = torch.cat(rows)
        if scores.shape[1] == 1:  # One logit or probability, of the second of two classes.
            scores = torch.cat([1 - scores if self.logarithm else 0 * scores, scores], 1)
        return scores.clamp(min=1e-37).log() if self.logarithm else scores

    @torch.no_grad()
    def fitted(self, pixels: Tensor) -> Tensor:
        """Colour images in [0, 1] as this classifier takes them, once it has scored them."""
        _, channels, *sides = self.shape
        if any(side not in (None, found) for side, found in zip(sides, pixels.shape[2:])):
            height, width = (side or found for side, found in zip(sides, pixels.shape[2:]))
            raise SystemExit(
                f"The images are {describe(pixels)}, but {self.path} takes them {height} high and "
                f"{width} wide. Pass --size {height} {width} to resize them."
            )
        grey = bool((pixels == pixels[:, :1]).all())
        if channels == 1 and not grey:
            raise SystemExit(
                f"{self.path} takes grey images, but some are in colour. Convert them."
            )
        for count in [channels] if channels else [1, 3] if grey else [3]:
            images = pixels[:, :count] - 0.5
            try:
                scores, again = self(images[:8]), self(images[:8])
            except Exception as error:  # The model is the user's, and may raise anything.
                problem = _brief(error)
            else:
                self._inspect(scores, again)
                return images
        raise SystemExit(
            f"{self.path} cannot score images of shape {tuple(images.shape[1:])} ({problem}). It "
            "must map (batch, channels, height, width) to (batch, classes); --size resizes them."
        )

    def _inspect(self, scores: Tensor, again: Tensor) -> None:
        if not scores.isfinite().all():
            raise SystemExit(f"{self.path} returns NaN or infinity for pixels in [0, 1].")
        if not torch.allclose(scores, again, atol=1e-5):
            raise SystemExit(f"{self.path} scores one image differently each time. {_HOW}.")
        single = not scores[:, 0].any() and scores.shape[1] == 2
        whole = single or torch.allclose(scores.sum(1), scores.new_ones(()), atol=1e-2)
        # Probabilities level off, where their logarithms go on showing the way.
        self.logarithm = bool(whole and scores.min() >= 0 and scores.max() <= 1)
        if self.logarithm:
            print("reading the model's outputs as probabilities")


def _load(path: Path) -> tuple[Any, tuple[int | None, ...], torch.dtype]:
    with zipfile.ZipFile(path) as archive:
        scripted = any(name.endswith("/constants.pkl") for name in archive.namelist())
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        if scripted:
            module = torch.jit.load(file, map_location="cpu").eval()
            return module, _ANY_SHAPE, next(module.parameters(), torch.zeros(())).dtype
        logging.getLogger("torch.export").setLevel(logging.ERROR)
        program = torch.export.load(file)
    names = program.graph_signature.user_inputs
    inputs = [node.meta["val"] for node in program.graph.nodes if node.name in names]
    shapes = [tuple(n if type(n) is int else None for n in each.shape) for each in inputs]
    if len(inputs) != 1 or len(shapes[0]) != 4 or shapes[0][1] not in (None, 1, 3):
        raise ValueError(f"it takes {shapes}, not one tensor (batch, 1 or 3, height, width)")
    if not inputs[0].is_floating_point():
        raise ValueError(f"it takes {inputs[0].dtype}, not floating-point pixels in [0, 1]")
    return program.module(), shapes[0], inputs[0].dtype


def _scores(output: Any, batch: int) -> Tensor:
    if isinstance(output, Mapping):
        output = output.get("logits", next(iter(output.values())))
    output = output[0] if isinstance(output, tuple | list) else output
    if not output.is_floating_point() or len(output) != batch or output.squeeze().ndim > 2:
        raise ValueError(f"it returns {output.dtype} of shape {tuple(output.shape)}")
    return output.reshape(batch, -1).float()


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2][:200]}"
