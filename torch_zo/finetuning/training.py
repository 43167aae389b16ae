"""The training loop, and the state that resumes it."""

import time
from collections.abc import Callable
from typing import Any

from torch import Tensor
from tqdm import tqdm

from ..optimizers.harp import HARP
from ..optimizers.layer_harp import LayerHARP
from ..optimizers.zosgd import ZOSGD
from .task import Examples, Task, batch_at

_SECONDS_BETWEEN_SAVES = 60
# The loss that is shown averages about this many steps.
_SMOOTHING = 20


class Training:
    """One run. A batch depends only on the seed and on the number of its step."""

    def __init__(
        self, task: Task, examples: Examples, optimizer: str, batch_size: int, seed: int
    ) -> None:
        self._task, self._examples, self._size, self._seed = task, examples, batch_size, seed
        self._named = dict(task.model.named_parameters())
        self._step, self._changed = 0, set[str]()
        if optimizer == "LayerHARP":
            self._opt: HARP | LayerHARP | ZOSGD = LayerHARP(task.model)
        else:
            self._opt = {"HARP": HARP, "ZOSGD": ZOSGD}[optimizer](task.model.parameters())

    @property
    def forwards(self) -> int:
        """Made so far, by earlier runs too."""
        return self._opt.queries

    def run(self, forwards: int, save: Callable[[], None]) -> None:
        """Until so many forwards are spent. It calls `save` now and then, and however it ends."""
        saved_at, shown, first = time.monotonic(), 0.0, self._step
        with tqdm(total=forwards, initial=min(self.forwards, forwards), unit="forward") as bar:
            try:
                while self.forwards < forwards:
                    loss = self._take_step()
                    shown += (loss - shown) / min(self._step - first, _SMOOTHING)
                    bar.set_postfix(loss=f"{shown:.3f}", refresh=False)
                    bar.update(min(self.forwards, forwards) - bar.n)
                    if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                        save()
                        saved_at = time.monotonic()
            finally:
                save()

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any], int]:
        """The weights that have changed, the optimizer's state, and the number of steps."""
        self._note_changes()
        weights = {name: p.detach() for name, p in self._named.items() if name in self._changed}
        return weights, self._opt.state_dict(), self._step

    def restore(self, weights: dict[str, Tensor], optimizer: dict[str, Any], step: int) -> None:
        """From what `state` gave."""
        if unknown := self._task.model.load_state_dict(weights, strict=False).unexpected_keys:
            raise ValueError(f"The model has no {unknown[0]}.")
        self._opt.load_state_dict(optimizer)
        self._step, self._changed = step, set(weights)

    def _take_step(self) -> float:
        """Returns the mean loss of the labels."""
        batch = batch_at(self._examples, self._step, self._size, self._seed, self._task.stratified)
        closure = self._task.closure(batch, "none" if isinstance(self._opt, LayerHARP) else "mean")
        means = []

        def watched() -> Tensor:
            losses = closure()
            means.append(losses.sum() / losses.count_nonzero().clamp(min=1))
            return losses

        self._opt.step(watched)
        self._step += 1
        self._note_changes()
        return float(means[0].nan_to_num(0, 0, 0))

    def _note_changes(self) -> None:
        """LayerHARP may turn to other layers during a run."""
        unchanged = self._opt.left_alone if isinstance(self._opt, LayerHARP) else ()
        self._changed |= {name for name, p in self._named.items() if p.requires_grad} - {*unchanged}
