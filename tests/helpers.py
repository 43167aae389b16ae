import io
import os
import re

import pytest
import torch

import torch_zo as zo
from torch_zo.core.checkpoint import shared_part
from torch_zo.core.migrations import migrate
from torch_zo.directions import noise, registry

F64 = torch.float64


def vector(values, dtype=F64):
    return torch.as_tensor(values, dtype=dtype).clone().requires_grad_()


def rotated(eigenvalues, seed=0):
    """A symmetric matrix with these eigenvalues."""
    values = torch.as_tensor(eigenvalues, dtype=F64)
    generator = torch.Generator().manual_seed(seed)
    basis = torch.linalg.qr(torch.randn(len(values), len(values), dtype=F64, generator=generator)).Q
    return basis * values @ basis.T


def run(opt, closure, steps):
    return [opt.step(closure) for _ in range(steps)]


def spend(opt, closure, queries):
    while opt.queries < queries:
        opt.step(closure)


def snapshot(params):
    return [p.detach().clone() for p in params]


def same_bits(first, second):
    def raw(tensor):
        return tensor.detach().cpu().contiguous().view(-1).view(torch.uint8)

    return len(first) == len(second) and all(map(torch.equal, map(raw, first), map(raw, second)))


def same_state(first, second):
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same_state(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same_state, first, second))
    if isinstance(first, torch.Tensor):
        return first.dtype == second.dtype and torch.equal(first.cpu(), second.cpu())
    return first == second


def shared_of(opt):
    """The run and its engine's state, as a checkpoint holds them."""
    return shared_part(opt.state_dict(), "")


def holds_all_of(opt, saved):
    """A migration must give exactly today's format, so that loading drops nothing."""

    def unpacked(state_dict):
        shared = migrate(shared_part(state_dict, ""))
        entries = {
            key: entry | ({"shared": shared} if "shared" in entry else {})
            for key, entry in state_dict["state"].items()
        }
        return {**state_dict, "state": entries}

    return same_state(unpacked(opt.state_dict()), unpacked(saved))


def tensors_in(state):
    if isinstance(state, torch.Tensor):
        yield state
    elif isinstance(state, dict | tuple):
        for value in state.values() if isinstance(state, dict) else state:
            yield from tensors_in(value)


def through_disk(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def probes_of(opt, x, loss):
    """The points that one step visits, as rows."""
    points = []
    opt.step(lambda: points.append(x.detach().flatten().clone()) or loss(x))
    return torch.stack(points)


def drawn(kind, seed, step, count, sizes, first=0):
    """That step's directions, as rows over tensors of these sizes."""
    like = torch.zeros(sum(sizes), dtype=F64)
    source = noise.Source(seed, range(step, step + 1), range(first, first + count), sizes, like)
    return registry.build(registry.describe(kind)).draw(source)[0]


CLASSES = [
    zo.ZOSGD,
    zo.ZOAdaMM,
    zo.AKW,
    zo.KWNewton,
    zo.SPSA2,
    zo.SteinNewton,
    zo.HARP,
    zo.GeneralizedNewton,
    zo.CubicNewton,
]
# Untuned, SteinNewton runs HARP's algorithms, and test_selection.py shows that bit for bit.
UNTUNED = [method for method in CLASSES if method is not zo.SteinNewton]


def seeds(count):
    """A test's usual seeds. SEEDS=20 in the environment runs that many instead."""
    return pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", count))))


def numbers(pattern, text):
    return [float(number.replace(",", "")) for number in re.findall(pattern, text)]


# One worker takes the tests that need numba's kernels, so that each is compiled only once.
uses_kernels = pytest.mark.xdist_group("kernels")


def minimize(*args, **options):
    return zo.minimize(*args, **{"progress": False, "seed": 0, **options})
