"""Checks that a model file takes the images, and that each score depends on its image alone."""

import torch
from torch import Tensor

from ...attacks.scorer import AmbiguousScores, Scorer
from .image_folder import describe
from .model_file import HOW_TO_SAVE, ModelFile, brief

# A model that draws random numbers is run this often, since rare dropout may skip a few runs.
_REPEATS = 32
# The share of the largest score by which other images may move one's scores. Dynamic quantization
# stays below it, and statistics of the batch go far above.
_BATCH_TOLERANCE = 0.1


@torch.no_grad()
def vetted(model: ModelFile, pixels: Tensor, kind: str | None) -> tuple[Scorer, Tensor, Tensor]:
    """Return the model and colour images in [0, 1] as a `Problem` takes them, and their labels."""
    buffers = {name: buffer.clone() for name, buffer in model.module.named_buffers()}
    pixels = _fitted(model, pixels)
    if cause := _training_sign(model, pixels[:1], buffers):
        raise SystemExit(f"{model.path} {cause} in training mode. {HOW_TO_SAVE}.")
    scorer = Scorer(model, kind)
    try:
        logits = scorer.identify(pixels)
    except AmbiguousScores as error:
        raise SystemExit(f"{error} Pass --scores logits or --scores probabilities.") from None
    return scorer, pixels - 0.5, logits.argmax(1)


def _fitted(model: ModelFile, pixels: Tensor) -> Tensor:
    """Return the images with as many channels as the model takes."""
    channels, *sides = model.shape
    if any(side not in (None, found) for side, found in zip(sides, pixels.shape[2:])):
        height, width = (side or found for side, found in zip(sides, pixels.shape[2:]))
        raise SystemExit(
            f"The images are {describe(pixels)}, but {model.path} takes them {height} high and "
            f"{width} wide. Pass --size {height} {width} to resize them."
        )
    grey = bool((pixels == pixels[:, :1]).all())
    if channels == 1 and not grey:
        raise SystemExit(f"{model.path} takes grey images, but some are in colour. Convert them.")
    for count in [channels] if channels else [1, 3] if grey else [3]:
        try:
            model(_with_strangers(pixels[:1, :count]))
        except Exception as error:  # The model is the user's, and may raise anything.
            fault = brief(error)
        else:
            return pixels[:, :count]
    raise SystemExit(
        f"{model.path} cannot score images of shape {(count, *pixels.shape[2:])} ({fault}). It "
        "must map (batch, channels, height, width) to (batch, classes); --size resizes them."
    )


def _training_sign(model: ModelFile, image: Tensor, buffers: dict[str, Tensor]) -> str:
    """Describe what the model does that one in evaluation mode would not, if it does anything."""
    batch, random_state = _with_strangers(image), torch.get_rng_state()
    first = model(batch)
    for name, buffer in model.module.named_buffers():
        if "running_" in name and not buffer.equal(buffers[name]):
            return f"normalises by each batch and updates {name}, as BatchNorm does"
    drew = not random_state.equal(torch.get_rng_state())
    for _ in range(_REPEATS if drew else 1):
        if not torch.allclose(model(batch), first, atol=1e-5, equal_nan=True):
            return "scores one image differently each time, as dropout does"
    among_copies = model(batch[:1].expand_as(batch))
    if (among_copies[0] - first[0]).abs().max() > _BATCH_TOLERANCE * first.abs().max():
        return "scores an image differently beside other images, as BatchNorm does"
    return ""


def _with_strangers(image: Tensor) -> Tensor:
    """Return a batch of that image and three that are unlike it."""
    return torch.cat([image, 1 - image, torch.zeros_like(image), torch.ones_like(image)])
