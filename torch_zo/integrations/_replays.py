"""Batches, kept so that every probe gets them as they first were."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

# What Lightning's `dataloader_iter` tells of its progress.
_PROGRESS = "done", "fetched", "length"


class Arguments:
    """The arguments of a `training_step`.

    The first call gets `first`, and each later one `again()`.
    """

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.first = _mapped(lambda v: _Recorder(v) if isinstance(v, Iterator) else v, args, kwargs)
        self._kept = _mapped(lambda v: v if isinstance(v, _Recorder) else copied(v), *self.first)

    def again(self) -> tuple[list[Any], dict[str, Any]]:
        """Return fresh copies of the arguments."""
        return _mapped(lambda v: _Player(v) if isinstance(v, _Recorder) else copied(v), *self._kept)


class _Recorder(Iterator[Any]):
    def __init__(self, source: Iterator[Any]) -> None:
        self.source, self.items = source, list[Any]()
        self.progress = [self._now()]

    def __next__(self) -> Any:
        item = next(self.source)
        self.items.append(copied(item))
        self.progress.append(self._now())
        return item

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)

    def _now(self) -> dict[str, Any]:
        return {name: getattr(self.source, name, None) for name in _PROGRESS}


class _Player(Iterator[Any]):
    def __init__(self, recorded: _Recorder) -> None:
        self._recorded, self._drawn = recorded, 0

    def __next__(self) -> Any:
        if self._drawn == len(self._recorded.items):
            raise StopIteration
        self._drawn += 1
        return copied(self._recorded.items[self._drawn - 1])

    def __getattr__(self, name: str) -> Any:
        if name in _PROGRESS:
            return self._recorded.progress[self._drawn][name]
        return getattr(self._recorded, name)


class _Cloning(TorchFunctionMode):
    """Makes a deep copy clone its tensors.

    Otherwise a slice would take the whole data set with it.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _clone(args[0]) if func is Tensor.__deepcopy__ else func(*args, **kwargs or {})


def _clone(tensor: Tensor) -> Tensor:
    return tensor.detach().clone().requires_grad_(tensor.requires_grad)


def copied(value: Any) -> Any:
    """Return a copy that a probe may change as it likes."""
    try:
        with _Cloning():
            return copy.deepcopy(value)
    except Exception:  # It holds something like a file, which the probes will have to share.
        return tree_map_only(Tensor, _clone, value)


def _mapped(fn: Any, args: Any, kwargs: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    return list(map(fn, args)), {key: fn(value) for key, value in kwargs.items()}
