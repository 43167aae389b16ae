import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_zo as zo
from tests.helpers import F64, rotated, run, vector
from torch_zo.core.curvature import STRUCTURES, Terms, choose
from torch_zo.papers.generalized_newton.cubic_model import cubic_step
from torch_zo.papers.newton.positive import positive_map

EYE = torch.eye(6, dtype=F64)


def blended(name, rank):
    left, right = torch.randn(2, 2, 6, dtype=F64)
    weights = torch.tensor([0.7, -1.5], dtype=F64)
    estimate = STRUCTURES[name].from_diagonal(torch.full((6,), 2.0, dtype=F64), rank)
    added = left.T * weights @ right
    return estimate.blend(0.5, Terms(left, right, weights, 0.25)), 1.25 * EYE + (
        added + added.T
    ) / 2


@pytest.mark.parametrize(
    "name, rank", [("diagonal", 0), ("lowrank", 1), ("lowrank", 4), ("full", 0)]
)
@pytest.mark.parametrize("mapping", ["sqrt", "shift"])
def test_a_structure_agrees_with_dense_algebra(name, rank, mapping):
    estimate, dense = blended(name, rank)
    held = estimate.to_dense()
    torch.testing.assert_close(estimate.diagonal(), dense.diagonal())
    torch.testing.assert_close(estimate.times(EYE), held)
    metric = estimate.metric(positive_map(mapping, 0.1))
    sigma = torch.linalg.inv(metric.solve(EYE))
    assert torch.linalg.eigvalsh(sigma).min() > 0
    torch.testing.assert_close(metric.dual(EYE), metric.colour(EYE) @ sigma)
    if rank != 1:
        torch.testing.assert_close(held, dense.diagonal().diag() if name == "diagonal" else dense)
        lowest = torch.linalg.eigvalsh(held).min().clamp(max=0)
        if mapping == "sqrt":
            torch.testing.assert_close(sigma @ sigma, held @ held + 0.1 * EYE)
        else:
            torch.testing.assert_close(sigma, held + (0.1 - lowest) * EYE)


def test_auto_chooses_by_size():
    assert [choose("auto", size) for size in (20, 784, 10**6)] == ["full", "lowrank", "diagonal"]


class Largest(TorchDispatchMode):
    elements = decompositions = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for tensor in result if isinstance(result, tuple) else [result]:
            self.elements = max(self.elements, tensor.numel() if torch.is_tensor(tensor) else 0)
        self.decompositions += "eigh" in str(func) and len(args[0]) > 100
        return result


@pytest.mark.parametrize("method", [zo.HARP, zo.SteinNewton, zo.SPSA2])
@pytest.mark.parametrize("options", [{}, {"recursion": "paper", "lr": 1e-4, "eps": 0.01}])
def test_low_rank_is_linear_in_memory_and_full_is_rarely_decomposed(method, options):
    x = vector(torch.ones(3000))
    with Largest() as seen:
        run(method([x], hessian="lowrank", rank=4, **options), lambda: x.square().sum(), 3)
    assert seen.elements <= 3000 * 32
    x = vector(torch.ones(784))
    with Largest() as seen:
        run(method([x], hessian="full", **options), lambda: x.square().sum(), 20)
    assert seen.decompositions <= 1


@pytest.mark.parametrize("along_lowest", [1.0, 1e-9, 0.0])
@pytest.mark.parametrize("lowest", [-2.0, 0.0, 0.5])
@pytest.mark.parametrize("size", [0.0, 0.1, 10.0])
def test_the_cubic_step_meets_the_conditions_for_a_global_minimum(along_lowest, lowest, size):
    hessian = rotated([lowest, 1, 2, 3, 4, 5])
    gradient = (
        size
        * torch.linalg.eigh(hessian)[1]
        @ torch.tensor([along_lowest, 1, -1, 1, 1, 1], dtype=F64)
    )
    step = cubic_step(gradient, hessian, 0.8)
    shifted = hessian + 0.4 * step.norm() * EYE
    torch.testing.assert_close(shifted @ step, -gradient, atol=1e-8, rtol=0)
    assert torch.linalg.eigvalsh(shifted).min() > -1e-8
