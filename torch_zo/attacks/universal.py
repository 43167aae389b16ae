"""`universal_attack`: its arguments and its result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from . import search
from .problem import Problem, attack_losses, scaled_kappa
from .scorer import KINDS, AmbiguousScores, Scorer


@dataclass
class AttackResult:
    """What `universal_attack` found.

    Attributes:
        delta: The perturbation, shaped like one image.
        fooled: For each image, whether `(image + delta).clamp(0, 1)` is misread.
        queries: How many images the classifier scored in all.
        history: (queries, objective) at the start, after each pass over the images, and at the end.
    """

    delta: Tensor = field(repr=False)
    fooled: Tensor
    queries: int
    history: list[tuple[int, float]] = field(repr=False)


@torch.no_grad()
def universal_attack(
    classifier: Callable[[Any], Any],
    images: Any,
    labels: Any = None,
    linf: float | None = None,
    kappa: float | None = None,
    budget: int = 60_000,
    seed: int | None = None,
    *,
    scores: str | None = None,
    progress: bool = True,
) -> AttackResult:
    """Find one small δ that makes `classifier` misread all of `images`, from its scores alone.

    Untuned `HARP` minimises κ‖δ‖² + the mean of max(0, true score − best other score).

    Args:
        classifier: Maps a batch of images in [0, 1] to scores, as a tensor, an array or lists. It
            gets NumPy arrays if `images` is one, unless it is a torch module; else tensors.
        images: Of shape (n, channels, height, width) or (n, height, width), in [0, 1].
        labels: Each image's true class, or one for all. By default, what the classifier reads.
        linf: The most that any pixel may change.
        kappa: κ. By default it is scaled to the starting loss. Lower it if images stay unfooled.
        budget: The most images to score, including one pass before the attack and one after.
        seed: Makes the attack repeatable. `None` draws one from torch's generator.
        scores: "logits" or "probabilities". By default the first scores tell, or else it raises.
        progress: Whether to show a progress bar.

    >>> import torch
    >>> from torch_zo.attacks import universal_attack
    >>> def bright(batch):
    ...     return 10 * (batch.mean((1, 2)) - 0.5)
    >>> dark = torch.full((2, 4, 4), 0.4)
    >>> universal_attack(bright, dark, budget=1000, seed=0, progress=False).fooled.tolist()
    [True, True]
    """
    pixels = _checked_pixels(images)
    count = len(pixels)
    # Each image is scored at the start and at the end, and one perhaps again to tell `scores`.
    budget = checks.integer("budget", budget, 2 * count + 1)
    limit = _checked_linf(linf)
    kappa = checks.optional_positive("kappa", kappa)
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    seed = checks.integer("seed", seed, -(2**63)) % 2**63
    kind = checks.choice("scores", scores, (None, *KINDS))
    scorer = Scorer(_fed_like(images, pixels.dtype, classifier), kind)
    try:
        logits = scorer.identify(pixels)
    except AmbiguousScores as error:
        raise ValueError(f'{error} Pass scores="logits" or scores="probabilities".') from None
    labels = logits.argmax(1) if labels is None else _checked_labels(labels, logits)
    losses, fooled = attack_losses(logits, labels), logits.argmax(1) != labels
    spent = scorer.queries
    history = [(spent, float(losses.mean()))]
    if fooled.all():
        return AttackResult(torch.zeros_like(pixels[0]).float(), fooled, spent, history)

    centred = pixels.to(torch.promote_types(pixels.dtype, torch.float32)) - 0.5
    problem = Problem(scorer, centred, labels, kappa or scaled_kappa(losses, pixels), limit)
    delta, _, passes = search.run(problem, "HARP", budget - spent - count, seed, progress=progress)

    logits = scorer.logits(scorer.outputs((pixels + delta).clamp(0, 1)))
    objective = float(problem.penalty(delta) + attack_losses(logits, labels).mean())
    history += [*((spent + at, value) for at, value in passes), (scorer.queries, objective)]
    unscored = logits.isnan().any(1)
    if unscored.any():
        checks.warn(
            f"The classifier returned NaN for {int(unscored.sum())} of the attacked images, so "
            "they count as not fooled. Score (images + delta).clamp(0, 1) again to settle that."
        )
    return AttackResult(delta, (logits.argmax(1) != labels) & ~unscored, scorer.queries, history)


def _fed_like(images: Any, dtype: torch.dtype, classifier: Any) -> Callable[[Tensor], Any]:
    """Wrap `classifier` as a function of tensors.

    It gets a copy, of the type and dtype of `images`.
    """
    if not callable(classifier):
        raise TypeError(
            f"classifier must be a function from images to scores; got {type(classifier).__name__}."
        )
    if isinstance(classifier, nn.Module):
        _refuse_training_mode(classifier)
    elif type(images).__module__ == "numpy":
        return lambda batch: classifier(batch.to(dtype, copy=True).numpy())
    return lambda batch: classifier(batch.to(dtype, copy=True))


def _refuse_training_mode(model: nn.Module) -> None:
    modal = nn.modules.batchnorm._BatchNorm, nn.modules.dropout._DropoutNd
    for layer in model.modules():
        if layer.training and isinstance(layer, modal) and getattr(layer, "p", None) != 0:
            raise ValueError(
                f"The classifier's {type(layer).__name__} is in training mode, so its scores "
                "depend on the batch or on chance. Call classifier.eval() first."
            )


def _checked_pixels(images: Any) -> Tensor:
    wanted = "images must be a tensor or an array of shape (n, channels, height, width), in [0, 1]"
    try:
        # A copy of an array has the positive strides that torch needs.
        pixels = images.detach() if isinstance(images, Tensor) else torch.as_tensor(images.copy())
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(f"{wanted}; got {type(images).__name__}. Stack them.") from error
    if pixels.ndim not in (3, 4) or not pixels.numel():
        raise ValueError(f"{wanted}; got the shape {tuple(pixels.shape)}.")
    if not pixels.is_floating_point():
        raise ValueError(f"{wanted}; got {pixels.dtype}. Divide 8-bit pixels by 255.")
    low, high = pixels.aminmax()
    if not (low >= 0 and high <= 1):
        raise ValueError(
            f"{wanted}; these run from {low:.3g} to {high:.3g}. Scale them, and put any "
            "normalisation inside the classifier."
        )
    return pixels


def _checked_labels(labels: Any, logits: Tensor) -> Tensor:
    count, classes = logits.shape
    wanted = f"labels must be a class from 0 to {classes - 1}, or {count} of those, one an image"
    try:
        given = torch.as_tensor(labels, device=logits.device).expand(count)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{wanted}; got {labels!r}.") from error
    whole = given.long()
    if (whole != given).any() or whole.min() < 0 or whole.max() >= classes:
        raise ValueError(f"{wanted}; got {labels!r}.")
    return whole


def _checked_linf(linf: Any) -> float:
    """Return the limit, rounded down to float32 so that δ never passes it."""
    if linf is None or linf == math.inf:
        return math.inf
    if (exact := checks.positive("linf", linf)) > 1:
        raise ValueError(f"linf is on a scale of 0 to 1: for 8 levels pass 8 / 255; got {linf!r}.")
    rounded = torch.tensor(exact, dtype=torch.float32)
    return float(rounded if float(rounded) <= exact else rounded.nextafter(0 * rounded))
