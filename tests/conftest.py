import gc
import os
import random
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
import torch

from tests.newcomer import Newcomer
from torch_zo.attacks import mnist

os.environ.setdefault("HF_HUB_OFFLINE", "1")
# Workers and subprocesses inherit this. Their idle threads would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
# They inherit these too. glibc would hand each large tensor's memory back, and fault it in again.
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**30))
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the contract and Triton tests run")
    parser.addoption("--simulate", action="store_true", help="stand in for that device")
    parser.addoption("--shuffle", type=int, metavar="SEED", help="run the tests in a random order")


def pytest_configure(config):
    gc.set_threshold(100_000)  # Imports and numba's compiler make millions of lasting objects.
    if config.getoption("--device") == "cpu" or config.getoption("--simulate"):
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    seen = set()
    for item in items:
        is_sampled = "seed" in item.fixturenames or item.get_closest_marker("sampled")
        if (is_sampled and item.function in seen) or "newcomer" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        seen.add(item.function)
    if (seed := config.getoption("--shuffle")) is not None:
        random.Random(seed).shuffle(items)


def pytest_collection_finish():
    gc.freeze()  # Full collections would walk every imported library again and again.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    """Runs before every fixture, so that one of any scope finds the same state too."""
    seed_everything(0)
    torch.set_num_threads(1)
    return (yield)


@pytest.fixture(autouse=True)
def isolated():
    """A test gets the same random numbers whichever fixtures it had to wait for, and what it or a
    framework writes to the environment ends with it."""
    seed_everything(0)
    with mock.patch.dict(os.environ):
        yield


def seed_everything(seed):
    torch.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)


@pytest.fixture(scope="session")
def digits():
    return mnist.load()


@pytest.fixture
def quick_mnist(digits, monkeypatch):
    """Programs get the digits without parsing them again, and a classifier that needs no training:
    it picks the class whose mean image is nearest."""
    train = digits[0]
    means = torch.stack([train.images[train.labels == k].mean(0).flatten() for k in range(10)])
    layer = torch.nn.Linear(784, 10).requires_grad_(False)
    layer.weight.copy_(means), layer.bias.copy_(-means.square().sum(1) / 2)
    monkeypatch.setattr(mnist, "load", lambda folder=None: digits)
    monkeypatch.setattr(
        mnist, "classifier", lambda _: torch.nn.Sequential(torch.nn.Flatten(), layer)
    )


@pytest.fixture
def device(request):
    from tests.devices import simulated

    with simulated() if request.config.getoption("--simulate") else nullcontext():
        yield torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture
def newcomer(tmp_path):
    return Newcomer(tmp_path)
