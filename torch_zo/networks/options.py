"""The keywords of LayerHARP, checked and typed."""

from dataclasses import dataclass
from typing import Any, TypedDict

from ..core.state.options import Options, keyword


class Layered(TypedDict, total=False):
    """The shared keywords that LayerHARP takes; see docs/reference.md."""

    samples: int | None
    seed: int | None
    bounds: tuple[Any, Any] | None
    common_random: bool
    maximize: bool
    lr_decay: float
    lr_offset: float
    eps_decay: float
    process_group: Any
    engine: str


@dataclass(frozen=True)
class LayerOptions(Options):
    """The options of LayerHARP. `layers` names those picked at construction."""

    layers: tuple[str, ...] = keyword((), lambda name, names: tuple(names))

    def defining(self, size: int) -> dict[str, Any]:
        return {"layers": list(self.layers)}
