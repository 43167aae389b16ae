"""The state of torch's generators, which the probes of a step share."""

import zlib
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

_CPU = torch.device("cpu")
_MPS = torch.backends.mps.is_available()
# The kinds of device that torch starts on their first use.
_LAZY = {"cuda": torch.cuda, **({"xpu": torch.xpu} if torch.version.xpu else {})}


class Bookmark:
    """The generators as they are now: the CPU's, those of `devices`, and any others in use.

    A closure may draw on a device that holds no trainable parameter, as with a `device_map`.
    """

    def __init__(self, devices: Sequence[torch.device]) -> None:
        self._host = torch.default_generator.get_state()
        self._states: dict[torch.device, Tensor] = {}
        for device in (*devices, *_in_use()):
            self._states[device] = _state(device)

    def rewind(self) -> None:
        """Put the generators back as they were."""
        torch.default_generator.set_state(self._host)
        self.rewind_devices()

    def rewind_devices(self) -> None:
        """Rewind the devices' generators, which makes cuDNN's RNNs seed their dropout anew.

        So a call that is to be repeated must begin with it too.
        """
        for device, state in self._states.items():
            torch.get_device_module(device).set_rng_state(state, device)

    def add_latecomers(self) -> None:
        """Add the devices that were first used since.

        They had drawn nothing, so they stood at their seeds.
        """
        for device in _in_use():
            if device not in self._states:
                generator = Generator(device).set_state(_state(device))
                self._states[device] = generator.manual_seed(generator.initial_seed()).get_state()

    def fingerprint(self) -> int:
        """Return a digest of the generators that have drawn since, or zero if none has."""
        self.add_latecomers()
        marked = {_CPU: self._host, **self._states}
        moved = [now for d, then in marked.items() if not torch.equal(now := _state(d), then)]
        return zlib.crc32(b"".join(bytes(state.tolist()) for state in moved))


def _state(device: torch.device) -> Tensor:
    if device == _CPU:
        return torch.default_generator.get_state()
    return torch.get_device_module(device).get_rng_state(device)


def _in_use() -> list[torch.device]:
    """List every device of each kind that this process has started. Asking starts none."""
    found = [torch.device("mps", 0)] if _MPS else []
    for kind, module in _LAZY.items():
        if module.is_initialized():
            found += [torch.device(kind, index) for index in range(module.device_count())]
    return found
