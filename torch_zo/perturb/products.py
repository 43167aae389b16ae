"""Updates that are products of two thin matrices, added to weights without being formed whole."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..directions import noise
from .backends.rounding import HALF_DTYPES, round_randomly
from .interrupts import uninterrupted
from .space import UpdateOverflow
from .streamed import StreamedSpace

# Elements of a weight to update at a time.
_CHUNK = 1 << 16


class Product(NamedTuple):
    """Adds leftᵀ · right to a parameter, seen as a matrix with its first axis as rows.

    With several `groups`, the parameter holds only that many diagonal blocks of the product.
    """

    number: int
    left: Tensor
    right: Tensor
    groups: int = 1


class ProductSpace(StreamedSpace):
    """A streamed space that can also plan such an update."""

    _products: tuple[Product, ...] = ()

    def plan(self, products: list[Product]) -> None:
        """Plan to add all of these."""
        for _, left, right, _ in products:
            if not float(left.abs().amax(1) @ right.abs().amax(1)) < self.largest:
                raise UpdateOverflow
        self._products = tuple(products)

    @uninterrupted()
    def commit(self) -> None:
        products, self._products = self._products, ()
        if not products:
            super().commit()
            return
        for product in products:
            if product.left.any() and product.right.any():
                with torch.autocast(self.params[product.number].device.type, enabled=False):
                    self._add(*product)
        if any(self.bounds):
            self._clamp()
        torch.clear_autocast_cache()

    def restore(self) -> None:
        self._products = ()
        super().restore()

    def _add(self, number: int, left: Tensor, right: Tensor, groups: int) -> None:
        p, start = self.params[number], 0
        key, rows = noise.fold(self.key(noise.ROUNDING), number), max(1, _CHUNK // p[0].numel())
        wide = torch.promote_types(p.dtype, torch.float32)
        lefts, rights = (part.to(p.device, wide).chunk(groups, 1) for part in (left, right))
        for block, own_left, own_right in zip(p.chunk(groups), lefts, rights):
            for view, columns in zip(block.split(rows), own_left.split(rows, 1)):
                if len(columns) == 1 and p.dtype == wide and view.ndim == 2:
                    view.addcmul_(columns.T, own_right)  # A matrix product is slow at rank 1.
                elif p.dtype in HALF_DTYPES:
                    moved = (columns.T @ own_right).add_(view.reshape(len(view), -1)).view(-1)
                    round_randomly(moved, p.dtype, key, start)
                    view.copy_(moved.view(view.shape))
                else:
                    view.add_((columns.T @ own_right).view(view.shape))
                start += view.numel()
