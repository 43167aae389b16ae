"""The probe that measures a Jacobian: random signs on all of one layer's outputs."""

from contextlib import ExitStack
from functools import partial

from torch import Tensor

from ...directions import noise
from .captures import Capture
from .tracing import Probe, Repeating


class Shift(Probe):
    """Adds `size` times the signs that `sample` numbers. Pooled tokens share their row's."""

    def __init__(self, capture: Capture, size: float, sample: int = 0) -> None:
        self._capture, self._size, self._sample = capture, size, sample

    def watch(self, stack: ExitStack, repeating: Repeating) -> None:
        kept = repeating.measured.setdefault((self._capture.layer.name, "signs"), [])
        repeating.watch(stack, self._capture.layer, partial(self._shift, repeating, kept))

    def _shift(self, repeating: Repeating, kept: list[Tensor], x: Tensor, y: Tensor) -> Tensor:
        if not self._capture.layer.channels_first:
            return self._shifted(repeating, kept, y)
        return self._shifted(repeating, kept, y.flatten(2).mT).mT.reshape(y.shape)

    def _shifted(self, repeating: Repeating, kept: list[Tensor], y: Tensor) -> Tensor:
        probe, capture, call = repeating.probe, self._capture, len(kept)
        if call == len(repeating.items.heads):
            return y
        at = repeating.items.positions(call, capture.alignment, tuple(y.shape[:-1]))
        key = noise.fold(noise.fold(probe.space.key(self._sample), call), probe.rank)
        shares = capture.shares(y, repeating.padding)
        count = y.shape[:-1].numel() if shares is None else len(y)
        signs = noise.values(key, 0, count * y.shape[-1], None, y.device).view(count, -1)
        kept.append(signs[at.to(y.device)].to(probe.space.device, probe.space.dtype))
        shift = self._size * signs
        if shares is None:
            return (y + shift.view(y.shape)).to(y.dtype)
        return y.addcmul(shift.unsqueeze(1), (shares.unsqueeze(-1) > 0).to(shift)).to(y.dtype)
