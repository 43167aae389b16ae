"""The state of torch's generators, which the probes of a step share."""

import torch


class RandomState:
    """That of the CPU and of these accelerators, as of now."""

    def __init__(self, devices: list[torch.device]) -> None:
        self._host = torch.default_generator.get_state()
        self._devices = [(d, torch.get_device_module(d).get_rng_state(d)) for d in devices]

    def restore(self) -> None:
        """Put the generators back."""
        torch.default_generator.set_state(self._host)
        for device, state in self._devices:
            torch.get_device_module(device).set_rng_state(state, device)
