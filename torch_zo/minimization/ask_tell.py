"""`AskTell`: the search of `minimize`, for a caller who makes the calls.

An engine's step calls its closure, and cannot pause. But a step that fails leaves no trace, and
depends only on its losses. So a step that needs new ones is abandoned, and taken again from the
record once they are there.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..measure.closures import as_tensor
from . import arguments, building, journal, loop
from .callers import Pending, by_asking
from .function import Function, loss_of
from .ledger import Call
from .state import Result

_FORMAT = 1
# Chosen: a point answers one that was asked for if no element is further off than this share of its
# size, which allows for float32 or six printed digits.
_ROUNDED = 1e-5
_FOR_MINIMIZE = "callback", "executor", "constraints", "constraint_tol"


class AskTell:
    """Proposes points, and takes their losses whenever and in whatever order they arrive.

    Args:
        x0: As in `minimize`.
        batch_size: The points that you can evaluate at once. `ask` gives at most so many, and the
            search fills its rounds to that. By default it gives those that it needs next.
        checkpoint: A file that is written after each `tell`. If it exists, the search goes on.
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
        x, self._batch_size = arguments.start_of(x0), batch_size
        self._search = building.build(
            Function(float), by_asking, x, True, batch_size=batch_size, **keywords
        )
        self._pending: list[Tensor] | None = None  # None while the search has answers to take in
        self._result: Result | None = None
        self._bar = loop.progress_bar(self._search) if progress else None
        self._journal = None if checkpoint is None else journal.attach(checkpoint, self._search)
        # Whether any point was handed out, as it may have been by an earlier process.
        self._asked = self._search.has_begun()

    def ask(self) -> Tensor:
        """The points whose losses are wanted, stacked; none once it is `done`.

        A point is given again until it is told, so a lost answer does no harm.
        """
        points, self._asked = self._wanted()[: self._batch_size], True
        return torch.stack(points) if points else self._search.start[None][:0]

    def tell(self, points: Any, losses: Any) -> None:
        """Take the losses of a stack of points, or of one. NaN or None marks a failed call.

        Points that were evaluated before the first `ask` cost no budget. The search starts from the
        best of them.
        """
        calls, search = self._calls(points, losses), self._search
        waiting, strays = [*self._wanted()], []
        answers: list[Call] = []
        for point, loss, dtype in calls:
            if (index := _match(point, waiting if self._asked else [])) is None:
                strays.append((point, loss, dtype))
            else:
                answers.append((waiting.pop(index), loss, dtype))
        search.rewind()
        search.ledger.recorded += answers
        self._pending, self._result = waiting if waiting and not strays else None, None
        search.adopt(strays, move=not self._asked)
        if self._journal is not None:
            self._journal.write(search.saved())
        if strays and self._asked:
            checks.warn(
                "tell() got a point that ask() is not waiting for. It is kept, and may be the "
                "result, but it answers no other. Tell each point once, as it was given."
            )

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target is met, or the loss has stopped changing."""
        return not self._wanted()

    @property
    def result(self) -> Result:
        """As `minimize` returns it. Until it is `done`, the best so far, with no `reason`."""
        if self._result is None:
            self._pending = None
        self._wanted()
        assert self._result is not None
        return self._result

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in tensors and plain values, loadable with `weights_only=True`."""
        header = {"ask_tell": _FORMAT, "problem": self._search.problem(), "asked": self._asked}
        return copy.deepcopy(header | self._search.saved())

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
        self._search.resume(copy.deepcopy(state_dict))
        self._asked, self._pending = state_dict["asked"], None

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

    def _calls(self, points: Any, losses: Any) -> list[tuple[Tensor, float, torch.dtype]]:
        start = self._search.start
        if isinstance(points, list | tuple):
            points = [each.tolist() if hasattr(each, "tolist") else each for each in points]
        stack = torch.as_tensor(points, dtype=start.dtype, device=start.device).detach()
        stack = stack[None] if stack.shape == start.shape else stack
        if not isinstance(losses, list | tuple):
            losses = [None] if losses is None else as_tensor(losses).detach().flatten().unbind()
        fitting = stack.shape[1:] == start.shape or not stack.numel()
        if not (fitting and stack.isfinite().all() and len(stack) == len(losses)):
            raise ValueError(
                f"tell needs finite points of shape {tuple(start.shape)}, stacked, and a loss for "
                f"each; got shape {tuple(stack.shape)} and {len(losses)} losses. Nothing was taken."
            )
        answers = [loss_of(math.nan if loss is None else loss) for loss in losses]
        return [(point.clone(), *answer) for point, answer in zip(stack, answers)]


def _match(point: Tensor, waiting: list[Tensor]) -> int | None:
    """The index of the nearest of those that `point` may have been rounded from."""
    if not waiting:
        return None
    rows = torch.stack(waiting).reshape(len(waiting), -1)
    gap, index = (rows - point.flatten()).abs().amax(1).min(0)
    return int(index) if gap <= _ROUNDED * rows.abs().max() else None
