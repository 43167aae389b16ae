"""Skips the modules that run before the first probed layer, since no probe can change them."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from ..core.probing.randomness import Bookmark
from .hooks import replace_method


class _Kept(NamedTuple):
    output: Any  # a tensor, or a tuple or a model's output that holds tensors and None
    versions: list[int | None]


# What to return for one call of a module, and the generators' state after it.
_Call = tuple[list[_Kept], Bookmark] | None


class _Chain(NamedTuple):
    """Modules of one kind, each of which was given the output of the one before."""

    kind: type
    latest: Callable[[], Tensor | None]  # the first tensor of the last one's output
    kept: list[_Kept]  # That output, which is the only entry, stands in for them all.


class Shortcut:
    """Keeps up to `capacity` bytes of the clean pass's outputs, and reuses them in probes.

    Of a chain of blocks it keeps only the last output. A skipped module has no side effects, and
    something else may read the outputs within a chain, so the caller must check the results.
    """

    def __init__(
        self, modules: Sequence[nn.Module], capacity: float, devices: list[torch.device]
    ) -> None:
        self._modules, self._capacity, self._devices = modules, capacity, devices
        self._calls: dict[nn.Module, list[_Call]] = defaultdict(list)
        self._open, self._expecting = True, False
        self._chain = _Chain(type(None), lambda: None, [])

    def __bool__(self) -> bool:
        return any(any(calls) for calls in self._calls.values())

    def record(self, stack: ExitStack) -> None:
        """Keep outputs while the shortcut is open, until `stack` closes."""
        for module in self._modules:
            stack.enter_context(module.register_forward_hook(self._keep, prepend=True))

    def close(self) -> None:
        """Stop keeping outputs. A probed layer has run, so whatever follows may change."""
        self._open = self._expecting = False

    def expect_another(self) -> None:
        """Keep outputs again once the first module runs again, as for another micro-batch."""
        self._expecting = True

    def replay(self, stack: ExitStack) -> None:
        """Stand in for the modules until `stack` closes."""
        for module, calls in self._calls.items():
            if any(calls):
                replace_method(stack, module, "forward", _standing_in(module.forward, iter(calls)))

    def _keep(self, module: nn.Module, args: Any, output: Any) -> None:
        if self._expecting and module is next(iter(self._calls), None) and self._calls[module][0]:
            self._open, self._expecting = True, False
        parts = _parts(output) if self._open else []
        if not parts or any(type(part) is not Tensor for part in parts):
            self._calls[module].append(None)
            return
        chain, size = self._chain, sum(part.nbytes for part in parts)
        if not self._continues(module, args, parts):
            if size > self._capacity:
                self._calls[module].append(None)
                return
            self._capacity, chain = self._capacity - size, _Chain(type(module), chain.latest, [])
        output = _guarded(output)
        chain.kept[:] = [_Kept(output, _versions(output))]
        self._chain = chain._replace(latest=weakref.ref(parts[0]))
        self._calls[module].append((chain.kept, Bookmark(self._devices)))

    def _continues(self, module: nn.Module, args: Any, parts: list[Tensor]) -> bool:
        kind, latest, kept = self._chain
        if type(module) is not kind or not args or args[0] is not latest():
            return False
        forms = ([(x.shape, x.dtype) for x in each] for each in (parts, _parts(kept[0].output)))
        return next(forms) == next(forms)


def _standing_in(forward: Any, calls: Iterator[_Call]) -> Any:
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if (call := next(calls, None)) is None:
            return forward(*args, **kwargs)
        (kept,), generators = call
        if _versions(kept.output) != kept.versions:  # It was changed in place.
            return forward(*args, **kwargs)
        generators.rewind()
        return _guarded(kept.output)

    return stand_in


def _parts(output: Any) -> list[Any]:
    return [part for part in tree_leaves(output) if part is not None]


def _versions(output: Any) -> list[int | None]:
    return [None if part.is_inference() else part._version for part in _parts(output)]


def _guarded(output: Any) -> Any:
    """Copy any inference tensors in the output, since they do not record in-place changes."""
    return tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x, output)
