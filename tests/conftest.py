import gc
import os
from contextlib import nullcontext

import pytest
import torch

os.environ.setdefault("HF_HUB_OFFLINE", "1")
# Workers and subprocesses inherit this. Their idle threads would spin on each other's cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the contract and Triton tests run")
    parser.addoption("--simulate", action="store_true", help="stand in for that device")


def pytest_configure(config):
    if config.getoption("--device") == "cpu" or config.getoption("--simulate"):
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported.


def pytest_collection_finish():
    gc.freeze()  # Full collections would walk every imported library again and again.


@pytest.fixture(autouse=True)
def seeded_and_single_threaded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture
def device(request):
    from tests.devices import simulated

    with simulated() if request.config.getoption("--simulate") else nullcontext():
        yield torch.empty(0, device=request.config.getoption("--device")).device
