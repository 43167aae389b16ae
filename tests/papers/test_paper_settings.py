"""The initial Hessian, the warm start's gains, and the warning about a noisy Hessian."""

import warnings

import pytest
import torch

import torch_zo as zo
from tests.helpers import rotated, run, same_bits, seeds, through_disk, vector

PAPER = {"recursion": "paper", "lr": 0.1, "eps": 0.04}
WARM = {"warm_start": 2, "warm_gains": {"lr": 0.05, "eps": 0.1}}


@pytest.mark.parametrize("method", [zo.SPSA2, zo.SteinNewton, zo.HARP, zo.GeneralizedNewton])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "given, structure, matrix",
    [
        (5.0, "lowrank", 5 * torch.eye(3)),
        ([1.0, 2.0, 3.0], "diagonal", torch.diag(torch.tensor([1.0, 2.0, 3.0]))),
        (rotated([1, 2, 3]), "full", rotated([1, 2, 3])),
    ],
)
def test_a_true_initial_hessian_is_kept_and_resumed(method, sign, given, structure, matrix):
    matrix, x, y = sign * matrix.double(), vector([1, 2, 3]), vector([0, 0, 0])
    given = sign * torch.as_tensor(given)
    opt = method([x], initial_hessian=given, hessian=structure, maximize=sign < 0, seed=0, **WARM)
    run(opt, lambda: x @ matrix @ x / 2, 5)
    torch.testing.assert_close(opt.hessian().to_dense(), matrix, atol=1e-5, rtol=0)
    resumed = method([y], hessian=structure, engine="recursion", maximize=sign < 0)
    resumed.load_state_dict(through_disk(opt.state_dict()))
    y.data.copy_(x)
    opt.step(lambda: x @ matrix @ x / 2)
    resumed.step(lambda: y @ matrix @ y / 2)
    assert same_bits([x], [y])


@pytest.mark.parametrize(
    "bad, message",
    [
        ({"initial_hessian": torch.ones(2)}, "diagonal of 3"),
        ({"initial_hessian": torch.eye(3), "hessian": "diagonal"}, "hessian='full'"),
        ({"initial_hessian": "large"}, "initial_hessian must be"),
        ({"initial_hessian": 0}, "not zero"),
        ({"warm_gains": {"lr": 1, "eps": 1}}, "needs warm_start"),
        ({"warm_gains": {"lr": 1}, "warm_start": 1}, "with lr and eps"),
        ({"warm_gains": {"lr": 1, "eps": 0}, "warm_start": 1}, "warm_gains.'eps'"),
        ({"damping_decay": -1}, "damping_decay"),
    ],
)
def test_bad_settings_are_named(bad, message):
    with pytest.raises(ValueError, match=message):
        zo.HARP([vector([1, 2, 3])], **bad)


def warnings_of(method, size, seed, **options):
    x = vector(torch.ones(size))
    opt = method([x], seed=seed, **PAPER, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(opt, lambda: 0.1 * x.square().sum(), 60)
    return [str(each.message) for each in caught]


@seeds(3)
@pytest.mark.parametrize("method", [zo.HARP, zo.SteinNewton, zo.SPSA2])
@pytest.mark.parametrize("structure", ["full", "diagonal"])
def test_a_hessian_swamped_by_noise_warns_once_and_the_advice_helps(method, structure, seed):
    said = warnings_of(method, 200 if structure == "diagonal" else 60, seed, hessian=structure)
    (message,) = [each for each in said if "clearly worse" not in each]  # It may diverge, too.
    assert "hessian_weight" in message
    assert not warnings_of(method, 60, seed, hessian=structure, hessian_weight=(1e-5, 1, 1))


@seeds(3)
def test_enough_samples_bring_no_warning(seed):
    assert not warnings_of(zo.SteinNewton, 3, seed, samples=4)
