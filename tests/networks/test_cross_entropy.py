"""`zo.cross_entropy` as an ordinary loss."""

import math

import pytest
import torch
from torch.nn import functional

import torch_zo as zo
from torch_zo.networks import chunks


@pytest.mark.parametrize("chunk", [1 << 19, 20], ids=["whole", "in chunks"])
@pytest.mark.parametrize("shape", [(), (5,), (3, 4), (2, 3, 2)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_it_is_torchs_loss_times_the_weights(chunk, shape, dtype, monkeypatch):
    monkeypatch.setattr(chunks, "_ON_CPU", chunk)
    logits, labels = torch.randn(*shape, 7).to(dtype), torch.randint(7, shape)
    labels.view(-1)[1::3], weights = -100, torch.randn(shape[-1:])
    wide = logits.to(torch.promote_types(dtype, torch.float32))
    expected = functional.cross_entropy(wide.view(-1, 7), labels.view(-1), reduction="none")
    found = zo.cross_entropy(logits, labels, weights)
    torch.testing.assert_close(found, expected.view(shape) * weights)


def test_it_can_be_backpropagated():
    logits, labels = torch.randn(4, 3, dtype=torch.float64), torch.tensor([0, -100, 2, 1])
    assert torch.autograd.gradcheck(
        lambda each: zo.cross_entropy(each, labels, -2.0), logits.requires_grad_()
    )


def test_an_ignored_position_may_hold_anything():
    logits, weights = torch.tensor([[0.0, 0.0], [math.nan, math.inf]]), torch.tensor([1, math.nan])
    assert zo.cross_entropy(logits, [0, -100], weights).tolist() == [pytest.approx(math.log(2)), 0]


@pytest.mark.parametrize(
    "arguments, message",
    [
        (({"logits": 1}, [0]), "output.logits"),
        ((torch.ones(2, 3), torch.ones(2)), "class numbers"),
        ((torch.ones(2, 3, 4), torch.ones(2, 4).long()), "last axis"),
        ((torch.ones(2, 3), [0, 3]), "holds 3, but the logits have 3 classes"),
        ((torch.ones(2, 3), [0, -1]), "holds -1"),
        ((torch.ones(2, 4, 3), torch.ones(2, 4).long(), torch.ones(2)), r"weights\[:, None\]"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        zo.cross_entropy(*arguments)
