"""Everything that one step of a method can see."""

from dataclasses import dataclass
from typing import Any

from .directions import Directions
from .perturb.dense import DenseSpace
from .perturb.space import Space
from .probing import Prober


@dataclass(slots=True)
class Step:
    """`run` is a shallow copy of the optimizer's state, kept only if the step succeeds.

    So a method replaces its entries, and never changes one in place.
    """

    probe: Prober
    space: Space
    run: dict[str, Any]
    groups: list[dict[str, Any]]
    options: dict[str, Any]
    directions: Directions

    @property
    def dense(self) -> DenseSpace:
        """The space, for methods that work on one flat vector."""
        assert isinstance(self.space, DenseSpace)
        return self.space

    def calibrates(self, key: str) -> bool:
        """Whether any group left its "lr" or "eps" to the optimizer."""
        flag = "auto_" + key
        return any([group[flag] for group in self.groups])  # noqa: C419 (faster than a generator)

    def rates(self, calibrated: float, elapsed: int | None = None) -> list[float]:
        """Each group's gain a/(k+1+A)^α. A calibrated gain starts at its full size."""
        decay, offset = self.options["lr_decay"], self.options["lr_offset"]
        given = (self.run["steps"] + 1 + offset) ** -decay
        elapsed = self.run["steps"] if elapsed is None else elapsed
        calibrated *= self.run["caution"] * (1 + elapsed / (1 + offset)) ** -decay
        rates = [float(g["lr"]) * (calibrated if g["auto_lr"] else given) for g in self.groups]
        self.run["lr"] = tuple(rates)
        # Losses carry the first group's sign; a group of the other kind climbs them.
        first = self.groups[0]["maximize"]
        return [r if g["maximize"] == first else -r for r, g in zip(rates, self.groups)]

    def sizes(self, calibrated: float, least: float = 0.0) -> tuple[float, list[float]]:
        """The differencing size c/(k+1)^γ, and each group's size as a share of it.

        Decay stops at `least`, below which the dtype cannot take differences.
        """
        decay = (self.run["steps"] + 1) ** -self.options["eps_decay"]
        calibrated *= self.run["caution"]
        sizes = [float(g["eps"]) * (calibrated if g["auto_eps"] else 1.0) for g in self.groups]
        if decay != 1:
            sizes = [max(size * decay, min(size, least)) for size in sizes]
        self.run["eps"] = tuple(sizes)
        size = max(sizes)
        return size, [each / size for each in sizes]
