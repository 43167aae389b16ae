"""Simulated devices: CPU memory that is labelled, and held to a device's rules."""

from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_zo.core.perturb import streamed
from torch_zo.core.probing import randomness
from torch_zo.directions import blurred, noise

CPU = torch.device("cpu")
RANDOM = {"rand", "randn", "rand_like", "randn_like", "dropout"}
# These take tensors of two devices.
CROSSING = {"copy_", "__set__", "_has_compatible_shallow_copy_type"}
INDEXING = {"__getitem__", "__setitem__"}
# MPS has no kernel for these in some of the torch versions that we support.
NOT_ON_MPS = {"put", "put_", "linalg_eigh", "linalg_qr", "linalg_pinv", "linalg_solve"}


def home(tensor):
    strided = tensor.layout == torch.strided
    return getattr(tensor.untyped_storage(), "simulated", CPU) if strided else CPU


def indexed(device):
    device = torch.device(device)
    return device if device.type == "cpu" else torch.device(device.type, device.index or 0)


def check_indexing(x, index, value=None):
    """Indices lie on the CPU or with x. Values lie with x, unless they are copied into a view."""
    indices = [t for t in tree_leaves(index) if isinstance(t, Tensor) and t.ndim]
    if any(home(t) not in (CPU, home(x)) for t in indices):
        raise RuntimeError("indices should be on the cpu or on the device of the indexed tensor")
    if indices and isinstance(value, Tensor) and value.ndim and home(value) != home(x):
        raise RuntimeError(f"index_put_ got tensors of several devices: {home(x), home(value)}")


class Devices(TorchFunctionMode):
    """The label is on the storage, so views inherit it."""

    def __init__(self):
        super().__init__()
        self.generators = defaultdict(lambda: torch.Generator().manual_seed(7))
        self.calls = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__" and func.__self__ is Tensor.device:
            return home(args[0])
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
        if name in ("to", "cpu"):
            device, result = self.moved(name, args, kwargs)
        else:
            if name in INDEXING:
                check_indexing(*args)
            device = self.destination(name, given, kwargs)
            if name == "as_tensor" and given and home(given[0]) != device:
                args = (given[0].clone(), *args[1:])
            with self.drawing_on(device if name in RANDOM else CPU):
                result = func(*args, **kwargs)
        if device != CPU:
            self.calls[name] += 1
            self.label(name, result, device, given)
        return result

    def moved(self, name, args, kwargs):
        x, copy = args[0], kwargs.pop("copy", False)
        device, dtype = (
            (CPU, None) if name == "cpu" else torch._C._nn._parse_to(*args[1:], **kwargs)[:2]
        )
        like = [each for each in args[1:] if isinstance(each, Tensor)]
        device = home(like[0]) if like else indexed(device or home(x))
        if dtype == torch.float64 and home(x).type == "mps":
            raise TypeError("MPS cannot convert to float64")
        return device, x.to(dtype or x.dtype, copy=copy or device != home(x))

    def destination(self, name, given, kwargs):
        if kwargs.get("device") is not None:
            device, kwargs["device"] = indexed(kwargs["device"]), "cpu"
            return device
        if given and (name in CROSSING | INDEXING or name.startswith("new_")):
            return home(given[0])
        devices = {home(t) for t in given if t.ndim or home(t) != CPU}
        in_place = name.endswith("_") and not name.endswith("__") and given
        if len(devices | ({home(given[0])} if in_place else set())) > 1:
            raise RuntimeError(f"{name} got tensors of several devices: {devices}")
        device = devices.pop() if devices else CPU
        if device != CPU and (name == "numpy" or (device.type == "mps" and name in NOT_ON_MPS)):
            raise NotImplementedError(f"{name} on {device}")
        return device

    def label(self, name, result, device, given):
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, Tensor):
                if device.type == "mps" and tensor.dtype == torch.float64:
                    raise TypeError(f"{name} made float64 on MPS")
                storage = tensor.untyped_storage()
                if name != "__get__" and not any(storage is t.untyped_storage() for t in given):
                    storage.simulated = device

    @contextmanager
    def drawing_on(self, device):
        if device == CPU:
            yield
            return
        with torch.random.fork_rng([]):
            torch.set_rng_state(self.generators[device].get_state())
            yield
            self.generators[device].set_state(torch.get_rng_state())


@contextmanager
def simulated(gpus=2):
    """Inside, "cuda" and "mps" are such devices. Triton cannot reach them, and is left out."""
    devices = Devices()
    module = SimpleNamespace(
        is_initialized=lambda: bool(devices.calls),
        device_count=lambda: gpus,
        current_device=lambda: 0,
        get_rng_state=lambda device: devices.generators[device].get_state(),
        set_rng_state=lambda state, device: devices.generators[device].set_state(state),
    )
    memory = SimpleNamespace(total_memory=2**34)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(torch, "get_device_module", lambda _: module))
        stack.enter_context(mock.patch.dict(randomness._LAZY, cuda=module))
        stack.enter_context(mock.patch.object(randomness, "Generator", lambda _: torch.Generator()))
        stack.enter_context(mock.patch("torch.cuda.get_device_properties", lambda _: memory))
        stack.enter_context(mock.patch.object(streamed, "triton_module", lambda: None))
        # What is cached for a device must not pass between a simulated one and a real one.
        for owner, name in (noise, "_sign_table"), (blurred, "_matrix"):
            stack.enter_context(mock.patch.object(owner, name, getattr(owner, name).__wrapped__))
        yield stack.enter_context(devices)
