"""All passes of one step. They see the same batch, and record the same items."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...core.probing.prober import NonFiniteLoss
from ...core.probing.randomness import Bookmark
from ..kinds import Layer
from ..rows import RowProber
from ..shortcut import Shortcut
from .captures import Capture, Recorder
from .items import Shape
from .passes import Obstacle
from .scoring import LOSSES, Limits, Scoring
from .tracing import HEAD, Probe, Repeating, Trace

# Chosen: skipping modules may change the head's input by this share. Some kernels do not repeat.
_SKIPPING_ERROR = 1e-2


class Scores(NamedTuple):
    """What the losses tell, with a row for each item of all ranks."""

    weights: Tensor
    residuals: Tensor  # ‖softmax − one-hot‖
    inputs: Tensor  # the unweighted loss's gradient at the head's input
    outputs: Tensor  # that gradient at the head's output, if it was asked for


class Batch:
    """Takes a step's passes: `score` first, and then any number of `trace`.

    Of the `skippable` modules, those that run before any change run only in the first.
    """

    scores: Scores
    clean: Trace  # what the first pass recorded
    missing: list[Capture]  # what it had no room for
    has_context: bool  # see `Pass`

    def __init__(
        self,
        probe: RowProber,
        head_shape: Shape,
        limits: Limits,
        skippable: Sequence[nn.Module] = (),
    ) -> None:
        self.probe, self._head_shape, self._limits = probe, head_shape, limits
        self._shortcut = Shortcut(skippable, math.inf, probe.space.accelerators)

    def score(
        self, captures: Sequence[Capture], output_errors: bool = False, others: Sequence[Layer] = ()
    ) -> Obstacle | None:
        """Take the clean pass. Later passes may change the captured layers, and the `others`."""
        probe, roomy = self.probe, self._limits.roomy
        scoring = Scoring(probe, self._head_shape, self._limits, self._shortcut, output_errors)
        with ExitStack() as stack:
            self._shortcut.record(stack)
            for layer in others:
                scoring.watch(stack, layer, lambda x, y: self._shortcut.close())
            scoring.record(
                stack, [Recorder(c, True, scoring.padding, None, roomy) for c in captures]
            )
            if obstacle := scoring.run(stack):
                return obstacle
        self._after = Bookmark(probe.space.accelerators)
        self.has_context = any(probe.total([float(scoring.has_context)]))
        if any(probe.total([float(not scoring.complete)])):
            scoring.give_up()
        self._items, self._losses, table = scoring.items(), scoring.losses, scoring.table
        self.missing = [each for each in captures if each.layer.name not in scoring.recorders]
        count = len(table[LOSSES, "weights"])
        start = probe.ranks.start(count) if probe.ranks else 0
        self._own = slice(start, start + count)
        losses = {key: table.pop((name, key)) for name, key in list(table) if name == LOSSES}
        weights, residuals, *errors = (
            probe.gather_rows(losses[field]).to(probe.space.dtype) for field in Scores._fields
        )
        self.scores = Scores(weights.flatten(), residuals.flatten(), *errors)
        self.clean = Trace.of(probe, table, scoring.sizes)
        return None

    def own(self, rows: Tensor) -> Tensor:
        """Return this rank's rows, of one for each item of all ranks."""
        return rows[self._own]

    def trace(
        self,
        captures: Sequence[Capture],
        change: Probe | None = None,
        entrances: Sequence[Capture] = (),
        to_head: bool = False,
    ) -> Trace | Obstacle:
        """Take another pass. Of the blocks in `entrances` it records only the inputs."""
        repeating = Repeating(self.probe, self._head_shape, self._items, to_head)
        if obstacle := self._repeat(repeating, captures, change, entrances):
            return obstacle
        if not to_head:  # The pass had no loss to check.
            self._check([each.sum(dtype=torch.float32) for each in repeating.table.values()])
        return Trace.of(self.probe, repeating.table, repeating.sizes)

    def trial(self, change: Probe) -> tuple[float, float] | Obstacle:
        """Return how much worse the losses are with this change, and their size then, as sums."""
        repeating = Repeating(self.probe, self._head_shape, self._items, True)
        if obstacle := self._repeat(repeating, (), change, ()):
            return obstacle
        before, after = (
            torch.cat([x.flatten().cpu() for x in each]).double()
            for each in (self._losses, repeating.losses)
        )
        rise, size = self.probe.total([float(after.sum() - before.sum()), float(after.abs().sum())])
        return self.probe.sign * rise, size

    def _repeat(
        self,
        repeating: Repeating,
        captures: Sequence[Capture],
        change: Probe | None,
        entrances: Sequence[Capture],
    ) -> Obstacle | None:
        recorders = [
            Recorder(capture, whole, repeating.padding, self._items, self._limits.roomy)
            for whole, some in ((True, captures), (False, entrances))
            for capture in some
        ]
        with ExitStack() as stack:
            self._shortcut.replay(stack)
            repeating.record(stack, recorders)
            if change is not None:
                change.watch(stack, repeating)
            obstacle = repeating.run(stack)
        if self.probe.options.common_random:
            self._after.rewind()  # A pass that stops early would leave random numbers to repeat.
        return obstacle

    def skipping_is_exact(self) -> bool:
        """True if skipping modules leaves the head's input as it was. If not, stop skipping.

        It takes one query, if there is any module to skip.
        """
        if any(self.probe.total([float(bool(self._shortcut))])) and self._repeats():
            return True
        self._shortcut = Shortcut((), 0, [])
        return False

    def _repeats(self) -> bool:
        found = self.probe.unless_it_keeps_failing(lambda: self.trace([], to_head=True))
        if not isinstance(found, Trace):
            return False
        first, second = (each.inputs[HEAD].float() for each in (self.clean, found))
        return bool((first - second).norm() <= _SKIPPING_ERROR * first.norm())

    def _check(self, sums: list[Tensor]) -> None:
        total = float(torch.stack([each.to(self.probe.space.device) for each in sums]).sum())
        if any(self.probe.total([float(not math.isfinite(total))])):
            raise NonFiniteLoss(math.nan)
