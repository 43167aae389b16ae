"""Ranks that share directions and exchange only losses."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..perturb import shards
from ..perturb.space import Space

Measure = Callable[[Sequence[Any]], list[float]]


class Ranks:
    """A process group whose members take every decision from the same numbers."""

    def __init__(self, group: Any, params: list[Tensor]) -> None:
        ready = dist.is_available() and dist.is_initialized()
        if not ready or not isinstance(group, dist.ProcessGroup):
            raise ValueError(
                "process_group must be a group that this rank belongs to. Call "
                "torch.distributed.init_process_group(), then pass torch.distributed.group.WORLD."
            )
        self.group, self.rank, self.world = group, dist.get_rank(group), dist.get_world_size(group)
        self._kinds = [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]
        self._params = params

    @property
    def reaches_parameters(self) -> bool:
        """False if the group serves only an accelerator, and no parameter is on one yet."""
        return "cpu" in self._kinds or any(p.device.type in self._kinds for p in self._params)

    @property
    def device(self) -> torch.device:
        """The device on which the ranks exchange numbers."""
        if "cpu" in self._kinds:
            return torch.device("cpu")
        own = (p.device for p in self._params if p.device.type in self._kinds)
        kind = self._kinds[0]
        return next(own, None) or torch.device(kind, torch.get_device_module(kind).current_device())

    @classmethod
    def of(cls, group: Any, space: Space, parallel: str) -> "Ranks | None":
        """Return the ranks of `group`, if there is one.

        Sharded parameters imply the world's group.
        """
        if space.sharded:
            if parallel != "data":
                raise ValueError("Sharded ranks run each forward together; use parallel='data'.")
            group = dist.group.WORLD if group is None else group
        return None if group is None else cls(group, space.params)

    def agree(self, seed: int, params: list[Tensor]) -> int:
        """Give all ranks the first rank's replicated weights, as DDP does, and return its seed."""
        device, source = self.device, dist.get_global_rank(self.group, 0)
        shared = torch.tensor(seed, device=device)
        dist.broadcast(shared, source, self.group)
        with torch.no_grad():
            for p in params:
                if _is_replicated(p) and p.numel():
                    weights = p.detach().to(device).contiguous()
                    dist.broadcast(weights.view(-1).view(torch.uint8), source, self.group)
                    p.copy_(weights)
        return int(shared)

    def total(self, numbers: list[float]) -> list[float]:
        """Return elementwise sums over the ranks."""
        sums = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        dist.all_reduce(sums, group=self.group)
        return sums.tolist()

    def average(self, measure: Measure, moves: Sequence[Any], chunk: int) -> list[float]:
        """Measure every move on each rank's own data, and return the means.

        Ranks meet after each closure call, so none enters a collective inside the next call
        while another is reporting an error.
        """
        losses = []
        for at in range(0, len(moves), chunk):
            some = moves[at : at + chunk]
            losses += self._exchange(len(some), measure, some)
        return [loss / self.world for loss in losses]

    def divide(
        self, measure: Measure, moves: Sequence[Any], drawn: Callable[[], int]
    ) -> list[float]:
        """Let each rank measure a share of the moves on the same data, and return all the losses.

        `drawn` gives a 32-bit fingerprint of the random numbers that the ranks must share.
        """
        count = len(moves)
        first, last = (-(-count * r // self.world) for r in (self.rank, self.rank + 1))

        def share(moves: Sequence[Any]) -> list[float]:
            # A rank without a share still runs the closure, to keep its random state in step.
            measured = measure(moves[first:last] or moves[:1])[: last - first]
            mark = float(drawn() >> 12)
            return [0.0] * first + measured + [0.0] * (count - last) + [mark, mark * mark]

        *losses, marks, squares = self._exchange(count + 2, share, moves)
        if marks * marks != squares * self.world:
            raise RuntimeError(
                "The closure draws random numbers and the ranks' generators differ, so their "
                "probes are not comparable. Call torch.manual_seed with one seed on every rank, "
                "or pass common_random=False."
            )
        return losses

    def gather(self, measure: Callable[[], Tensor]) -> Tensor:
        """Return the rows that `measure` returns on each rank, in the order of the ranks."""
        own: list[Tensor] = []

        def counted(_: Any) -> list[float]:
            own.append(measure())
            return [float(len(own[0]) * (rank == self.rank)) for rank in range(self.world)]

        counts = [int(count) for count in self._exchange(self.world, counted, ())]
        padded = own[0].new_zeros((max(counts), *own[0].shape[1:]), device=self.device)
        padded[: len(own[0])] = own[0]
        parts = [torch.empty_like(padded) for _ in counts]
        dist.all_gather(parts, padded, self.group)
        return torch.cat([part[:count] for part, count in zip(parts, counts)]).to(own[0].device)

    def start(self, count: int) -> int:
        """Return where this rank's `count` rows begin among those gathered."""
        return int(
            self.total([float(count * (r > self.rank)) for r in range(self.world)])[self.rank]
        )

    def _exchange(self, count: int, measure: Measure, moves: Sequence[Any]) -> list[float]:
        try:
            numbers = measure(moves)
        except BaseException:
            self.total([0.0] * count + [1.0])
            raise
        *sums, failures = self.total([*numbers, 0.0])
        if failures:
            raise RuntimeError(
                f"The closure failed on {failures:.0f} other rank(s); see their tracebacks. "
                "No rank applied the step."
            )
        return sums


def _is_replicated(p: Tensor) -> bool:
    """True if all ranks should get this parameter.

    A quantized subclass has scales that would not follow.
    """
    if p.requires_grad:
        return not shards.is_sharded(p)
    packed = not p.is_floating_point() and type(p) not in (Tensor, torch.nn.Parameter)
    wrapped = hasattr(p, "__tensor_flatten__") or hasattr(p, "quant_state")
    return not (packed or wrapped or p.is_meta) and p.layout == torch.strided


@contextmanager
def resharding() -> Iterator[None]:
    """Make FSDP2 modules gather their weights afresh, and drop them afterwards.

    The root module keeps its gathered weights until a backward pass. There is none here, so it
    would not see the next probe.
    """
    fsdp = sys.modules.get("torch.distributed.fsdp")
    seen: list[Any] = []

    def refresh(module: Any, inputs: Any) -> None:
        if fsdp is not None and isinstance(module, fsdp.FSDPModule):
            module.reshard()
            seen.append(module)

    try:
        with torch.nn.modules.module.register_module_forward_pre_hook(refresh):
            yield
    finally:
        for module in seen:
            module.reshard()
