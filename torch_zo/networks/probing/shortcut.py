"""Skips the modules that run before the first probed layer, since no probe can change them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...core.probing.randomness import Bookmark
from ..hooks import replace_method


class _Kept(NamedTuple):
    output: Any  # a tensor, or a tuple of tensors and None
    versions: list[int | None]
    generators: Bookmark


class Shortcut:
    """Keeps up to `capacity` bytes of the clean pass's outputs, and reuses them in probes.

    A skipped module has no side effects, so the caller must check that the losses stay the same.
    """

    def __init__(
        self, modules: Sequence[nn.Module], capacity: int, devices: list[torch.device]
    ) -> None:
        self._modules, self._capacity, self._devices = modules, capacity, devices
        self._kept: dict[nn.Module, list[_Kept | None]] = defaultdict(list)
        self._open = True

    def __bool__(self) -> bool:
        return any(any(kept) for kept in self._kept.values())

    def record(self, stack: ExitStack) -> None:
        """Keep outputs until `close` is called, or `stack` closes."""
        for module in self._modules:
            stack.enter_context(module.register_forward_hook(self._keep, prepend=True))

    def close(self) -> None:
        """Stop keeping outputs. A probed layer has run, so whatever follows may change."""
        self._open = False

    def replay(self, stack: ExitStack) -> None:
        """Stand in for the modules until `stack` closes."""
        for module, kept in self._kept.items():
            replace_method(stack, module, "forward", _standing_in(module.forward, iter(kept)))

    def _keep(self, module: nn.Module, args: Any, output: Any) -> None:
        if not self._open:
            return
        parts = output if type(output) is tuple else (output,)
        kept = None
        if all(part is None or type(part) is Tensor for part in parts):
            size = sum(part.nbytes for part in _tensors(output))
            if size <= self._capacity:
                self._capacity -= size
                output = _guarded(output)
                kept = _Kept(output, _versions(output), Bookmark(self._devices))
        self._kept[module].append(kept)


def _standing_in(forward: Any, calls: Iterator[_Kept | None]) -> Any:
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        kept = next(calls, None)
        if kept is None or _versions(kept.output) != kept.versions:  # It was changed in place.
            return forward(*args, **kwargs)
        kept.generators.rewind()
        return _guarded(kept.output)

    return stand_in


def _tensors(output: Any) -> list[Tensor]:
    return [part for part in (output if type(output) is tuple else (output,)) if part is not None]


def _versions(output: Any) -> list[int | None]:
    return [None if part.is_inference() else part._version for part in _tensors(output)]


def _guarded(output: Any) -> Any:
    """Copy any inference tensors in the output, since they do not record in-place changes."""
    if type(output) is tuple:
        return tuple(map(_guarded, output))
    return output.clone() if output is not None and output.is_inference() else output
