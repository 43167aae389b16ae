"""Updates that are products of two thin matrices, added to weights without being formed whole."""

from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.perturb.backends.rounding import HALF_DTYPES, ROUNDING_SCRATCH, round_randomly
from ..core.perturb.space import UpdateOverflow
from ..core.perturb.streamed import StreamedSpace, Write
from ..directions import noise
from .substitution import substituted

# Chosen: the elements of a weight to update at a time, on a CPU and elsewhere.
_CPU_CHUNK, _DEVICE_CHUNK = 1 << 16, 1 << 22


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return rows · matrix, like the rows. An accelerator takes bfloat16 weights as they are."""
    if matrix.dtype == torch.bfloat16 and matrix.device.type != "cpu":
        return (rows.to(matrix) @ matrix).to(rows)
    return rows @ matrix.to(rows)


def _chunk(p: Tensor) -> int:
    return _CPU_CHUNK if p.device.type == "cpu" else _DEVICE_CHUNK


class Product(NamedTuple):
    """Adds factor · leftᵀ · right to a parameter, seen as a matrix with its first axis as rows.

    With several `groups`, the parameter holds only that many diagonal blocks of the product.
    """

    param: Tensor
    left: Tensor
    right: Tensor
    groups: int = 1
    factor: float = 1.0

    def times(self, factor: float) -> "Product":
        """Return the same change, scaled."""
        return self._replace(factor=self.factor * factor)


class ProductSpace(StreamedSpace):
    """A streamed space that can also plan an update made of `Product`s.

    It may also update `spares`, which are in no group and follow the first.
    """

    def __init__(self, params: list[Tensor], owners: list[int], spares: list[Tensor]) -> None:
        super().__init__(params, owners, True)
        self._numbers = {p: number for number, p in enumerate(dict.fromkeys(params + spares))}

    @property
    def writable(self) -> set[Tensor]:
        """The groups' parameters and the spares."""
        return set(self._numbers)

    def owner(self, p: Tensor) -> int:
        """Return the number of the group whose settings apply to a parameter."""
        number = self._numbers[p]
        return self.owners[number] if number < len(self.owners) else 0

    def plan(self, products: list[Product]) -> None:
        """Plan to add all these products to their parameters."""
        if products:
            self._plan([self._addition(each) for each in self.effective(products)])

    def previewed(self, model: nn.Module, products: list[Product]) -> AbstractContextManager[None]:
        """Within this block the model runs as if these had been added, rounding included."""
        products = self.effective(products)

        def add_to(p: Tensor) -> None:
            for product in products:
                if product.param is p:
                    self._addition(product)()

        return substituted(model, {each.param for each in products}, add_to)

    def effective(self, products: list[Product]) -> list[Product]:
        """Return the products that are not zero. Raises UpdateOverflow if one would overflow."""
        tops = [(each.left.abs().amax(1), each.right.abs().amax(1)) for each in products]
        sizes = [
            torch.stack([a @ b, a.amax(), b.amax()]).to(self.device, self.dtype) for a, b in tops
        ]
        found = list(zip(products, torch.stack(sizes).tolist() if sizes else []))
        for each, (reach, _, _) in found:
            if not each.factor * reach < min(self.largest, torch.finfo(each.param.dtype).max):
                raise UpdateOverflow
        return [each for each, (_, left, right) in found if left and right]

    def _addition(self, product: Product) -> Write:
        """Return the write that adds this product, with its memory allocated."""
        p, left, right, groups, factor = product
        wide = torch.promote_types(p.dtype, torch.float32)
        names = ("product", "wide", *ROUNDING_SCRATCH) if p.dtype != wide else ("product",)
        longest = min(p.numel(), max(_chunk(p), p[0].numel()))
        self._workspace.scratch(p.device).reserve(names, longest, wide.itemsize)
        left = left if factor == 1 else factor * left
        return partial(self._add, p, left.to(p.device, wide), right.to(p.device, wide), groups)

    def _add(self, p: Tensor, left: Tensor, right: Tensor, groups: int) -> None:
        number, start = self._numbers[p], 0
        key, rows = noise.fold(self.key(noise.ROUNDING), number), max(1, _chunk(p) // p[0].numel())
        scratch, lefts, rights = (
            self._workspace.scratch(p.device),
            left.chunk(groups, 1),
            right.chunk(groups, 1),
        )
        for block, own_left, own_right in zip(p.chunk(groups), lefts, rights):
            for view, columns in zip(block.split(rows), own_left.split(rows, 1)):
                if len(columns) == 1 and p.dtype == left.dtype and view.ndim == 2:
                    view.addcmul_(columns.T, own_right)  # A matrix product is slow at rank 1.
                    continue
                flat = scratch("product", view.numel(), left.dtype)
                moved = torch.mm(columns.T, own_right, out=flat.view(len(view), -1)).view(
                    view.shape
                )
                if p.dtype in HALF_DTYPES:
                    moved.add_(scratch("wide", len(flat), left.dtype).view(view.shape).copy_(view))
                    round_randomly(flat, p.dtype, key, start, scratch)
                    view.copy_(moved)
                else:
                    view.add_(moved)
                start += view.numel()
