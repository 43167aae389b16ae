"""Finds the head, the matrix product that the logits come from, by watching and by their values.

It need not be a module. Between the product and the loss, the closure may slice or reorder the
rows, pick classes, cast, scale, add a constant for each class, or soft-cap.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import chunks
from ..kinds.linear import is_dense

_MATMULS = {torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__}
# Chosen: the number of classes whose logits are compared with the product's.
_COMPARED = 64
# Chosen: they must agree within this many roundings, or within TensorFloat-32's error.
_ROUNDINGS, _LEAST_TOLERANCE = 4, 3e-3
# Chosen: a soft cap is sought on ever finer grids, from the largest logit to 100 times that.
_CAP_GRID, _CAP_ROUNDS, _CAP_RANGE = 17, 4, 100.0


class Misfit(Exception):
    """The logits cannot be traced to the layers. `Pass` catches it, and reports an `Obstacle`."""


class Multiplication(NamedTuple):
    """One product inputs · weightᵀ + bias, of which the logits may take only some `classes`."""

    inputs: Tensor
    weight: Tensor
    bias: Tensor | None
    resolution: float
    classes: Tensor | None = None

    @property
    def outputs(self) -> int:
        """The number of logits in a row."""
        return len(self.weight if self.classes is None else self.classes)

    def rows(self, which: Tensor | slice) -> Tensor:
        """Return the weights of these logits."""
        return self.weight[self._among_all(which)]

    def biases(self, which: Tensor) -> Tensor | None:
        """Return the biases of these logits."""
        return None if self.bias is None else self.bias[self._among_all(which)]

    def _among_all(self, which: Tensor | slice) -> Tensor | slice:
        """Convert indices of logits to rows of the weight, which may be on another device."""
        which = which.to(self.weight.device) if isinstance(which, Tensor) else which
        return which if self.classes is None else self.classes[which]


class Curve(NamedTuple):
    """The map from a product to its logit: cap · tanh(scale · product / cap)."""

    scale: float
    cap: float = math.inf

    def of(self, products: Tensor) -> Tensor:
        """Return the logits, under a finite cap."""
        return self.cap * (products * (self.scale / self.cap)).tanh()

    def slopes(self, logits: Tensor) -> Tensor | float:
        """Return the derivative, where it gave these logits."""
        if self.cap == math.inf:
            return self.scale
        return (logits / self.cap).square_().neg_().add_(1).clamp_(min=0).mul_(self.scale)


class Multiplications(TorchFunctionMode):
    """Keeps the products with a matrix of this `shape`. With none, it keeps the last few."""

    def __init__(self, shape: tuple[int, ...] | None, on_product: Callable[[], None]) -> None:
        super().__init__()
        self.kept: list[Multiplication] = []
        self.paused = False
        self._shape, self._on_product = shape, on_product

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if self.paused:
            return result
        if func is torch.nn.functional.linear:
            given = dict(zip(("input", "weight", "bias"), args), **(kwargs or {}))
            self._note(given["input"], given["weight"], given.get("bias"), result)
        elif func in _MATMULS and len(args) == 2 and args[1].ndim == 2:
            self._note(args[0], args[1].T, None, result)
        elif func is torch.addmm and len(args) == 3 and args[0].ndim == 1:
            self._note(args[1], args[2].T, args[0], result)
        elif func is Tensor.__getitem__ and self.kept and args[0].is_floating_point():
            self._note_classes(args[0], args[1], result)
        return result

    def _note(self, inputs: Tensor, weight: Tensor, bias: Tensor | None, result: Tensor) -> None:
        if weight.ndim == 2 and self._shape in (None, weight.shape) and is_dense(weight):
            self._on_product()
            self.kept.append(Multiplication(inputs, weight, bias, torch.finfo(result.dtype).eps))
            if self._shape is None:
                del self.kept[:-2]

    def _note_classes(self, source: Tensor, index: Any, result: Tensor) -> None:
        """Note the classes that an index such as [:, -1, answers] or [..., :size] picks."""
        last = self.kept[-1]
        if type(index) is not tuple or source.shape[-1:] != (last.outputs,) or not result.ndim:
            return
        on_classes = len(index) == source.ndim or any(each is Ellipsis for each in index[:-1])
        if on_classes and isinstance(index[-1], slice | list | Tensor):
            every = torch.arange(len(last.weight), device=last.weight.device)
            chosen = index[-1].to(every.device) if isinstance(index[-1], Tensor) else index[-1]
            classes = (every if last.classes is None else last.classes)[chosen]
            if classes.shape == result.shape[-1:] and not torch.equal(classes, every):
                self.kept[-1] = last._replace(classes=classes)


def products_of(kept: list[Multiplication], count: int) -> list[Multiplication]:
    """Return the last product with `count` outputs, and earlier ones that share its matrix."""
    last = next((each for each in reversed(kept) if each.outputs == count), None)
    if last is None:
        raise Misfit("no product with an unquantized matrix has as many outputs as the logits")
    return [each for each in kept if each.weight.data_ptr() == last.weight.data_ptr()]


def match(
    head: Multiplication, inputs: Tensor, logits: Tensor, at: tuple[Tensor, ...]
) -> tuple[Tensor, Curve]:
    """Find the rows of `inputs` that gave the logits `at` these positions, and any soft cap."""
    dtype = torch.promote_types(logits.dtype, torch.float32)
    columns = torch.arange(0, head.outputs, -(-head.outputs // _COMPARED), device=logits.device)
    seen = logits[..., columns].to(dtype)
    finite = seen[at].isfinite().all(0)  # The closure may have masked some classes.
    columns, seen = columns[finite], seen[..., finite]
    made = inputs.to(seen) @ head.rows(columns).to(seen).T
    if (biases := head.biases(columns)) is not None:
        made += biases.to(seen)
    resolution = max(head.resolution, torch.finfo(logits.dtype).eps)
    tolerance = max(_ROUNDINGS * resolution, _LEAST_TOLERANCE) * float(seen[at].norm())
    shape = logits.shape[:-1]
    if shape.numel() == len(made):
        rows = torch.arange(len(made), device=made.device).view(shape)[at]
        if curve := _curve(made[rows], seen[at], tolerance):
            return rows, curve
    seen = seen[at]
    rows = _nearest(_fingerprints(seen), _fingerprints(made))
    if not (curve := _curve(made[rows], seen, tolerance)):
        # A cap can make similar rows change places. A rough curve undoes that.
        rows = _nearest(seen, _capped(made[rows], seen).of(made))
        curve = _curve(made[rows], seen, tolerance)
    if curve is None:
        raise Misfit("the logits are not the outputs of one matrix product, scaled or soft-capped")
    return rows, curve


def _nearest(rows: Tensor, others: Tensor) -> Tensor:
    parts = rows.split(chunks.length(len(rows), len(others), rows.device))
    return torch.cat([torch.cdist(part, others).argmin(1) for part in parts])


def _fingerprints(rows: Tensor) -> Tensor:
    """Return each row's ranks, which a rising curve keeps, and its direction, which breaks ties."""
    ranks = rows.argsort(1).argsort(1).to(rows) / rows.shape[1]
    return torch.cat([ranks, torch.nn.functional.normalize(rows, dim=1)], 1)


def _curve(made: Tensor, seen: Tensor, tolerance: float) -> Curve | None:
    """Return the simplest curve that takes `made` to `seen` within the tolerance."""
    scale, error = _proportion(made, seen)
    if error <= tolerance:
        return Curve(scale)
    capped = _capped(made, seen)
    if (capped.of(made) - seen).norm() <= tolerance:
        return capped
    centred = seen - seen.mean(0)
    scale, error = _proportion(made - made.mean(0), centred)
    return Curve(scale) if error <= min(tolerance, float(centred.norm()) / 2) else None


def _proportion(x: Tensor, y: Tensor) -> tuple[float, float]:
    """Return the least-squares factor from x to y, and the norm of what it leaves."""
    factor = float((x * y).sum() / x.square().sum()) if x.any() else 1.0
    return factor, float((y - factor * x).norm())


def _capped(made: Tensor, seen: Tensor) -> Curve:
    """Return the best soft cap.

    The search is over the logarithm of its excess over the largest logit.
    """
    top, made, seen = float(seen.abs().max()) or 1.0, made[:_COMPARED], seen[:_COMPARED]

    def curve(excess: float) -> Curve:
        cap = top * (1 + math.exp(excess))
        return Curve(_proportion(made, cap * (seen / cap).atanh())[0], cap)

    def error(excess: float) -> float:
        return float((curve(excess).of(made) - seen).norm().nan_to_num(math.inf))

    best, reach = -math.log(_CAP_RANGE), 2 * math.log(_CAP_RANGE)
    for _ in range(_CAP_ROUNDS):
        best = min(torch.linspace(best - reach, best + reach, _CAP_GRID).tolist(), key=error)
        reach *= 2 / (_CAP_GRID - 1)
    return curve(best)
