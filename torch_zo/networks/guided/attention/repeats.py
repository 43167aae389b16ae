"""Runs an attention again from within its own call, at a small part of the cost of a pass.

A repeat calls the smallest module that holds both a layer before attention and the layer after
it. Its linear layers return what they did the first time, apart from a change to that first layer's
outputs, and it is left on reaching the second. So only attention itself is computed.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ....ambient import autocasting, set_autocast
from ....core.probing.randomness import Bookmark
from ...hooks import replace_method
from ...kinds import Layer, Linear
from ...rows import RowProber
from ..head import Misfit

# Changes a copy of a layer's outputs in place.
Change = Callable[[Tensor], object]


class _Reached(BaseException):
    """Leaves a repeat with attention's output. `except Exception` lets it through."""


class _Moment:
    """What a call could change: the generators, and what its arguments hold, such as a cache."""

    def __init__(self, arguments: Any, probe: RowProber) -> None:
        self._generators = Bookmark(probe.space.accelerators)
        self._contents = [(each, each.copy()) for each in _containers(arguments, set())]

    def restore(self) -> None:
        self._generators.rewind()
        for container, contents in self._contents:
            if [*map(id, _members(container))] != [*map(id, _members(contents))]:
                container.clear()
                (container.extend if type(container) is list else container.update)(contents)


class _Call(NamedTuple):
    arguments: tuple[Any, Any]
    start: _Moment
    autocast: list[str]
    outputs: dict[nn.Module, list[Tensor]]  # of the linear layers that have run since


class _Repeat(NamedTuple):
    outputs: dict[nn.Module, list[Tensor]]
    changed: nn.Module
    change: Change
    end: nn.Module


class Repeats:
    """Follows one pass, and can repeat attentions. `layers` must have all the linear ones."""

    def __init__(self, probe: RowProber, layers: Mapping[str, Layer]) -> None:
        self._probe, self._layers = probe, layers
        self._hosts: dict[str, nn.Module] = {}  # the module to call, by the layer to change
        self._calls: dict[nn.Module, _Call] = {}  # of the hosts that are running
        self._repeat: _Repeat | None = None

    def watch(self, stack: ExitStack, pairs: Iterable[tuple[str, str]]) -> None:
        """Prepare for these pairs of a layer to change and the layer after its attention."""
        network = self._probe.network
        stack.callback(self._calls.clear)
        self._hosts = {name: _host(network.model, name, output) for name, output in pairs}
        hosts = dict.fromkeys(self._hosts.values())
        for host in hosts:
            stack.enter_context(host.register_forward_pre_hook(self._begin, with_kwargs=True))
            stack.enter_context(host.register_forward_hook(self._end))
        inside = {module for host in hosts for module in host.modules()}
        changed = {self._layers[name].module for name in self._hosts}
        modules: dict[nn.Module, None] = {}
        for layer in self._layers.values():
            if isinstance(layer, Linear) and layer.home in inside:
                layer.expose(stack)
                whole = network.adapted(layer)
                modules[whole if changed.isdisjoint(whole.modules()) else layer.module] = None
        for module in modules:
            # Unlike `forward`, this method includes the hooks, which must not see the repeats.
            run = partial(self._run, module, module._call_impl)
            replace_method(stack, module, "_call_impl", run)

    def outputs(self, name: str, output: str, changes: Iterable[Change]) -> Iterator[Tensor]:
        """Yield attention's output after each change to the outputs of the layer `name`.

        The model must be about to call the layer `output`.
        """
        host, changed = self._hosts[name], self._layers[name].module
        call, end = self._calls.get(host), self._probe.network.adapted(self._layers[output])
        if call is None or len(call.outputs[changed]) != 1:
            raise Misfit(f"no call of a module spans the attention before {output!r}")
        now = _Moment(call.arguments, self._probe)
        for change in changes:
            outputs = {module: list(each) for module, each in call.outputs.items()}
            yield self._again(host, call, _Repeat(outputs, changed, change, end), now)

    def _again(self, host: nn.Module, call: _Call, repeat: _Repeat, now: _Moment) -> Tensor:
        args, kwargs = call.arguments
        try:
            self._repeat = repeat
            set_autocast(call.autocast, True)
            call.start.restore()
            host.forward(*args, **kwargs)
        except _Reached as reached:
            return reached.args[0]
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError, LookupError, AssertionError) as error:
            raise Misfit(f"a second call of {type(host).__name__} fails with {error!r}") from error
        finally:
            self._repeat = None
            set_autocast(call.autocast, False)
            now.restore()
        raise Misfit(f"a second call of {type(host).__name__} takes another course")

    def _begin(self, host: nn.Module, args: Any, kwargs: Any) -> None:
        if self._repeat is None:
            arguments, space = (args, dict(kwargs)), self._probe.space
            start, autocast = _Moment(arguments, self._probe), autocasting(space.accelerators)
            self._calls[host] = _Call(arguments, start, autocast, defaultdict(list))

    def _end(self, host: nn.Module, args: Any, output: Any) -> None:
        if self._repeat is None:
            del self._calls[host]

    def _run(self, module: nn.Module, run: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        # Both sides get copies, since the model may go on to change a tensor in place.
        if (repeat := self._repeat) is None:
            y = run(*args, **kwargs)
            for call in self._calls.values():
                call.outputs[module].append(y.clone(memory_format=torch.contiguous_format))
            return y
        if module is repeat.end:
            raise _Reached([*args, *kwargs.values()][0])
        y = repeat.outputs[module].pop(0).clone()
        if module is repeat.changed:
            repeat.change(y)
        return y


def _host(model: nn.Module, first: str, second: str) -> nn.Module:
    """Return the smallest module with a `forward` that holds the layers of both names."""
    host = module = model
    for one, other in zip(first.split("."), second.split(".")):
        if one != other:
            break
        module = module.get_submodule(one)
        host = host if type(module).forward is nn.Module.forward else module
    return host


def _containers(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield the lists and dicts within a value, and the attributes of the objects in it."""
    if id(value) in seen or isinstance(value, Tensor | ModuleType) or callable(value):
        return
    seen.add(id(value))
    if type(value) in (list, dict):
        yield value
    if isinstance(value, dict | list | tuple):
        for each in _members(value):
            yield from _containers(each, seen)
    elif hasattr(value, "__dict__"):
        yield from _containers(vars(value), seen)


def _members(container: Any) -> Iterable[Any]:
    return (*container, *container.values()) if isinstance(container, dict) else container
