"""The training loop, and the state that resumes it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn
from tqdm import tqdm

from .. import signals
from ..optimizers.harp import HARP
from ..optimizers.layer_harp import LayerHARP
from ..optimizers.zosgd import ZOSGD
from . import averaging
from .examples import Examples, batch_at
from .progress import START, Progress, gap_between_evaluations
from .task import Task

_SECONDS_BETWEEN_SAVES = 60
# The training loss that is shown averages this many steps.
_SMOOTHING = 20
Weights = dict[str, Tensor]
# With no budget given, a run takes this many epochs, within these numbers of forwards.
_EPOCHS, _FEWEST_FORWARDS, _MOST_FORWARDS = 3, 150, 2000


class Training:
    """One run. A batch depends only on the seed and on the number of its step."""

    def __init__(
        self,
        task: Task,
        examples: Examples,
        held_out: Examples,
        optimizer: str,
        batch_size: int,
        seed: int,
        first_loss: float,
        spent: int = 0,
    ) -> None:
        """`spent` counts the forwards that another optimizer made before this one."""
        self._spent = spent
        self._task, self._examples, self._held_out = task, examples, held_out
        self._size, self._seed = batch_size, seed
        self._gap = gap_between_evaluations(len(examples), len(held_out), batch_size)
        self._named, self._changed = dict(task.model.named_parameters()), set[str]()
        self.progress = Progress.starting_at(first_loss)
        if optimizer == "LayerHARP":
            self._opt: HARP | LayerHARP | ZOSGD = LayerHARP(task.model)
        else:
            self._opt = {"HARP": HARP, "ZOSGD": ZOSGD}[optimizer](task.model.parameters())
        # The other optimizers tune all weights, of which a second copy might not fit.
        self._averages = task.classifies and optimizer == "LayerHARP"

    @property
    def forwards(self) -> int:
        """The forward passes made so far, by earlier runs too."""
        return self._spent + self._opt.queries

    def run(self, budget: int | None, patience: int | None, save: Callable[[], None]) -> bool:
        """Train until the `budget` of forwards is spent, or until the run stalls.

        Returns True if it has stalled.

        It calls `save` at once, now and then, and however it ends.
        """
        saved_at, forwards = -math.inf, self._budget(budget)
        with tqdm(total=forwards, initial=min(self.forwards, forwards), unit="forward") as bar:
            try:
                while True:
                    if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                        _undisturbed(lambda _: save())
                        saved_at = time.monotonic()
                    if not self._step % self._gap or self.forwards >= forwards:
                        self._evaluate()
                    self._show(bar)
                    if self.forwards >= forwards or self.progress.has_stalled(self._gap, patience):
                        return self.forwards < forwards
                    _undisturbed(self._take_step)
                    bar.total = forwards = self._budget(budget)
            finally:
                _undisturbed(lambda _: save())

    def return_to_best(self) -> bool:
        """Give the model its best weights. False if that needs some of its starting ones too."""
        best = self.progress.best
        if possible := best.step != START and best.weights.keys() == self._changed:
            load_weights(self._task.model, best.weights)
        return possible

    def state(self) -> tuple[Weights, dict[str, Any], dict[str, Any]]:
        """Return the weights that have changed, the optimizer's state, and the progress."""
        return self._weights(), self._opt.state_dict(), self.progress.saved()

    def restore(
        self,
        weights: Weights,
        optimizer: dict[str, Any],
        progress: dict[str, Any] | None,
        same_held_out: bool,
    ) -> None:
        """Continue from what `state` gave.

        On other held-out examples, its models are judged anew.
        """
        saved = self.progress if progress is None else Progress.of(progress)
        if same_held_out:
            self.progress = saved
        else:
            best = saved.best
            self.progress = replace(saved, best=self.progress.best, held_out=self.progress.held_out)
            if best.step != START:
                load_weights(self._task.model, best.weights)
                loss = self._task.judge(self._held_out)
                self.progress = self.progress.after(*best[:2], loss, best.weights)
        load_weights(self._task.model, weights)
        self._opt.load_state_dict(optimizer)
        self._changed = set(weights)
        if not same_held_out:
            self._evaluate()

    @property
    def _step(self) -> int:
        """The optimizer's own count, which changes together with the weights."""
        return self._opt.steps + self._opt.skipped

    def _budget(self, given: int | None) -> int:
        """A step takes one forward or more, so the default grows until the epochs are done."""
        left = _EPOCHS * len(self._examples) // self._size - self._step
        usual = min(max(self.forwards + left, _FEWEST_FORWARDS), _MOST_FORWARDS)
        return usual if given is None else given

    def _take_step(self, must_stop: Callable[[], bool]) -> None:
        batch = batch_at(self._examples, self._step, self._size, self._seed, self._task.classifies)
        closure = self._task.closure(batch, "none" if isinstance(self._opt, LayerHARP) else "mean")
        means = []

        def watched() -> Tensor:
            if must_stop():  # A step that fails leaves no trace.
                raise KeyboardInterrupt
            losses = closure()
            means.append(losses.sum() / losses.count_nonzero().clamp(min=1))
            return losses

        self._opt.step(watched)
        self._note_changes()
        if self._averages and not self._step % averaging.GAP:
            count = self._step // averaging.GAP
            averaging.add_sample(self.progress.average, self._weights(), count)
        if math.isfinite(loss := float(means[0])):
            self.progress.training.append((self.forwards, loss))

    def _evaluate(self) -> None:
        """Judge the latest weights and their average, unless that has been done for this step."""
        if self.progress.held_out[-1][0] == self._step:
            return
        judge = partial(self._task.judge, self._held_out)
        loss, weights = judge(), self._weights()
        if average := self.progress.average:
            means = {name: average.get(name, w).to(w.dtype) for name, w in weights.items()}
            if (other := averaging.measured_with(means, self._task.model, judge)) < loss:
                loss, weights = other, means
        self.progress = self.progress.after(self._step, self.forwards, loss, weights)

    def _show(self, bar: Any) -> None:
        recent = [loss for _, loss in self.progress.training[-_SMOOTHING:]]
        shown = {"loss": f"{sum(recent) / len(recent):.3f}"} if recent else {}
        bar.set_postfix(shown | {"held_out": f"{self.progress.held_out[-1][2]:.3f}"}, False)
        bar.update(min(self.forwards, bar.total) - bar.n)

    def _weights(self) -> Weights:
        self._note_changes()
        return {name: p.detach() for name, p in self._named.items() if name in self._changed}

    def _note_changes(self) -> None:
        """Record which weights are tuned.

        LayerHARP chooses them in its first step, and may turn to others later.
        """
        if self._step:
            unchanged = self._opt.left_alone if isinstance(self._opt, LayerHARP) else ()
            self._changed |= {n for n, p in self._named.items() if p.requires_grad} - {*unchanged}


def load_weights(model: nn.Module, weights: Weights) -> None:
    """Overwrite the parameters of these names."""
    named = dict(model.named_parameters())
    for name, weight in weights.items():
        if name not in named or named[name].shape != weight.shape:
            raise ValueError(f"The model has no {name} of shape {tuple(weight.shape)}.")
        named[name].data.copy_(weight)


def _undisturbed(work: Callable[[Callable[[], bool]], None]) -> None:
    """Put off any signal until after the work, which can ask whether one is waiting."""
    with signals.deferred() as must_stop:
        work(must_stop)
    if must_stop():
        raise KeyboardInterrupt
