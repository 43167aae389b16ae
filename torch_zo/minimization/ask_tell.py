"""`AskTell`: the search of `minimize`, for a caller who makes the calls.

An engine's step calls its closure, and cannot pause. But a step that fails leaves no trace, and
depends only on its losses. So a step that needs new ones is abandoned, and taken again from the
record once they are there.
"""

import copy
import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..arrays import tensor_of
from ..core.probing.closures import as_tensor
from . import answers, building, journal, loop
from .callers import Pending, by_asking
from .function import Function, loss_of
from .ledger import Call
from .state import Result

_FORMAT = 1
_FOR_MINIMIZE = "callback", "executor", "constraints", "constraint_tol"
# Chosen: this many rounds of ask and tell in a row that answer no open point will go on for ever.
_IDLE_ROUNDS = 3
# Chosen: seconds to wait for another process that is asking or telling through the same file.
_WAIT = 60


@dataclass
class _Exchange:
    """What has passed between the search and its user."""

    asked: bool = False  # True if any point was handed out
    awaited: bool = False  # True if the latest call was `ask`
    idle: int = 0  # rounds in a row whose points answered none that was asked for
    # Each point that came back rounded, and what it came back as.
    rounded: list[tuple[Tensor, Tensor]] = field(default_factory=list)


class AskTell:
    """Proposes points, and takes their losses whenever and in whatever order they arrive.

    Args:
        x0: As in `minimize`.
        batch_size: The points that you can evaluate at once. `ask` gives no more, and the
            search fills its rounds to that. By default it gives those that it needs next.
        checkpoint: A file that `ask` and `tell` keep up to date. If it exists, the search goes on.
        progress: Whether to show a progress bar.
        **keywords: Those of `minimize`, such as `budget`, `bounds`, `target` or `seed`.

    >>> import torch_zo as zo
    >>> search = zo.AskTell([0, 0], budget=60, seed=0)
    >>> while not search.done:
    ...     points = search.ask()
    ...     search.tell(points, (points - 3).square().sum(1))
    >>> search.result.x.round(decimals=4).tolist()
    [3.0, 3.0]
    """

    def __init__(
        self,
        x0: Any,
        *,
        batch_size: int | None = None,
        checkpoint: journal.Place | None = None,
        progress: bool = False,
        **keywords: Any,
    ) -> None:
        if unfit := [name for name in _FOR_MINIMIZE if name in keywords]:
            raise TypeError(f"AskTell takes no {unfit[0]!r}. For that, use minimize.")
        x, self._batch_size = building.start_of(x0), batch_size
        self._search = building.build(
            Function(float), by_asking, x, True, batch_size=batch_size, **keywords
        )
        self._pending: list[Tensor] | None = None  # None while the search has answers to take in
        self._result: Result | None = None
        self._bar = loop.progress_bar(self._search) if progress else None
        self._scales = answers.scales_of(self._search.start, self._search.box)
        self._exchange, self._version = _Exchange(), ""
        problem = self._search.problem()
        self._journal = None if checkpoint is None else journal.Journal(checkpoint, problem)
        with self._in_step_with_file():
            pass

    def ask(self) -> Tensor:
        """Return the points whose losses are wanted, stacked; none once it is `done`.

        A point is given again until it is told, so a lost answer does no harm.
        """
        with self._in_step_with_file():
            points = self._wanted()[: self._batch_size]
            self._exchange.asked = self._exchange.awaited = True
        return torch.stack(points) if points else self._search.start[None][:0]

    def tell(self, points: Any, losses: Any) -> None:
        """Take the losses of a stack of points, or of one. NaN or None marks a failed call.

        Points that were not asked for cost no budget. If they are told before the first `ask`, the
        search starts from the best of them.
        """
        calls = self._calls(points, losses)
        with self._in_step_with_file():
            exchange, wanted = self._exchange, self._wanted()
            in_vain = not self._take(calls) and bool(calls and wanted)
            exchange.idle = exchange.idle + exchange.awaited if in_vain else 0
            stuck, exchange.awaited = exchange.awaited and exchange.idle >= _IDLE_ROUNDS, False
        if stuck:
            raise ValueError(
                f"For {exchange.idle} rounds, no point that was told has been one that was asked "
                f"for, so the search cannot go on. It waits for {wanted[0].tolist()}, and got "
                f"{calls[0][0].tolist()}. If that is the nearest that you can set, tell its loss "
                "with the point as ask() gave it. All that you told has been kept."
            )

    @property
    def done(self) -> bool:
        """True if the budget is spent, the target is met, or the loss has stopped changing."""
        return not self._wanted()

    @property
    def result(self) -> Result:
        """The `Result`, as `minimize` returns it.

        Until the search is `done`, it is the best so far, with no `reason`.
        """
        if self._result is None:
            self._pending = None
        self._wanted()
        assert self._result is not None
        measured = (b for a, b in self._exchange.rounded[::-1] if torch.equal(a, self._result.x))
        return replace(self._result, x=next(measured, self._result.x).clone())

    def state_dict(self) -> dict[str, Any]:
        """Return a snapshot in tensors and plain values, loadable with `weights_only=True`."""
        header = {"ask_tell": _FORMAT, "problem": self._search.problem()}
        return copy.deepcopy(header | self._saved())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict()` of a search with the same `x0` and `bounds`."""
        if not isinstance(state_dict, dict) or "ask_tell" not in state_dict:
            raise ValueError("This is not a state of AskTell. Pass the result of its state_dict().")
        if state_dict["ask_tell"] != _FORMAT:
            raise ValueError(f"The state has format {state_dict['ask_tell']!r}. Upgrade torch_zo.")
        if name := journal.difference(self._search.problem(), state_dict["problem"]):
            raise ValueError(
                f"The state is of a search with another {name}. Construct it as it was."
            )
        with self._in_step_with_file():
            self._resume(copy.deepcopy(state_dict))

    def _saved(self) -> dict[str, Any]:
        return vars(self._exchange) | self._search.saved()

    def _resume(self, saved: dict[str, Any]) -> None:
        search = self._search
        search.resume(saved)
        known = {name: saved[name] for name in vars(self._exchange) if name in saved}
        self._exchange, self._pending = _Exchange(**{"asked": search.has_begun(), **known}), None
        device = search.start.device
        self._exchange.rounded = [(a.to(device), b.to(device)) for a, b in self._exchange.rounded]

    @contextmanager
    def _in_step_with_file(self) -> Iterator[None]:
        """Take in what other processes have told, and save the block's changes for them."""
        if self._journal is None:
            yield
            return
        with self._journal.locked(_WAIT):
            saved = self._journal.read()
            if saved is not None and saved.get("version") != self._version:
                self._resume(saved)
            self._version = ""  # If the block or the write fails, the file is read again.
            yield
            self._journal.write(self._saved() | {"version": (version := uuid.uuid4().hex)})
            self._version = version

    def _take(self, calls: list[Call]) -> bool:
        """Returns whether any of them answered an open point."""
        search, exchange, waiting = self._search, self._exchange, [*self._wanted()]
        # A state that was saved before its `ask` does not know that points were handed out.
        asked = exchange.asked or all(
            answers.match(point, waiting, self._scales) is not None for point, *_ in calls
        )
        answered, strays = list[Call](), list[Any]()
        for point, loss, dtype in calls:
            if (index := answers.match(point, waiting if asked else [], self._scales)) is None:
                strays.append((point, loss, dtype))
                continue
            answered.append((wanted := waiting.pop(index), loss, dtype))
            if not torch.equal(wanted, point):
                exchange.rounded.append((wanted, point))
        search.rewind()
        at_start = not (asked or search.state.queries)
        search.ledger.recorded += answered
        self._pending, self._result = waiting if waiting and not strays else None, None
        search.adopt(strays, move=at_start)
        return bool(answered)

    def _wanted(self) -> list[Tensor]:
        """Run the search as far as the losses told so far allow."""
        search = self._search
        if self._pending is None:
            search.rewind()
            try:
                self._result, self._pending = loop.conclude(search, loop.run(search)), []
            except Pending as pending:
                self._result = replace(loop.conclude(search, "interrupted"), reason="")
                self._pending = pending.points
            if self._bar is not None:
                loop.show(self._bar, self._result)
        return self._pending

    def _calls(self, points: Any, losses: Any) -> list[Call]:
        start = self._search.start
        stack = tensor_of(points).detach().to(start.dtype).to(start.device)
        stack = stack[None] if stack.shape == start.shape else stack
        if not isinstance(losses, list | tuple):
            losses = [None] if losses is None else as_tensor(losses).detach().flatten().unbind()
        fitting = stack.shape[1:] == start.shape or not stack.numel()
        if not (fitting and stack.isfinite().all() and len(stack) == len(losses)):
            raise ValueError(
                f"tell needs finite points of shape {tuple(start.shape)}, stacked, and a loss for "
                f"each; got shape {tuple(stack.shape)} and {len(losses)} losses. Nothing was taken."
            )
        values = [loss_of(math.nan if loss is None else loss) for loss in losses]
        return [(point.clone(), *value) for point, value in zip(stack, values)]
