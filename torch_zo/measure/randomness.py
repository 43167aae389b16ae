"""The state of torch's generators, which the probes of a step share."""

from collections.abc import Callable
from functools import partial

import torch

Rewind = Callable[[], object]


def bookmark(devices: list[torch.device]) -> Rewind:
    """A function that puts the generators of the CPU and these accelerators back to now."""
    host = partial(torch.default_generator.set_state, torch.default_generator.get_state())
    if not devices:
        return host
    states = [(device, torch.get_device_module(device).get_rng_state(device)) for device in devices]

    def rewind() -> None:
        host()
        for device, state in states:
            torch.get_device_module(device).set_rng_state(state, device)

    return rewind
