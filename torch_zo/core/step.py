"""Everything that one step of an engine can see."""

from collections.abc import Callable

from torch import Tensor

from ..directions import Directions
from .perturb.dense import DenseSpace
from .probing.prober import Prober
from .state.groups import Group, settle_sign
from .state.run import Run

# A differencing size, and each group's size as a share of it.
Sizes = tuple[float, list[float]]
Buffers = Callable[[], list[Tensor | None]]


class Step:
    """What an engine reads and writes while it takes one step.

    Attributes:
        run: A draft of the counters, which is kept only if the step succeeds.
        auto_lr, auto_eps: True if any group has left that gain to calibration.
        reason: Why `run.algorithm` takes the step, for the log.
        first: The number of the step from which the gain sequences count their k.
        comparable: False if this loss says nothing about progress, as a policy gradient's.
        draws, finite_samples: The counts that all of this step's `Sampler`s share.
        momentum_buffers: A function that gives each trainable parameter's buffer, or None.
    """

    def __init__(
        self,
        probe: Prober,
        run: Run,
        groups: list[Group],
        directions: Directions,
        momentum_buffers: Buffers,
    ) -> None:
        self.probe, self.run, self.groups, self.directions = probe, run, groups, directions
        self.space, self.options = probe.space, probe.options
        self.momentum_buffers = momentum_buffers
        self.auto_lr = self.auto_eps = False
        self.first, self.reason, self.comparable = 0, "", True
        self.draws = self.finite_samples = 0
        for group in groups:
            if not (group["lr"] >= 0 and group["eps"] > 0):
                settle_sign(group)
            self.auto_lr |= group["auto_lr"]
            self.auto_eps |= group["auto_eps"]
        probe.tolerant = self.auto_lr or self.auto_eps

    @property
    def dense(self) -> DenseSpace:
        """The space, for engines that work on one flat vector."""
        assert isinstance(self.space, DenseSpace)
        return self.space

    def rates(self, calibrated: float, elapsed: float | None = None) -> list[float]:
        """Return each group's gain a/(k+1+A)^α. A calibrated gain starts at its full size."""
        run, decay, given = self.run, self.options.lr_decay, 1.0
        calibrated *= run.backoff
        if decay:
            start, k = 1 + self.options.lr_offset, run.steps - self.first
            given = (start + k) ** -decay
            calibrated *= (1 + (k if elapsed is None else elapsed) / start) ** -decay
        # Losses carry the first group's sign; a group of the other kind climbs them.
        rates, first = [], self.groups[0]["maximize"]
        for group in self.groups:
            rate = float(group["lr"]) * (calibrated if group["auto_lr"] else given)
            rates.append(rate if group["maximize"] == first else -rate)
        run.lr = tuple(map(abs, rates))
        return rates

    def sizes(self, calibrated: float, least: float = 0.0) -> Sizes:
        """Return the differencing size c/(k+1)^γ, and each group's size as a share of it.

        Decay stops at `least`, below which the dtype cannot take differences.
        """
        run, decay, sizes = self.run, self.options.eps_decay, []
        for group in self.groups:
            size = float(group["eps"]) * (calibrated * run.backoff if group["auto_eps"] else 1.0)
            if decay:
                size = max(size / (run.steps - self.first + 1) ** decay, min(size, least))
            sizes.append(size)
        run.eps = tuple(sizes)
        if len(sizes) == 1:
            return sizes[0], [1.0]
        size = max(sizes)
        return size, [each / size for each in sizes]
